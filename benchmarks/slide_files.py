"""`pathembed embed` on slide files, with a model that costs nothing: what bounds it on a GPU."""

import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import openslide
from PIL import Image

from benchmarks.ratios import ratio
from benchmarks.rig import Rig
from benchmarks.stand_ins.tiff_slides import write_tiff
from pathembed.pathology.parallel import CORES

_SIDE = 448 * 60
_STRIP_ROWS = 64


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
        path, ours, theirs = write_tiff(rig.folder / f"reading{suffix}", _SIDE, mpp, (1, 4, 16)), [], []
        for _ in range(turns):
            (start, few), (whole, patches) = rig.embed(tiny, *flags), rig.embed(path, *flags)
            ours.append((patches - few) / (whole.seconds - start.seconds))
            theirs.append(_plain_rate(path, round(224 * 0.5 / mpp)))
        medians = f"{np.median(ours):.0f} patches/s against {np.median(theirs):.0f} with OpenSlide"
        print(f"reading     {name}: {medians}, {ratio(ours, theirs)}")


def memory(rig: Rig) -> None:
    """Slides that are all tissue and have no small level, against one of a single patch."""
    tiny = write_tiff(rig.folder / "one-patch.tif", 256, 0.5)
    idle = min(rig.embed(tiny)[0].megabytes for _ in range(2))  # the first also translates the model
    for name, rows in (("tiles", None), (f"strips of {_STRIP_ROWS} rows", _STRIP_ROWS)):
        run, patches = rig.embed(write_tiff(rig.folder / "huge.tif", 100_000, 0.5, rows=rows))
        print(
            f"file-memory {run.megabytes - idle:.0f} MB added by 100,000 x 100,000 pixels in {name}; "
            f"{patches:,} patches in {run.seconds:.0f} s"
        )
