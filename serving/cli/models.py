"""`pathembed models`."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from pathembed.model.networks.downloads import cached_snapshot
from pathembed.model.networks.vit.known_models import KNOWN_MODELS
from pathembed.model.options import DEFAULT_MODEL, PATCH_SIZE

_COLUMNS = 120


@dataclass(frozen=True)
class Row:
    """Its fields are the keys of --json."""

    name: str
    repository: str | None
    million_parameters: int
    dimensions: int
    input_size: int
    usual_patch_size: int
    licence: str
    forbids_commercial_use: bool
    gated: bool
    cached: bool


def run_models(as_json: bool) -> None:
    rows = list(_rows())
    print(json.dumps(list(map(asdict, rows)), indent=2) if as_json else "\n".join(_table(rows)))


def _rows() -> Iterator[Row]:
    yield Row(DEFAULT_MODEL, None, 3, 1280, PATCH_SIZE, PATCH_SIZE, "Apache-2.0", False, gated=False, cached=True)
    for each in KNOWN_MODELS:
        yield Row(
            name=each.name,
            repository=each.repository,
            million_parameters=each.millions,
            dimensions=each.dimensions,
            input_size=each.input_size,
            usual_patch_size=each.usual_cut,
            licence=each.licence.name,
            forbids_commercial_use=each.licence.forbids_commerce,
            gated=each.is_gated,
            cached=cached_snapshot(each.repository) is not None,
        )


def _table(rows: list[Row]) -> Iterator[str]:
    layout, words = "{:<18}  {:>6}  {:>6}  {:>5}  {:<5}  {:<6}  {:<31}  ", ("no", "yes")
    yield layout.format("name", "size", "values", "patch", "gated", "cached", "licence") + "repository"
    for row in rows:
        numbers = f"{row.million_parameters}M", row.dimensions, row.usual_patch_size
        licence = row.licence + " *" * bool(row.forbids_commercial_use)
        start = layout.format(row.name, *numbers, words[row.gated], words[row.cached], licence)
        repository = row.repository or "(the default; installed)"
        if len(start + repository) <= _COLUMNS:
            yield start + repository
        else:
            yield from (start.rstrip(), repository.rjust(_COLUMNS))
    yield ""
    yield "* forbids commercial use. Licences are as other toolkits record them: read the terms on the model's page."
    yield "size: parameters, 4 bytes each in float32. patch: the --patch-size that the toolkits use."
    yield "Give a name as --model. For a gated one, accept its terms on Hugging Face and set HF_TOKEN."
