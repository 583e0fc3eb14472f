"""Chooses the model of `pathembed demo`: the user's own, else a trained ViT, else the built-in encoder."""

import os
from dataclasses import dataclass, field

from pathembed.model.errors import ModelError
from pathembed.model.networks.downloads import cached_snapshot, download_from_hub, hub_problem
from pathembed.model.networks.weights import resolved
from pathembed.model.options import DEFAULT_MODEL
from pathembed.serving.settings import ModelSettings

DEMO_REPOSITORY = "facebook/dinov2-small"
_SHORT_NAME = "dinov2-small"
_HUB_SECONDS = 5


@dataclass(frozen=True)
class DemoModel:
    """The settings that name the demo's model, and the environment variables that a command needs to load it."""

    settings: ModelSettings
    variables: dict[str, str] = field(default_factory=dict)


def choose_demo_model(settings: ModelSettings) -> DemoModel:
    """Keep a model that the user named. Otherwise fetch the demo's own, and print what is used if that fails."""
    if settings.model or os.environ.get("AIP_STORAGE_URI"):
        return DemoModel(settings)
    with_vit = settings.model_copy(update={"model": _location()})
    problem = hub_problem(DEMO_REPOSITORY, _HUB_SECONDS) or _download_problem()
    if problem is None:
        return DemoModel(with_vit)

    print(f"{DEMO_REPOSITORY} cannot be fetched from Hugging Face: {problem.strip().rstrip('.:')}.", flush=True)
    if cached_snapshot(DEMO_REPOSITORY):
        print("The demo uses the copy in Hugging Face's cache.", flush=True)
        # Without this, every command would ask the hub again, and wait for one that never answers.
        return DemoModel(with_vit, variables={"HF_HUB_OFFLINE": "1"})
    print(f"The demo uses the built-in encoder, {DEFAULT_MODEL}, instead.", flush=True)
    return DemoModel(settings)


def _location() -> str:
    """Prefer the short name, unless a folder of that name in the current directory would be loaded in its place."""
    address = f"hf://{DEMO_REPOSITORY}"
    return _SHORT_NAME if resolved(_SHORT_NAME) == address else address


def _download_problem() -> str | None:
    """Download the model now, because a firewall may allow the hub and block the host that has its files."""
    try:
        download_from_hub(DEMO_REPOSITORY, revision=None)
    except ModelError as error:
        return str(error.__cause__ or error)
    return None
