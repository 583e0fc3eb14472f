"""The flags of `python -m container.deploy`, checked before anything is built or paid for."""

import argparse
import re
from collections.abc import Callable
from dataclasses import dataclass

from container.machines import machine_for
from container.shell import DeploymentError
from pathembed.serving.cloud_platforms import Platform
from pathembed.serving.settings import SettingsError

_SET_FOR_VERTEX = ("PATHEMBED_HOST", "PATHEMBED_PORT", "PATHEMBED_MODEL")
_DONE_BY_VERTEX = ("PATHEMBED_TOKEN", "PATHEMBED_TOKEN_FILE", "PATHEMBED_TLS_CERT", "PATHEMBED_TLS_KEY")


@dataclass(frozen=True)
class Deployment:
    project: str
    region: str
    image: str
    build: bool
    model: str
    staging: str
    name: str
    endpoint: str | None
    dedicated: bool
    inference_timeout: int | None
    all_routes: bool
    machine_type: str
    accelerator: str | None
    min_replicas: int
    max_replicas: int
    service_account: str | None
    env: dict[str, str]
    dry_run: bool


def parse_flags() -> Deployment:
    parser = argparse.ArgumentParser(
        prog="python -m container.deploy",
        description="Build and push the image, copy the model, upload it to Vertex AI and deploy it to an endpoint.",
    )
    add = parser.add_argument
    add("--project", required=True, type=_like(r"[a-z0-9][a-z0-9.:-]*", "a project ID"))
    add("--region", required=True, type=_like(r"[a-z]+(-[a-z0-9]+)+", "a region, such as us-central1"))
    image = "REGION-docker.pkg.dev/PROJECT/REPOSITORY/NAME:TAG"
    add("--image", required=True, type=_like(r"\w[\w-]*\.[\w.-]+/[\w./:@-]+", image), help=image)
    add("--no-build", dest="build", action="store_false", help="The image is pushed already.")
    add("--model", required=True, help="A SavedModel, timm or transformers directory, or gs://BUCKET/FOLDER.")
    # gcloud storage reads *?[] as wildcards, and # as the start of a generation.
    staging = _like(r"gs://[^/*?\[\]#][^*?\[\]#]*", "gs://BUCKET/FOLDER, without any of *?[]#")
    add("--staging", required=True, type=staging, help="gs://BUCKET/FOLDER for the model and the schemata.")
    name = _like(r".{1,128}", "a name of 1 to 128 characters")
    add("--name", default="pathembed", type=name, help="The display name of the model and the endpoint.")
    endpoint = _like(r"\w[\w-]*", "an endpoint's ID")
    add("--endpoint", type=endpoint, help="An endpoint's ID. Default: the one called --name, created if need be.")
    add("--dedicated", action="store_true", help="An endpoint with its own host name, 10 MB and a longer timeout.")
    add(
        "--inference-timeout", type=int, metavar="SECONDS", help="Of a new endpoint. Implies --dedicated. Default: 600."
    )
    add("--all-routes", action="store_true", help="Every route under /invoke, and no :predict. Implies --dedicated.")
    add("--machine-type", help="Default: n1-standard-4, or one that fits --accelerator.")
    gpu = _like(r"[a-z0-9-]+", "an accelerator type, such as nvidia-tesla-t4")
    add(
        "--accelerator",
        type=gpu,
        help="One GPU, such as nvidia-tesla-t4. Builds the GPU image, and sets PATHEMBED_DEVICE=gpu.",
    )
    add("--min-replicas", type=int, default=1)
    add("--max-replicas", type=int, help="Default: --min-replicas.")
    add("--service-account", help="The identity of the container.")
    add("--env", action="append", default=[], type=_variable, metavar="NAME=VALUE", help="A setting. Repeatable.")
    add("--dry-run", action="store_true", help="Print the commands and run none.")

    flags = parser.parse_args()
    flags.env, flags.staging = dict(flags.env), flags.staging.rstrip("/")
    if flags.max_replicas is None:
        flags.max_replicas = flags.min_replicas
    if not 1 <= flags.min_replicas <= flags.max_replicas:
        parser.error("--min-replicas must be at least 1, and at most --max-replicas.")
    if flags.inference_timeout is not None and not 1 <= flags.inference_timeout <= 3600:
        parser.error("--inference-timeout must be from 1 to 3600 seconds.")
    flags.dedicated = flags.dedicated or flags.all_routes or flags.inference_timeout is not None
    try:
        flags.machine_type = machine_for(flags.accelerator, flags.machine_type)
        Platform.read(flags.env)
    except (DeploymentError, SettingsError) as error:
        parser.error(str(error))
    return Deployment(**vars(flags))


def _like(pattern: str, wanted: str) -> Callable[[str], str]:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}.")
        return text

    return check


def _variable(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.isascii() and name.isidentifier()):
        raise argparse.ArgumentTypeError("Write it as NAME=VALUE.")
    if name.startswith("AIP_") or name in _SET_FOR_VERTEX:
        raise argparse.ArgumentTypeError(f"Leave out {name}: Vertex AI gives the container its address and model.")
    if name in _DONE_BY_VERTEX:
        raise argparse.ArgumentTypeError(f"Leave out {name}: Vertex AI authenticates callers and ends TLS itself.")
    return name, value
