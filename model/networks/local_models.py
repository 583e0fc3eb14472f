"""What a path on this machine stands for: a model's folder, one checkpoint in it, or a revision in a hub cache."""

import contextlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from pathembed.model.errors import ModelError
from pathembed.model.networks.needed_files import GRAPH
from pathembed.model.networks.vit.adapter_config import ADAPTER_CONFIG, ADAPTER_FILES, ADAPTER_WEIGHTS_FILES
from pathembed.model.networks.vit.configs import CONFIG
from pathembed.model.networks.vit.tensors import CHECKPOINT_SUFFIXES, WEIGHTS_FILES

_WEIGHTS_PATTERNS = (GRAPH, "variables/*", "*.safetensors", "pytorch_model*.bin")


@dataclass(frozen=True)
class LocalModel:
    """A model's place on disk. It may turn out not to exist."""

    name: str
    folder: Path
    weights_file: str | None = None  # A file that the user named, to be read in place of the folder's usual weights.

    def stamp(self) -> object:
        """Return a value that changes when the model's files do, without reading them."""
        stamps = {}
        with contextlib.suppress(OSError):
            paths = [*self.folder.glob("*config.json"), *self.folder.glob("adapter_model.*")]
            if self.weights_file:
                paths.append(self.folder / self.weights_file)
            if not self.weights_file or self.weights_file in WEIGHTS_FILES:
                paths += [path for pattern in _WEIGHTS_PATTERNS for path in self.folder.glob(pattern)]
            for path in paths:
                status = path.stat()
                stamps[path] = status.st_size, status.st_mtime_ns
        return os.path.realpath(self.folder), stamps


def locate(path: Path) -> LocalModel:
    """Work out what an absolute path stands for. This never raises; `require_usable` says what is wrong with it."""
    if _stands_for_its_folder(path):
        return LocalModel(path.parent.resolve().name, path.parent)
    if _is_weights_file(path):
        return LocalModel(f"{path.parent.resolve().name}/{path.name}", path.parent, path.name)
    name = path.resolve().name
    if _is_hub_cache(path) and (snapshot := _current_snapshot(path)):
        if repository := re.fullmatch(r"models--(.+?)--(.+)", name):
            name = f"{repository[1]}/{repository[2]}"
        return LocalModel(name, snapshot)
    return LocalModel(name, path)


def require_usable(model: LocalModel, location: str) -> None:
    """Refuse a path that does not lead to exactly one set of weights.

    Args:
        model: What `locate` gave.
        location: The path as the user wrote it, for the message.

    Raises:
        ModelError: A named file is missing, has no config or has an adapter beside it; or a cache has no current
            revision.
    """
    if not model.weights_file:
        if _is_hub_cache(model.folder):
            raise _no_current_revision_error(model.folder, location)
        return
    if not os.path.lexists(model.folder / model.weights_file):
        raise ModelError(f"The model {location} does not exist. Name a checkpoint file, or the folder of a model.")
    if adapter_file := _first_present(model.folder, ADAPTER_FILES):
        raise ModelError(
            f"The model {location} has {adapter_file} beside it, and nothing says whether that adapter is meant too. "
            "Name the folder to apply the adapter, or keep the checkpoint and the adapter in separate folders."
        )
    if not os.path.lexists(model.folder / CONFIG):
        raise ModelError(
            f"The model {location} has no {CONFIG} beside it, and weights do not state their heads or colours. Copy "
            f"the {CONFIG} of the model that it was trained from into its folder, with any preprocessor_config.json."
        )


def _stands_for_its_folder(path: Path) -> bool:
    """Tell whether this is a file that would be read anyway if its folder were named."""
    if path.name in (GRAPH, CONFIG):
        return True
    if _first_present(path.parent, ADAPTER_FILES):
        return path.name in (ADAPTER_CONFIG, _first_present(path.parent, ADAPTER_WEIGHTS_FILES))
    return path.name == _first_present(path.parent, (GRAPH, *WEIGHTS_FILES))


def _is_weights_file(path: Path) -> bool:
    has_such_a_name = path.name in WEIGHTS_FILES or path.suffix in CHECKPOINT_SUFFIXES
    return has_such_a_name and not os.path.isdir(path)  # noqa: PTH112  (never raises)


def _first_present(folder: Path, names: tuple[str, ...]) -> str | None:
    return next((name for name in names if os.path.lexists(folder / name)), None)


def _is_hub_cache(folder: Path) -> bool:
    """Tell whether this is a repository's folder in Hugging Face's cache, or a copy of one."""
    if _first_present(folder, (GRAPH, CONFIG)) or not _revisions(folder):
        return False
    return folder.resolve().name.startswith("models--") or os.path.lexists(folder / "refs")


def _revisions(cache: Path) -> list[str]:
    try:
        return sorted(path.name for path in (cache / "snapshots").iterdir() if path.is_dir())
    except OSError, ValueError:
        return []


def _current_snapshot(cache: Path) -> Path | None:
    """Return the snapshot that refs/main names, or the only one if the cache has no such reference."""
    revisions = _revisions(cache)
    try:
        current = (cache / "refs/main").read_text().strip()
    except FileNotFoundError:
        current = revisions[0] if len(revisions) == 1 else ""
    except OSError, ValueError:
        return None
    return cache / "snapshots" / current if current in revisions else None


def _no_current_revision_error(cache: Path, location: str) -> ModelError:
    return ModelError(
        f"The model {location} is a folder of Hugging Face's cache, and no refs/main in it names one of its "
        f"revisions. Name the one that you want, in its folder snapshots/: {', '.join(_revisions(cache))}."
    )
