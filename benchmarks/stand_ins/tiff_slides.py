"""TIFF and SVS slides of any size, which take little disk."""

import itertools
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from pathembed.model.synthetic_tissue import draw_tissue

_TILE = 256


def write_tiff(path: Path, side: int, mpp: float, factors: tuple[int, ...] = (1,), rows: int | None = None) -> Path:
    """JPEG tiles, or deflated strips of `rows`. A few pieces are stored, and the rest point to those."""
    tissue = draw_tissue(4 * _TILE, _TILE)
    if rows:
        pieces = [
            imagecodecs.deflate_encode(np.tile(tissue[:rows], (1, -(-side // len(tissue[0])), 1))[:, :side].tobytes())
        ]
        layout, tags = {"rowsperstrip": rows, "compression": "zlib"}, ("StripOffsets", "StripByteCounts")
    else:
        pieces = [imagecodecs.jpeg8_encode(each.copy(), level=80, subsampling="420") for each in np.hsplit(tissue, 4)]
        layout, tags = {"tile": (_TILE, _TILE), "compression": "jpeg"}, ("TileOffsets", "TileByteCounts")
    description = f"Aperio Image Library\n|MPP = {mpp}" if path.suffix == ".svs" else None
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for factor in factors:
            file.write(
                itertools.chain(map(bytes, pieces), itertools.repeat(b"\0")),
                shape=(side // factor, side // factor, 3),
                dtype=np.uint8,
                subfiletype=int(factor > 1),
                resolution=(1e4 / mpp / factor,) * 2,
                resolutionunit="CENTIMETER",
                description=description,
                metadata=None,
                **layout,
            )
    with tifffile.TiffFile(path, mode="r+b") as file:
        for tag in [page.tags[name] for page in file.pages for name in tags]:
            tag.overwrite(np.resize(tag.value[: len(pieces)], len(tag.value)).tolist(), dtype="Q")
    return path
