"""`python -m container.deploy` takes a checkout and a model to a Vertex AI endpoint."""

import json
import re
import sys
import time
from pathlib import Path
from typing import Any

from container.deploy_flags import Deployment, parse_flags
from container.shell import DeploymentError, Shell, command
from model.errors import ModelError
from model.weights import open_weights

_ROOT = Path(__file__).resolve().parents[1]
_SCHEMATA = {"instanceSchemaUri": "instance.yaml", "predictionSchemaUri": "prediction.yaml"}
_UPLOAD_SECONDS = 3600


def deploy(plan: Deployment, shell: Shell) -> None:
    # What can be refused cheaply comes before the build.
    artifact_uri, copies = _model_copies(plan)
    endpoint = plan.endpoint or _find_endpoint(plan, shell)
    if plan.build:
        _push_image(plan, shell)
    for line in copies + _schemata_copies(plan):
        shell.run(line)
    model = _upload_model(plan, shell, artifact_uri)
    endpoint = endpoint or _create_endpoint(plan, shell)
    _deploy_model(plan, shell, model, endpoint)
    shell.note(f"Endpoint: {_api(plan)}/{_parent(plan)}/endpoints/{endpoint}:predict")
    shell.note("Models deployed there before get no more traffic, but are billed until you undeploy them.")


def _push_image(plan: Deployment, shell: Shell) -> None:
    needed = {"gpu": plan.accelerator, "int8": plan.env.get("PATHEMBED_PRECISION") == "int8"}
    extras = ",".join(name for name, is_needed in needed.items() if is_needed)
    options = ["--platform=linux/amd64", "--file=container/Dockerfile", f"--build-arg=EXTRAS={extras}"]
    shell.run(command("gcloud", "auth", "configure-docker", plan.image.partition("/")[0], "--quiet"))
    shell.run(command("docker", "build", *options, f"--tag={plan.image}", ".", folder=_ROOT))
    shell.run(command("docker", "push", plan.image))


def _model_copies(plan: Deployment) -> tuple[str, list[str]]:
    """The artifact URI, and the commands that fill it. It is named by content, so no other model's files change."""
    if plan.model.startswith("gs://"):
        return plan.model.rstrip("/"), []
    if not (directory := Path(plan.model).expanduser().absolute()).exists():
        raise DeploymentError(
            f"The model {plan.model} is not on this machine. Give a SavedModel directory or gs://BUCKET/FOLDER; "
            "for Path Foundation: hf download google/path-foundation --local-dir path-foundation"
        )
    with open_weights(str(directory)) as weights:
        folder, uri = weights.path, f"{plan.staging}/models/{weights.sha256[:16]}"
    # File by file, since `gcloud storage rsync` skips links, of which Hugging Face's cache is made.
    files = [folder / "saved_model.pb", *sorted(folder.glob("variables/*")), *sorted(folder.glob("assets/**/*"))]
    names = [file.relative_to(folder).as_posix() for file in files if file.is_file()]
    return uri, [_copy(plan, folder, name, uri) for name in names]


def _schemata_copies(plan: Deployment) -> list[str]:
    return [_copy(plan, _ROOT / "container/vertex", name, f"{plan.staging}/schemata") for name in _SCHEMATA.values()]


def _copy(plan: Deployment, folder: Path, name: str, uri: str) -> str:
    """From inside the folder, because gcloud would read brackets in its path as a wildcard."""
    return command("gcloud", "storage", "cp", name, f"{uri}/{name}", f"--project={plan.project}", folder=folder)


def _upload_model(plan: Deployment, shell: Shell, artifact_uri: str) -> str:
    """Through the REST API: `gcloud ai models upload` has no flag for schemata, and splits variables at commas."""
    model = {
        "displayName": plan.name,
        "artifactUri": artifact_uri,
        "predictSchemata": {field: f"{plan.staging}/schemata/{name}" for field, name in _SCHEMATA.items()},
        "containerSpec": {
            "imageUri": plan.image,
            "ports": [{"containerPort": 8080}],
            "predictRoute": "/predict",
            "healthRoute": "/health",
            # Vertex AI expands $(NAME) in a value, unless its $ is doubled.
            "env": [{"name": name, "value": re.sub(r"\$(?=[$(])", "$$", value)} for name, value in plan.env.items()],
        },
    }
    upload = _call(plan, f"{_parent(plan)}/models:upload", {"model": model})
    operation = shell.ask(upload, in_dry_run={"name": "OPERATION_NAME"})
    deadline, pause = time.monotonic() + _UPLOAD_SECONDS, 0.0
    while not operation.get("done"):
        if time.monotonic() > deadline:
            raise DeploymentError(f"The upload has not ended after an hour. Its operation is {operation['name']}.")
        time.sleep(pause)
        pause = min(2 * pause + 0.5, 30)
        done = {"done": True, "response": {"model": "MODEL_ID"}}
        operation = shell.ask(_call(plan, operation["name"]), in_dry_run=done)
    if "error" in operation:
        raise DeploymentError(f"Vertex AI refused the model: {operation['error'].get('message', operation['error'])}")
    return _id_of(operation["response"]["model"])


def _find_endpoint(plan: Deployment, shell: Shell, in_dry_run: str | None = None) -> str | None:
    """Names are compared here, since gcloud's --filter would read one as an expression."""
    assumed = [{"name": in_dry_run, "displayName": plan.name}] if in_dry_run else []
    endpoints = shell.ask(_endpoints(plan, "list", "--format=json"), in_dry_run=assumed)
    found = [_id_of(each["name"]) for each in endpoints if each.get("displayName") == plan.name]
    if len(found) > 1:
        raise DeploymentError(f"The endpoints {', '.join(found)} are all called {plan.name}. Pick one with --endpoint.")
    return found[0] if found else None


def _create_endpoint(plan: Deployment, shell: Shell) -> str:
    shell.note("If no endpoint has that name:" if plan.dry_run else "No endpoint has that name yet.")
    shell.run(_endpoints(plan, "create", f"--display-name={plan.name}"))
    if not (endpoint := _find_endpoint(plan, shell, in_dry_run="ENDPOINT_ID")):
        raise DeploymentError("The new endpoint is not listed yet. Run this again, with its ID as --endpoint.")
    return endpoint


def _deploy_model(plan: Deployment, shell: Shell, model: str, endpoint: str) -> None:
    flags = {
        "model": model,
        "display-name": plan.name,
        "machine-type": plan.machine_type,
        "accelerator": plan.accelerator and f"type={plan.accelerator},count=1",
        "min-replica-count": plan.min_replicas,
        "max-replica-count": plan.max_replicas,
        "service-account": plan.service_account,
        "traffic-split": "0=100",  # 0 stands for the model being deployed
    }
    words = [f"--{name}={value}" for name, value in flags.items() if value]
    shell.run(_endpoints(plan, "deploy-model", endpoint, *words))


def _endpoints(plan: Deployment, *words: str) -> str:
    return command("gcloud", "ai", "endpoints", *words, f"--project={plan.project}", f"--region={plan.region}")


def _call(plan: Deployment, path: str, body: dict[str, Any] | None = None) -> str:
    """The token goes through a pipe, so it is neither printed nor in any process's arguments."""
    sending = ["--header", "Content-Type: application/json", "--data-raw", json.dumps(body)] if body else []
    curl = ["curl", "--silent", "--show-error", "--fail-with-body", "--max-time", "120", "--header", "@-", *sending]
    token = "gcloud auth print-access-token | sed 's/^/Authorization: Bearer /'"
    return f"{token} | {command(*curl, f'{_api(plan)}/{path}')}"


def _api(plan: Deployment) -> str:
    return f"https://{plan.region}-aiplatform.googleapis.com/v1"


def _parent(plan: Deployment) -> str:
    return f"projects/{plan.project}/locations/{plan.region}"


def _id_of(resource: str) -> str:
    return resource.rpartition("/")[2]


def main() -> None:
    plan = parse_flags()
    shell = Shell(plan.dry_run)
    if plan.dry_run:
        shell.note("A dry run. OPERATION_NAME, MODEL_ID and ENDPOINT_ID stand for what Vertex AI would answer.")
    try:
        deploy(plan, shell)
    except (DeploymentError, ModelError) as error:
        sys.exit(f"deploy: {error}")


if __name__ == "__main__":
    main()
