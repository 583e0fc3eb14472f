"""Which of a folder's files make the model. One rule serves Hugging Face, Cloud Storage and deployment."""

from collections.abc import Callable, Collection
from pathlib import Path

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit.adapter_config import (
    ADAPTER_CONFIG,
    adapter_weights_among,
    has_adapter,
    read_lora_settings,
)
from pathembed.model.networks.vit.configs import CONFIG, PREPROCESSOR, PROCESSOR, read_config
from pathembed.model.networks.vit.tensors import CHECKPOINT_SUFFIXES, shards_in, weights_file_among

GRAPH = "saved_model.pb"
SAVED_MODEL_FOLDERS = ("variables", "assets")

Fetch = Callable[[list[str]], Path]  # puts these files on local disk, and gives their folder


class MissingFileError(ModelError):
    """The folder lacks a part of the model."""


def fetch_needed(location: str, names: Collection[str], fetch: Fetch, weights_file: str | None = None) -> list[str]:
    """Fetch the files that make the model, and return their names.

    The JSON comes first, so that another architecture or kind of adapter is refused before any weights are fetched.

    Args:
        location: The model as the user named it, for messages.
        names: All files of the folder or repository.
        fetch: Puts files on local disk.
        weights_file: A file to take in place of the usual weights.

    Raises:
        MissingFileError: A part of the model is not among `names`.
        ModelError: The model cannot be run.
    """
    if GRAPH in names and not weights_file:
        fetch(files := [GRAPH, *sorted(filter(_is_in_saved_model, names))])
        return files
    if CONFIG not in names or lacks_base(names):
        raise no_model_in(location, names)
    adapter_weights = _adapter_weights(location, names)
    weights = weights_file or weights_file_among(names)
    index = [weights] if weights and weights.endswith(".json") else []
    documents = [CONFIG, *(each for each in (PREPROCESSOR, PROCESSOR) if each in names), *index]
    if adapter_weights:
        documents.append(ADAPTER_CONFIG)
    folder = fetch(documents)
    try:
        read_config(folder)
        if adapter_weights:
            read_lora_settings(folder)
        files = shards_in(folder / index[0]) if index else [weights] if weights else []
    except ModelError as error:
        raise ModelError(f"The model {location} cannot be used. {error}") from error
    if not files:
        raise MissingFileError(
            f"The model {location} has no model.safetensors or pytorch_model.bin. Name a folder or a repository that "
            "has one, whole or in shards. A checkpoint under another name is read if you download it and name the file."
        )
    if missing := [each for each in files if each not in names]:
        raise MissingFileError(f"The model {location} lacks {missing[0]}, which {weights} lists. Copy all its shards.")
    if adapter_weights:
        files.append(adapter_weights)
    fetch(files)
    return documents + files


def needed_in(folder: Path, weights_file: str | None = None) -> list[str]:
    """Return the names of the files that make a local folder's model, as `fetch_needed` chooses them."""
    names = {each.relative_to(folder).as_posix() for each in folder.glob("*") if each.is_file()}
    for below in SAVED_MODEL_FOLDERS:
        names |= {each.relative_to(folder).as_posix() for each in (folder / below).rglob("*") if each.is_file()}
    return fetch_needed(str(folder), names, lambda _: folder, weights_file)


def lacks_base(names: Collection[str]) -> bool:
    """Tell whether a folder with these files has an adapter, but no model for it to adapt."""
    return has_adapter(names) and not (CONFIG in names and weights_file_among(names))


def no_model_in(location: str, names: Collection[str]) -> MissingFileError:
    """Return the error for a folder that holds no model. `names` are its files, and those in folders below it."""
    if lacks_base(names):
        return MissingFileError(
            f"The model {location} is an adapter without its base model. The base that {ADAPTER_CONFIG} names is "
            f"never fetched. Put the adapter's two files in one folder with the base's {CONFIG}, weights and any "
            f"{PREPROCESSOR}, and name that folder."
        )
    below = sorted({name.rpartition("/")[0] for name in names if name.endswith((f"/{GRAPH}", f"/{CONFIG}"))})
    if location.startswith("hf://"):
        remedy = "Name a repository with a SavedModel, timm or transformers folder at its top"
        remedy += f", or download it and name its folder {below[0]}" if below else ""
    elif location.startswith("gs://") and location.endswith(CHECKPOINT_SUFFIXES) and not names:
        remedy = f"In a bucket, only a folder can be named. Download the file with its {CONFIG}, and name the copy"
    elif len(below) > 1:
        remedy = f"Name the one that you want of the {len(below)} models below it, such as {' or '.join(below[:3])}"
        if any(folder.startswith("snapshots/") for folder in below):
            remedy += ". In Hugging Face's cache, refs/main names the current one"
    else:
        remedy = "Name the folder that holds it"
        remedy += f", which here is {location.rstrip('/')}/{below[0]}/" if below else ""
    return MissingFileError(f"There is no {GRAPH} or {CONFIG} in {location}. {remedy}.")


def _adapter_weights(location: str, names: Collection[str]) -> str | None:
    try:
        return adapter_weights_among(names) if has_adapter(names) else None
    except ModelError as error:
        raise MissingFileError(f"The model {location} cannot be used. {error}") from error


def _is_in_saved_model(name: str) -> bool:
    """An object's name may be anything, so it must be shown to stay inside the folder."""
    parts = name.split("/")
    return len(parts) > 1 and parts[0] in SAVED_MODEL_FOLDERS and not {"", ".", ".."} & set(parts)
