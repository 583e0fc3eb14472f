"""The commands that put a model's files in the staging bucket."""

import json
import re
from pathlib import Path
from typing import cast

from container.deploy_flags import Deployment
from container.shell import DeploymentError, command
from pathembed.model.networks.needed_files import needed_in
from pathembed.model.networks.vit.checkpoint import KNOWN_AS
from pathembed.model.networks.vit.configs import CONFIG
from pathembed.model.networks.vit.known_models import PATH_FOUNDATION, known_as
from pathembed.model.networks.vit.tensors import read_json, usual_name_of
from pathembed.model.networks.weights import local_path, name_of, open_weights, resolved
from pathembed.model.options import Pooling, VitChoices


def model_copies(plan: Deployment) -> tuple[str, list[str]]:
    """The artifact URI, and the commands that fill it. It is named by content, so no other model's files change."""
    if plan.model.startswith("gs://"):
        return plan.model.rstrip("/"), []
    if not (directory := local_path(plan.model)).exists():
        repository = name_of(plan.model) if resolved(plan.model).startswith("hf://") else "google/path-foundation"
        raise DeploymentError(
            f"The model {plan.model} is not on this machine. Give a SavedModel, timm or transformers directory, or "
            f"gs://BUCKET/FOLDER. To get one: hf download {repository} --local-dir {repository.rpartition('/')[2]}"
        )
    with open_weights(str(directory), _choices(plan.env)) as weights:
        folder, uri = weights.path, f"{plan.staging}/models/{weights.sha256[:16]}"
    # File by file, since `gcloud storage rsync` skips links, of which Hugging Face's cache is made.
    copies = {name: copy(plan, folder, name, uri) for name in needed_in(folder, weights.weights_file)}
    if weights.weights_file:
        copies[weights.weights_file] = _copy_under_usual_name(plan, folder, weights.weights_file, uri)
    if weights.known and weights.checkpoint and weights.checkpoint.is_published:
        config = command("printf", "%s", _config_naming(weights.known.repository, folder))
        copies[CONFIG] = f"{config} | {_gcloud_cp(plan, '-', f'{uri}/{CONFIG}')}"
    return uri, list(copies.values())


def warning_about(location: str) -> str | None:
    """Of a folder that is used where it is. Vertex AI gives the container a copy under a name of its own."""
    known = known_as(name_of(location)) if location.startswith("gs://") else None
    if not known or known is PATH_FOUNDATION:
        return None
    return (
        f"The container will not see the name of {location}, and may not take it for {known.name}, whose pooling is "
        f"{known.pooling}. Look for 'taken for {known.name}' in its log, or deploy from a directory."
    )


def copy(plan: Deployment, folder: Path, name: str, uri: str) -> str:
    """From inside the folder, because gcloud would read brackets in its path as a wildcard."""
    return _gcloud_cp(plan, name, f"{uri}/{name}", folder)


def _copy_under_usual_name(plan: Deployment, folder: Path, weights_file: str, uri: str) -> str:
    """The container is given a folder, so a checkpoint that was named directly must become that folder's weights."""
    if re.search(r"^-|[][*?#]", weights_file):
        raise DeploymentError(
            f"gcloud would read the name {weights_file} as a pattern or a flag. Rename the file so that it has none "
            "of [ ] * ? # and does not begin with a dash."
        )
    return _gcloud_cp(plan, weights_file, f"{uri}/{usual_name_of(weights_file)}", folder)


def _gcloud_cp(plan: Deployment, source: str, target: str, folder: Path | None = None) -> str:
    return command("gcloud", "storage", "cp", source, target, f"--project={plan.project}", folder=folder)


def _choices(env: dict[str, str]) -> VitChoices:
    """Those that the container will have, so that a model which it would refuse is refused here."""
    pooling, heads, mean, std = (env.get(f"PATHEMBED_{name}") or None for name in ("POOLING", "HEADS", "MEAN", "STD"))
    if heads and not heads.strip().isdecimal():
        raise DeploymentError(f"PATHEMBED_HEADS is {heads!r}. Give the number of attention heads, such as 16.")
    return VitChoices.parse(cast(Pooling | None, pooling), int(heads) if heads else None, mean, std)


def _config_naming(repository: str, folder: Path) -> str:
    """A model may be known by its folder's name alone, which the container does not see. So its config says it."""
    config = read_json(folder / CONFIG) | {KNOWN_AS: repository}
    config.pop("id2label", None)  # a classifier's labels could outgrow a command line
    config.pop("label2id", None)
    return json.dumps(config)
