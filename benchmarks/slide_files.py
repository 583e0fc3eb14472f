"""`pathembed embed` on slide files, with a model that costs nothing: what bounds it on a GPU."""

import itertools
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import imagecodecs
import numpy as np
import openslide
import tifffile
from PIL import Image

from benchmarks.rig import Rig
from pathembed.model.synthetic_tissue import draw_tissue
from pathembed.pathology.parallel import CORES

_TILE = 256
_SIDE = 448 * 60
_STRIP_ROWS = 64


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


def _read_with_openslide(path: Path, size: int, tops: range) -> int:
    with openslide.OpenSlide(path) as slide:
        corners = [(x, y) for y in tops for x in range(0, _SIDE, size)]
        for corner in corners:
            region = slide.read_region(corner, 0, (size, size)).convert("RGB")
            np.asarray(region.resize((224, 224), Image.Resampling.BILINEAR))
    return len(corners)


def _plain_rate(path: Path, size: int) -> float:
    """As the toolkits read: OpenSlide and a Pillow resize, in a process for each core."""
    share = _SIDE // size // CORES * size
    bands = [range(index * share, (index + 1) * share, size) for index in range(CORES)]
    with ProcessPoolExecutor(CORES) as pool:
        began = time.perf_counter()
        count = sum(pool.map(_read_with_openslide, [path] * CORES, [size] * CORES, bands))
        return count / (time.perf_counter() - began)


def speed(rig: Rig, turns: int) -> None:
    """The time of a run on a tiny slide is taken off, as start-up."""
    tiny, flags = write_tiff(rig.folder / "tiny.tif", 1024, 0.5), ("--all", "--precision", "float32")
    rig.embed(tiny, *flags)  # fills the cache of translated models
    for name, suffix, mpp in (("20x TIFF", ".tif", 0.5), ("40x TIFF", ".tif", 0.25), ("20x SVS", ".svs", 0.5)):
        path, rates = write_tiff(rig.folder / f"reading{suffix}", _SIDE, mpp, (1, 4, 16)), []
        for _ in range(turns):
            start, whole = rig.embed(tiny, *flags), rig.embed(path, *flags)
            ours = (whole.patches - start.patches) / (whole.seconds - start.seconds)
            rates.append((ours, _plain_rate(path, round(224 * 0.5 / mpp))))
        (ours, theirs), ratios = np.median(rates, axis=0), [one / other for one, other in rates]
        print(
            f"reading     {name}: {ours:.0f} patches/s against {theirs:.0f} with OpenSlide, "
            f"{statistics.median(ratios):.2f}x (turns from {min(ratios):.2f} to {max(ratios):.2f})"
        )


def memory(rig: Rig) -> None:
    """Slides that are all tissue and have no small level, against one of a single patch."""
    tiny = write_tiff(rig.folder / "one-patch.tif", 256, 0.5)
    idle = min(rig.embed(tiny).megabytes for _ in range(2))  # the first also translates the model
    for name, rows in (("tiles", None), (f"strips of {_STRIP_ROWS} rows", _STRIP_ROWS)):
        run = rig.embed(write_tiff(rig.folder / "huge.tif", 100_000, 0.5, rows=rows))
        print(
            f"file-memory {run.megabytes - idle:.0f} MB added by 100,000 x 100,000 pixels in {name}; "
            f"{run.patches:,} patches in {run.seconds:.0f} s"
        )
