"""Vertex AI's REST API, for what gcloud has no flags for or does not wait for."""

import json
import math
import time
from typing import Any

from container.deploy_flags import Deployment
from container.shell import DeploymentError, Shell, command

Operation = dict[str, Any]  # google.longrunning.Operation: a name, and once it is done, a response or an error

_CREATION_SECONDS = 3600
_LONGEST_PAUSE_SECONDS = 30
_MOST_FAILED_POLLS = 30  # in a row, which takes over ten minutes


def url(plan: Deployment, path: str, host: str | None = None) -> str:
    return f"https://{host or f'{plan.region}-aiplatform.googleapis.com'}/v1/{path}"


def parent(plan: Deployment) -> str:
    return f"projects/{plan.project}/locations/{plan.region}"


def id_of(resource: str) -> str:
    return resource.rpartition("/")[2]


def create(plan: Deployment, shell: Shell, path: str, body: dict[str, Any], in_dry_run: dict[str, str]) -> Any:
    """Create a resource, wait up to an hour for it, and return the operation's response."""
    operation = start(plan, shell, path, body, name_in_dry_run="OPERATION_NAME")
    operation = wait(plan, shell, operation, most_seconds=_CREATION_SECONDS)
    raise_if_failed(operation, path)
    return in_dry_run if shell.dry_run else operation["response"]


def start(plan: Deployment, shell: Shell, path: str, body: dict[str, Any], name_in_dry_run: str) -> Operation:
    """Post `body` to a path under the project's region, and return the operation that this starts.

    A failed request is not repeated, because it may have started the operation all the same.
    """
    operation: Operation = shell.ask(request(plan, f"{parent(plan)}/{path}", body), {"name": name_in_dry_run})
    return operation


def wait(plan: Deployment, shell: Shell, operation: Operation, most_seconds: float = math.inf) -> Operation:
    """Poll an operation until it is done, and return it. A poll that fails is tried again.

    Raises:
        DeploymentError: Too many polls in a row failed, or `most_seconds` passed. The operation is not cancelled.
    """
    name = operation["name"]
    deadline = time.monotonic() + most_seconds
    pause = 0.0
    failed_polls = 0
    while not operation.get("done"):
        if time.monotonic() > deadline:
            raise DeploymentError(f"The operation {name} has not ended after {most_seconds / 60:g} minutes.")
        time.sleep(pause)
        pause = min(2 * pause + 0.5, _LONGEST_PAUSE_SECONDS)
        try:
            operation = shell.ask(request(plan, name), in_dry_run={"done": True})
            failed_polls = 0
        except DeploymentError as error:
            failed_polls += 1
            if failed_polls == _MOST_FAILED_POLLS:
                raise DeploymentError(f"{failed_polls} polls of {name} failed in a row. {error}") from error
            shell.note(f"That poll failed, and will be repeated. {error}")
    return operation


def raise_if_failed(operation: Operation, what: str) -> None:
    """Raise DeploymentError with Vertex AI's own reason if the finished operation failed."""
    if "error" in operation:
        raise DeploymentError(f"Vertex AI refused {what}: {operation['error'].get('message', operation['error'])}")


def request(plan: Deployment, path: str, body: dict[str, Any] | None = None) -> str:
    """Return the shell command that gets a path of the API, or posts `body` to it.

    It asks gcloud for a token every time, because one lasts only an hour. The token goes through a pipe, so it is
    neither printed nor in any process's arguments.
    """
    sending = ["--header", "Content-Type: application/json", "--data-raw", json.dumps(body)] if body else []
    curl = ["curl", "--silent", "--show-error", "--fail-with-body", "--max-time", "120", "--header", "@-", *sending]
    token = "gcloud auth print-access-token | sed 's/^/Authorization: Bearer /'"
    return f"{token} | {command(*curl, url(plan, path))}"
