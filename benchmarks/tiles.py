"""`pathembed patches` on folders of tiles."""

import functools
from pathlib import Path

from PIL import Image

from benchmarks.ratios import share_of_bare_rate
from benchmarks.rig import Rig
from pathembed.model.encoder import load_encoder
from pathembed.model.options import ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from pathembed.pathology.cut_tiles.embed_tiles import embed_tiles
from pathembed.pathology.cut_tiles.listing import list_tiles
from pathembed.pathology.storage.disk import DiskPath

_TIMED_TILES = 256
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
    """From the listing to the finished file."""

    def embed(folder: Path, turn: int) -> int:
        out = Path(f"{folder}-{turn}.h5")
        return embed_tiles(list_tiles(DiskPath(folder)), encoder, out, lambda done, total: None, print).embedded

    with load_encoder(ModelOptions(rig.model("vit"), cache_dir=rig.folder / "cache")) as encoder:
        for suffix, side in (("tif", 224), ("png", 256), ("jpg", 512)):
            share = share_of_bare_rate(encoder, functools.partial(embed, _folder(rig, _TIMED_TILES, suffix, side)))
            print(f"tiles       {suffix} of {side}: {share}")


def _memory(rig: Rig) -> None:
    """With the model that costs nothing. The first run fills the cache of translated models."""
    for count in (_DISTINCT, 10_000, 100_000):
        folder = _folder(rig, count, "jpg", 224)
        run = rig.run("patches", folder, "--out", f"{folder}.h5", "--model", rig.model("free"))
        if count > _DISTINCT:
            print(f"tiles       {count:,} JPEG tiles in {run.megabytes:.0f} MB, at {count / run.seconds:.0f} a second")
