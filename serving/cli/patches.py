"""`pathembed patches`."""

import logging
import os
import re
import time
from pathlib import Path

from pathembed.model.encoder import shared_encoder
from pathembed.pathology.begun_precision import continuing
from pathembed.pathology.cut_tiles.embed_tiles import EmbeddedTiles, embed_tiles
from pathembed.pathology.cut_tiles.listing import list_tiles
from pathembed.pathology.errors import PathologyError
from pathembed.pathology.features.tiles_hdf5 import require_ours
from pathembed.pathology.file_names import showable
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.serving.cli.progress import progress_display
from pathembed.serving.cli.settings import TilesSettings
from pathembed.serving.process import malloc_limits
from pathembed.serving.settings import SettingsError

log = logging.getLogger(__name__)


def run_patches(settings: TilesSettings, folder: str) -> bool:
    """Whether every tile has its row."""
    malloc_limits.limit_arenas(settings.threads)
    malloc_limits.reuse_free_pages()
    model, out = settings.model_options(), _out_file(settings.out)
    try:
        with Opener(settings.store_access()) as opener:
            tiles = list_tiles(place := opener.place(folder))
            encoder = shared_encoder(continuing(model, [out]))
            with progress_display(1) as display:
                show = display.begin(showable(place.name), "looking at tiles")
                done = embed_tiles(
                    tiles,
                    encoder,
                    out,
                    lambda count, total: show(count, total, time.monotonic()),
                    lambda name, cause: log.error("%s", showable(f"{name} was left out. {cause}")),
                )
    except OSError as error:
        raise PathologyError(
            f"{error.filename or out} cannot be used: {error.strerror or error}. Mend that, and run again to resume."
        ) from error
    print(showable(_summary(done, out)))
    return not done.left_out


def _out_file(given: Path) -> Path:
    if re.match(r"(?i)(gs|s3|https?):/", str(given)):
        raise SettingsError("--out is an address. Name a file on disk, and copy it there afterwards.")
    out = Path(os.path.realpath(os.path.expanduser(given)))  # noqa: PTH111  (never raises)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SettingsError(f"The folder of --out {given} cannot be made: {error.strerror}.") from error
    require_ours(out)
    if not os.access(out.parent, os.W_OK):
        raise SettingsError(f"The folder of --out {given} cannot be written to.")
    return out


def _summary(done: EmbeddedTiles, out: Path) -> str:
    counts = f"{done.embedded} done, {done.rows - done.embedded} skipped, {done.left_out} failed"
    return f"{counts}; {out} {'already had' if done.skipped else 'has'} {done.rows} row{'s' * (done.rows != 1)}"
