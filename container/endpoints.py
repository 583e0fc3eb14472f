"""Finds or creates the Vertex AI endpoint, and deploys a model to it."""

from dataclasses import dataclass
from typing import Any

from container import vertex_api
from container.deploy_flags import Deployment
from container.shell import DeploymentError, Shell, command

_SHARED_SECONDS = 60
_DEDICATED_SECONDS = 600  # Vertex AI's default


@dataclass(frozen=True)
class Endpoint:
    id: str
    dedicated: bool
    host: str | None  # a dedicated endpoint answers only there
    timeout: float

    @classmethod
    def parse(cls, resource: dict[str, Any]) -> Endpoint:
        dedicated = bool(resource.get("dedicatedEndpointEnabled"))
        # The API's reference shows the name with a scheme; Google's SDK takes it to have none.
        host = resource.get("dedicatedEndpointDns", "").removeprefix("https://")
        stated = float(resource.get("clientConnectionConfig", {}).get("inferenceTimeout", "0s").removesuffix("s"))
        timeout = stated or (_DEDICATED_SECONDS if dedicated else _SHARED_SECONDS)
        return cls(vertex_api.id_of(resource["name"]), dedicated, host or None, timeout)


def planned_timeout(plan: Deployment) -> int:
    """That of an endpoint which `create` makes."""
    return plan.inference_timeout or (_DEDICATED_SECONDS if plan.dedicated else _SHARED_SECONDS)


def find(plan: Deployment, shell: Shell) -> Endpoint | None:
    """The endpoint to reuse, if there is one. It must be what the flags ask for."""
    endpoint = describe(plan, shell, plan.endpoint) if plan.endpoint else _named(plan, shell)
    remedy = "or create another, with a new --name and no --endpoint."
    if endpoint and plan.dedicated and not endpoint.dedicated:
        raise DeploymentError(f"The endpoint {endpoint.id} is not dedicated. Give one that is, {remedy}")
    if endpoint and plan.inference_timeout not in (None, endpoint.timeout):
        raise DeploymentError(
            f"The endpoint {endpoint.id} has a timeout of {endpoint.timeout:g} s. "
            f"Leave out --inference-timeout, {remedy}"
        )
    return endpoint


def describe(plan: Deployment, shell: Shell, endpoint_id: str) -> Endpoint:
    assumed = _requested(plan) | {"name": endpoint_id, "dedicatedEndpointDns": "DEDICATED_HOST" * plan.dedicated}
    return Endpoint.parse(shell.ask(_gcloud(plan, "describe", endpoint_id, "--format=json"), in_dry_run=assumed))


def create(plan: Deployment, shell: Shell) -> Endpoint:
    """A dedicated one through the REST API, since `gcloud ai endpoints create` has no flag for that."""
    shell.note("If no endpoint has that name:" if plan.dry_run else "No endpoint has that name yet.")
    if plan.dedicated:
        created = vertex_api.create(plan, shell, "endpoints", _requested(plan), in_dry_run={"name": "ENDPOINT_ID"})
        return describe(plan, shell, vertex_api.id_of(created["name"]))
    shell.run(_gcloud(plan, "create", f"--display-name={plan.name}"))
    if not (endpoint := _named(plan, shell, in_dry_run="ENDPOINT_ID")):
        raise DeploymentError("The new endpoint is not listed yet. Run this again, with its ID as --endpoint.")
    return endpoint


def deploy_model(plan: Deployment, shell: Shell, model: str, endpoint: Endpoint) -> None:
    """Deploy an uploaded model with all of the endpoint's traffic, and wait for as long as that takes.

    This uses the REST API, because `gcloud ai endpoints deploy-model` gives up after 30 minutes while the deployment
    goes on.

    Raises:
        DeploymentError: The deployment failed, or the wait for it was lost or interrupted. The message says which.
    """
    path = f"endpoints/{endpoint.id}:deployModel"
    body = {
        "deployedModel": _deployed_model(plan, model),
        "trafficSplit": {"0": 100},  # 0 stands for the model being deployed
    }
    operation = None
    try:
        operation = vertex_api.start(plan, shell, path, body, name_in_dry_run="DEPLOYMENT_OPERATION")
        operation = vertex_api.wait(plan, shell, operation)
    except KeyboardInterrupt:
        raise DeploymentError(f"Interrupted.\n{_billing_warning(plan, endpoint, operation)}") from None
    except DeploymentError as error:
        raise DeploymentError(f"{error}\n{_billing_warning(plan, endpoint, operation)}") from error
    vertex_api.raise_if_failed(operation, "the deployment")


def _deployed_model(plan: Deployment, model: str) -> dict[str, Any]:
    machine: dict[str, Any] = {"machineType": plan.machine_type}
    if plan.accelerator:
        machine["acceleratorType"] = plan.accelerator.upper().replace("-", "_")  # nvidia-l4 is NVIDIA_L4 in the API
        machine["acceleratorCount"] = 1
    deployed_model = {
        "model": f"{vertex_api.parent(plan)}/models/{model}",
        "displayName": plan.name,
        "dedicatedResources": {
            "machineSpec": machine,
            "minReplicaCount": plan.min_replicas,
            "maxReplicaCount": plan.max_replicas,
        },
        "disableContainerLogging": False,  # as gcloud sends it; the log says why a replica does not start
    }
    if plan.service_account:
        deployed_model["serviceAccount"] = plan.service_account
    return deployed_model


def _billing_warning(plan: Deployment, endpoint: Endpoint, operation: vertex_api.Operation | None) -> str:
    """Say how to follow and remove a deployment that this script no longer watches."""
    if operation:
        state = "The deployment goes on in Vertex AI, and is billed. To follow it:"
        path = operation["name"]
    else:
        state = "If Vertex AI accepted the request, the deployment goes on and is billed. To see whether it did:"
        path = f"{vertex_api.parent(plan)}/endpoints/{endpoint.id}/operations"
    lines = [
        state,
        f"  {vertex_api.request(plan, path)}",
        "To remove it once it has finished, find its ID under deployedModels, and undeploy it:",
        f"  {_gcloud(plan, 'describe', endpoint.id)}",
        f"  {_gcloud(plan, 'undeploy-model', endpoint.id, '--deployed-model-id=ID')}",
    ]
    return "\n".join(lines)


def predict_url(plan: Deployment, shell: Shell, endpoint: Endpoint) -> str:
    host = endpoint.host
    if endpoint.dedicated and not host:  # it may be assigned only once a model is deployed
        host = describe(plan, shell, endpoint.id).host
        if not host:
            raise DeploymentError(
                f"The model is deployed, but the endpoint {endpoint.id} has no host name yet. "
                "Run the last command again later, and read dedicatedEndpointDns."
            )
    route = "/invoke/predict" if plan.all_routes else ":predict"
    return vertex_api.url(plan, f"{vertex_api.parent(plan)}/endpoints/{endpoint.id}{route}", host)


def _requested(plan: Deployment) -> dict[str, Any]:
    timeout = {"inferenceTimeout": f"{planned_timeout(plan)}s"}
    return {"displayName": plan.name, "dedicatedEndpointEnabled": plan.dedicated, "clientConnectionConfig": timeout}


def _named(plan: Deployment, shell: Shell, in_dry_run: str | None = None) -> Endpoint | None:
    """Names are compared here, since gcloud's --filter would read one as an expression."""
    assumed = [{"name": in_dry_run, "displayName": plan.name}] if in_dry_run else []
    listed = shell.ask(_gcloud(plan, "list", "--format=json"), in_dry_run=assumed)
    found = [Endpoint.parse(each) for each in listed if each.get("displayName") == plan.name]
    if len(found) > 1:
        ids = ", ".join(each.id for each in found)
        raise DeploymentError(f"The endpoints {ids} are all called {plan.name}. Pick one with --endpoint.")
    return found[0] if found else None


def _gcloud(plan: Deployment, *words: str) -> str:
    return command("gcloud", "ai", "endpoints", *words, f"--project={plan.project}", f"--region={plan.region}")
