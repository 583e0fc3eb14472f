"""Vertex AI's REST API, for what gcloud has no flags for."""

import json
import time
from typing import Any

from container.deploy_flags import Deployment
from container.shell import DeploymentError, Shell, command

_OPERATION_SECONDS = 3600


def url(plan: Deployment, path: str, host: str | None = None) -> str:
    return f"https://{host or f'{plan.region}-aiplatform.googleapis.com'}/v1/{path}"


def parent(plan: Deployment) -> str:
    return f"projects/{plan.project}/locations/{plan.region}"


def id_of(resource: str) -> str:
    return resource.rpartition("/")[2]


def create(plan: Deployment, shell: Shell, path: str, body: dict[str, Any], in_dry_run: dict[str, str]) -> Any:
    """Starts a long-running operation, and gives its response."""
    operation = shell.ask(_call(plan, f"{parent(plan)}/{path}", body), in_dry_run={"name": "OPERATION_NAME"})
    deadline, pause = time.monotonic() + _OPERATION_SECONDS, 0.0
    while not operation.get("done"):
        if time.monotonic() > deadline:
            raise DeploymentError(f"The operation {operation['name']} has not ended after an hour.")
        time.sleep(pause)
        pause = min(2 * pause + 0.5, 30)
        operation = shell.ask(_call(plan, operation["name"]), in_dry_run={"done": True, "response": in_dry_run})
    if "error" in operation:
        raise DeploymentError(f"Vertex AI refused {path}: {operation['error'].get('message', operation['error'])}")
    return operation["response"]


def _call(plan: Deployment, path: str, body: dict[str, Any] | None = None) -> str:
    """The token goes through a pipe, so it is neither printed nor in any process's arguments."""
    sending = ["--header", "Content-Type: application/json", "--data-raw", json.dumps(body)] if body else []
    curl = ["curl", "--silent", "--show-error", "--fail-with-body", "--max-time", "120", "--header", "@-", *sending]
    token = "gcloud auth print-access-token | sed 's/^/Authorization: Bearer /'"
    return f"{token} | {command(*curl, url(plan, path))}"
