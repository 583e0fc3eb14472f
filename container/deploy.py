"""`python -m container.deploy` takes a checkout and a model to a Vertex AI endpoint."""

import re
import signal
import sys
from pathlib import Path

from container import endpoints, vertex_api
from container.deploy_flags import Deployment, parse_flags
from container.model_copies import copy, model_copies, warning_about
from container.shell import DeploymentError, Shell, command
from pathembed.model.errors import ModelError
from pathembed.serving.settings import Limits

_ROOT = Path(__file__).resolve().parents[1]
_SCHEMATA = {"instanceSchemaUri": "instance.yaml", "predictionSchemaUri": "prediction.yaml"}
_SETTINGS_FOR_CPU_ONLY = {"PATHEMBED_DEVICE": "cpu", "PATHEMBED_ENGINE": "openvino", "PATHEMBED_PRECISION": "int8"}


def deploy(plan: Deployment, shell: Shell) -> None:
    # What can be refused cheaply comes before the build.
    artifact_uri, copies = model_copies(plan)
    if warning := warning_about(plan.model):
        shell.note(warning)
    device = _device_setting(plan, shell)
    endpoint = endpoints.find(plan, shell)
    if plan.build:
        _push_image(plan, shell)
    for line in copies + _schemata_copies(plan):
        shell.run(line)
    timeout = endpoint.timeout if endpoint else endpoints.planned_timeout(plan)
    model = _upload_model(plan, shell, artifact_uri, _time_limits(timeout) | device | plan.env)
    endpoint = endpoint or endpoints.create(plan, shell)
    endpoints.deploy_model(plan, shell, model, endpoint)
    shell.note(f"Model: {vertex_api.parent(plan)}/models/{model}")
    shell.note(f"Endpoint: {endpoints.predict_url(plan, shell, endpoint)}")
    if plan.all_routes:
        shell.note("Every route is under /invoke there, for all who may call the endpoint. :predict is off.")
    shell.note("Models deployed there before get no more traffic, but are billed until you undeploy them.")


def _device_setting(plan: Deployment, shell: Shell) -> dict[str, str]:
    """Make a replica whose GPU fails refuse to start. Otherwise it would serve from the CPU, at the GPU's price."""
    if not plan.accelerator:
        return {}
    for name, value in _SETTINGS_FOR_CPU_ONLY.items():
        if plan.env.get(name) == value:
            shell.note(f"{name}={value} runs on the CPU alone, so the {plan.accelerator} is billed and not used.")
            return {}
    return {"PATHEMBED_DEVICE": "gpu"}


def _push_image(plan: Deployment, shell: Shell) -> None:
    extras = "gpu" if plan.accelerator else ""
    options = ["--platform=linux/amd64", "--file=container/Dockerfile", f"--build-arg=EXTRAS={extras}"]
    shell.run(command("gcloud", "auth", "configure-docker", plan.image.partition("/")[0], "--quiet"))
    shell.run(command("docker", "build", *options, f"--tag={plan.image}", ".", folder=_ROOT))
    shell.run(command("docker", "push", plan.image))


def _schemata_copies(plan: Deployment) -> list[str]:
    return [copy(plan, _ROOT / "container/vertex", name, f"{plan.staging}/schemata") for name in _SCHEMATA.values()]


def _time_limits(timeout: float) -> dict[str, str]:
    """Half of the endpoint's timeout may go on waiting for the encoder. The rest is for a request's own patches."""
    limits = {"PATHEMBED_QUEUE_SECONDS": f"{timeout / 2:g}"}
    if timeout > Limits.model_fields["request_timeout"].default:
        limits["PATHEMBED_REQUEST_TIMEOUT"] = f"{timeout:g}"
    return limits


def _upload_model(plan: Deployment, shell: Shell, artifact_uri: str, env: dict[str, str]) -> str:
    """Through the REST API: `gcloud ai models upload` has no flag for schemata, and splits variables at commas."""
    model = {
        "displayName": plan.name,
        "artifactUri": artifact_uri,
        "predictSchemata": {field: f"{plan.staging}/schemata/{name}" for field, name in _SCHEMATA.items()},
        "containerSpec": {
            "imageUri": plan.image,
            "ports": [{"containerPort": 8080}],
            **({"invokeRoutePrefix": "/*"} if plan.all_routes else {"predictRoute": "/predict"}),
            "healthRoute": "/health",
            # Vertex AI expands $(NAME) in a value, unless its $ is doubled.
            "env": [{"name": name, "value": re.sub(r"\$(?=[$(])", "$$", value)} for name, value in env.items()],
        },
    }
    uploaded = vertex_api.create(plan, shell, "models:upload", {"model": model}, in_dry_run={"model": "MODEL_ID"})
    return vertex_api.id_of(uploaded["model"])


def main() -> None:
    plan = parse_flags()
    shell = Shell(plan.dry_run)
    if plan.dry_run:
        placeholders = "OPERATION_NAME, DEPLOYMENT_OPERATION, MODEL_ID, ENDPOINT_ID and DEDICATED_HOST"
        shell.note(f"A dry run. {placeholders} stand for Vertex AI's answers.")
        shell.note("The endpoint is taken to be as the flags describe it.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a cancelled CI job gets the same warning as Ctrl-C
    try:
        deploy(plan, shell)
    except (DeploymentError, ModelError) as error:
        sys.exit(f"deploy: {error}")
    except KeyboardInterrupt:
        sys.exit("deploy: Interrupted.")


if __name__ == "__main__":
    main()
