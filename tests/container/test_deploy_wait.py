"""The wait for :deployModel, with the real curl and a mock of Vertex AI on loopback."""

import json
import shutil
import signal
import subprocess
import sys
import threading

import pytest
from werkzeug import Response

from container import vertex_api
from container.deploy import deploy
from container.deploy_flags import parse_flags
from container.shell import DeploymentError, Shell
from tests.container.dockerfile import ROOT
from tests.container.test_deploy import Cloud
from tests.support.loopback import Loopback
from tests.support.processes import need

OPERATION = "projects/12/locations/europe-west4/endpoints/900/operations/90"
RUNNING = {
    "name": OPERATION,
    "metadata": {"@type": "type.googleapis.com/google.cloud.aiplatform.v1.DeployModelOperationMetadata"},
}
DONE = RUNNING | {"done": True, "response": {"deployedModel": {"id": "11"}}}
FAILED = RUNNING | {"done": True, "error": {"code": 9, "message": "Model server exited unexpectedly."}}
TOKEN_EXPIRES = "the token expires"


class Vertex:
    """Answers each poll with the next of `replies`, and then says for ever that the operation is running.

    A reply is an operation, an HTTP status, a body that is not JSON, or TOKEN_EXPIRES.
    """

    def __init__(self, cloud):
        self.cloud = cloud
        self.replies = []
        self.first_reply = RUNNING
        self.posts = 0
        self.was_polled = threading.Event()

    def answer(self, request):
        token_file = self.cloud.folder / "token"
        if request.headers.get("Authorization") != f"Bearer {token_file.read_text()}":
            return Response(status=401)
        if request.method == "POST":
            self.posts += 1
            reply = self.first_reply
        else:
            self.was_polled.set()
            reply = self.replies.pop(0) if self.replies else RUNNING
        if reply == TOKEN_EXPIRES:
            token_file.write_text("renewed-token")
            reply = 401
        if isinstance(reply, int):
            return Response(json.dumps({"error": {"code": reply}}), reply)
        return Response(reply if isinstance(reply, bytes) else json.dumps(reply))


@pytest.fixture
def vertex(tmp_path):
    curl = need(shutil.which("curl"), "curl")
    vertex = Vertex(Cloud(tmp_path))
    vertex.cloud.has_endpoints({"900": "pathembed"})
    with Loopback(vertex.answer) as server:
        vertex.command, vertex.environment = vertex.cloud.invocation(
            "--no-build", "--model=gs://models/vit", FAKE_API=server.url, FAKE_REAL_CURL=curl
        )
        yield vertex


@pytest.fixture
def run_deploy(vertex, monkeypatch):
    """Return a function that deploys in this process, where polls need no pause and four failures are the limit."""
    monkeypatch.setattr(vertex_api, "_LONGEST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(vertex_api, "_MOST_FAILED_POLLS", 4)
    monkeypatch.setattr(sys, "argv", vertex.command[2:])
    for name, value in vertex.environment.items():
        monkeypatch.setenv(name, value)
    return lambda: deploy(parse_flags(), Shell(dry_run=False))


def test_the_wait_survives_failed_polls_and_an_expired_token(vertex, run_deploy, capfd):
    vertex.replies = [503, 429, b"<html>A proxy's page</html>", RUNNING, 500, TOKEN_EXPIRES, RUNNING, DONE]
    run_deploy()
    assert (vertex.posts, vertex.replies) == (1, [])
    output = capfd.readouterr().out
    assert "/endpoints/900:predict" in output
    assert "renewed-token" not in output


def test_a_failed_deployment_gives_the_reason_and_is_not_said_to_go_on(vertex, run_deploy):
    vertex.replies = [RUNNING, FAILED]
    with pytest.raises(DeploymentError, match="Model server exited unexpectedly") as raised:
        run_deploy()
    assert "goes on" not in str(raised.value)


def test_after_many_failed_polls_it_says_that_the_deployment_goes_on(vertex, run_deploy):
    vertex.replies = [403] * 4
    with pytest.raises(DeploymentError, match="goes on in Vertex AI, and is billed") as raised:
        run_deploy()
    assert "403" in str(raised.value)


def test_the_request_that_starts_a_deployment_is_never_repeated(vertex, run_deploy):
    vertex.first_reply = 504
    with pytest.raises(DeploymentError, match="If Vertex AI accepted the request"):
        run_deploy()
    assert vertex.posts == 1


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_says_that_the_deployment_is_billed_and_how_to_follow_it(vertex, interrupt):
    options = {"env": vertex.environment, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(vertex.command, cwd=ROOT, stdin=subprocess.DEVNULL, **options) as process:
        try:
            assert vertex.was_polled.wait(120)
            process.send_signal(interrupt)
            _, message = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 1
    assert "goes on in Vertex AI, and is billed" in message
    assert "undeploy-model 900" in message
    follow = next(line for line in message.splitlines() if OPERATION in line)
    assert json.loads(subprocess.run(["bash", "-c", follow], check=True, timeout=120, **options).stdout) == RUNNING
