"""`pathembed patches` on folders of tiles."""

import statistics
import time
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.rig import Rig
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import load_encoder
from pathembed.model.options import ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from pathembed.pathology.cut_tiles.embed_tiles import embed_tiles
from pathembed.pathology.cut_tiles.listing import list_tiles
from pathembed.pathology.patches import embed_pixels
from pathembed.pathology.storage.disk import DiskPath

_TIMED_TILES, _TURNS = 256, 3
_DISTINCT = 16


def report(rig: Rig) -> None:
    _speed(rig)
    _memory(rig)


def _folder(rig: Rig, count: int, suffix: str, side: int) -> Path:
    """Hard links to a few files, in one folder. So they come from the page cache."""
    (folder := rig.folder / f"tiles-{count}-{suffix}").mkdir()
    paths = (folder / f"slide-{index // 1000:04}-tile-{index:06}.{suffix}" for index in range(count))
    originals = []
    for patch, path in zip(draw_patches(_DISTINCT), paths, strict=False):
        Image.fromarray(patch).resize((side, side)).save(path)
        originals.append(path)
    for index, path in enumerate(paths):
        path.hardlink_to(originals[index % _DISTINCT])
    return folder


def _speed(rig: Rig) -> None:
    """From the listing to the finished file, against the encoder fed from memory before and after."""
    patches = np.repeat(draw_patches(4), 32, axis=0)
    with load_encoder(ModelOptions(rig.model("vit"), cache_dir=rig.folder / "cache")) as encoder:

        def bare_rate() -> float:
            began = time.perf_counter()
            return len(embed_pixels(encoder, patches, Caller())) / (time.perf_counter() - began)

        for suffix, side in (("tif", 224), ("png", 256), ("jpg", 512)):
            folder, shares, before = _folder(rig, _TIMED_TILES, suffix, side), [], bare_rate()
            for turn in range(_TURNS):
                began, out = time.perf_counter(), rig.folder / f"{suffix}-{turn}.h5"
                done = embed_tiles(list_tiles(DiskPath(folder)), encoder, out, lambda done, total: None, print)
                rate, after = done.embedded / (time.perf_counter() - began), bare_rate()
                shares.append(rate / statistics.mean([before, after]))
                before = after
            share = f"{statistics.median(shares):.0%} of the encoder's own rate"
            print(f"tiles       {suffix} of {side} at {share} (turns from {min(shares):.0%} to {max(shares):.0%})")


def _memory(rig: Rig) -> None:
    """With the model that costs nothing. The first run fills the cache of translated models."""
    for count in (_DISTINCT, 10_000, 100_000):
        folder = _folder(rig, count, "jpg", 224)
        status, seconds, megabytes = rig.measured("patches", str(folder), "--out", f"{folder}.h5")
        if status:
            raise RuntimeError(f"pathembed patches ended with status {status}")
        if count > _DISTINCT:
            print(f"tiles       {count:,} JPEG tiles in {megabytes:.0f} MB, at {count / seconds:.0f} a second")
