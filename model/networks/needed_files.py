"""Which of a folder's files make the model. One rule serves Hugging Face, Cloud Storage and deployment."""

from collections.abc import Callable, Collection
from pathlib import Path

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit.configs import CONFIG, PREPROCESSOR, PROCESSOR, read_config
from pathembed.model.networks.vit.tensors import shards_in, weights_file_among

GRAPH = "saved_model.pb"
SAVED_MODEL_FOLDERS = ("variables", "assets")

Fetch = Callable[[list[str]], Path]  # puts these files on local disk, and gives their folder


class MissingFileError(ModelError):
    """The folder lacks a part of the model."""


def fetch_needed(location: str, names: Collection[str], fetch: Fetch) -> list[str]:
    """Chooses among `names`. The JSON comes first, so that another architecture is refused before its weights."""
    if GRAPH in names:
        fetch(files := [GRAPH, *sorted(filter(_is_in_saved_model, names))])
        return files
    if CONFIG not in names:
        raise no_model_in(location, names)
    weights = weights_file_among(names)
    index = [weights] if weights and weights.endswith(".json") else []
    documents = [CONFIG, *(each for each in (PREPROCESSOR, PROCESSOR) if each in names), *index]
    folder = fetch(documents)
    try:
        read_config(folder)
        files = shards_in(folder / index[0]) if index else [weights] if weights else []
    except ModelError as error:
        raise ModelError(f"The model {location} cannot be used. {error}") from error
    if not files:
        raise MissingFileError(
            f"The model {location} has no model.safetensors or pytorch_model.bin. Name a folder or a repository that "
            "has one, whole or in shards."
        )
    if missing := [each for each in files if each not in names]:
        raise MissingFileError(f"The model {location} lacks {missing[0]}, which {weights} lists. Copy all its shards.")
    fetch(files)
    return documents + files


def needed_in(folder: Path) -> list[str]:
    names = {each.relative_to(folder).as_posix() for each in folder.glob("*") if each.is_file()}
    for below in SAVED_MODEL_FOLDERS:
        names |= {each.relative_to(folder).as_posix() for each in (folder / below).rglob("*") if each.is_file()}
    return fetch_needed(str(folder), names, lambda _: folder)


def no_model_in(location: str, names: Collection[str]) -> MissingFileError:
    below = sorted(name.rpartition("/")[0] for name in names if name.endswith((f"/{GRAPH}", f"/{CONFIG}")))
    if location.startswith("hf://"):
        remedy = "Name a repository with a SavedModel, timm or transformers folder at its top"
        remedy += f", or download it and name its folder {below[0]}" if below else ""
    else:
        remedy = "Name the folder that holds it"
        remedy += f", which here is {location.rstrip('/')}/{below[0]}/" if below else ""
    return MissingFileError(f"There is no {GRAPH} or {CONFIG} in {location}. {remedy}.")


def _is_in_saved_model(name: str) -> bool:
    """An object's name may be anything, so it must be shown to stay inside the folder."""
    parts = name.split("/")
    return len(parts) > 1 and parts[0] in SAVED_MODEL_FOLDERS and not {"", ".", ".."} & set(parts)
