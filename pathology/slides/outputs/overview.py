"""A slide's thumbnail, tissue and ink, which a run keeps so that they can be shown without the slide."""

import io
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import simplejpeg

from pathembed.pathology.slides.tissue.morphology import Mask
from pathembed.pathology.slides.tissue.patch_selection import Selection
from pathembed.pathology.source import Extent, Pixels

_VERSION = 1


@dataclass(frozen=True)
class Overview:
    jpeg: bytes
    extent: Extent  # what it shows of level 0, from the corner
    tissue: Mask
    ink: Mask

    def pixels(self, least_side: int = 0) -> Pixels:
        """JPEG decodes faster at a fraction of its size."""
        return np.asarray(simplejpeg.decode_jpeg(self.jpeg, min_width=least_side, min_height=least_side))


def packed_overview(selection: Selection) -> bytes:
    thumbnail = selection.thumbnail
    np.savez_compressed(
        data := io.BytesIO(),
        version=_VERSION,
        jpeg=np.frombuffer(simplejpeg.encode_jpeg(np.ascontiguousarray(thumbnail.pixels), 88), np.uint8),
        downsample=thumbnail.downsample,
        masks=np.packbits([selection.mask, selection.ink], axis=-1),
    )
    return data.getvalue()


def read_overview(path: Path) -> Overview | None:
    """None if there is none, as in folders of the first release, or it is damaged."""
    try:
        with path.open("rb") as file, np.load(file) as saved:
            if saved["version"] != _VERSION:
                return None
            height, width, *_ = simplejpeg.decode_jpeg_header(jpeg := saved["jpeg"].tobytes())
            tissue, ink = np.unpackbits(saved["masks"], axis=-1, count=width).view(bool)
            across, down = saved["downsample"].tolist()
            return Overview(jpeg, (width * across, height * down), tissue, ink)
    except OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error:
        return None
