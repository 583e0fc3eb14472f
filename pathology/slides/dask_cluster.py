"""A Dask cluster, on which a slide is a task. When a worker dies, another carries on from what it had written."""

import importlib.util
from dataclasses import replace
from pathlib import Path
from typing import Any

from pathembed.model.options import ModelOptions
from pathembed.pathology.errors import ClusterError


def require_dask() -> None:
    if not importlib.util.find_spec("distributed"):
        raise ClusterError("--scheduler needs Dask. In the checkout, run: .venv/bin/pip install -e '.[dask]'")


def portable(model: ModelOptions) -> ModelOptions:
    """With a path that means the same to a worker in another folder."""
    return replace(model, model=str(Path(model.model).absolute())) if Path(model.model).exists() else model


def for_workers(model: ModelOptions) -> ModelOptions:
    return replace(model, on_worker=True)


def connect(scheduler: str, timeout: float) -> Any:
    require_dask()
    import distributed

    try:
        return distributed.Client(scheduler, set_as_default=False, timeout=timeout)
    except (OSError, ValueError) as error:
        raise ClusterError(f"The Dask scheduler at {scheduler} cannot be reached: {error}") from error
