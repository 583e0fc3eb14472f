"""A signal stops every command, whichever thread gets it."""

import contextlib
import os
import signal
import socket
import sys
import threading

import psutil
import pytest
from werkzeug import Response

from tests.serving.hosted.test_exchange import complete
from tests.support.dicom import slide
from tests.support.hosting import Host
from tests.support.processes import PATHEMBED, eventually, free_port, pathembed, running, serve
from tests.support.slides import SECTION

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names a thread by its ID")

STATUSES = {signal.SIGTERM: -signal.SIGTERM, signal.SIGINT: 130}


def signal_another_thread(pid, number):
    """Linux prefers the thread whose ID was named."""
    process = psutil.Process(pid)
    eventually(lambda: process.status() == psutil.STATUS_SLEEPING)
    os.kill(min(each.id for each in process.threads() if each.id != pid), number)


@contextlib.contextmanager
def waiting_in(wait, before="", after="pass"):
    program = f"""
import concurrent.futures, signal, socket, threading, time
from pathembed.serving.process import signals
{before}
with signals.stopping_on_signals():
    try:
        print("waiting", flush=True)
        {wait}
    finally:
        print("cleaning up", flush=True)
        {after}
"""
    with running([sys.executable, "-c", program], 0) as command:
        try:
            eventually(lambda: "waiting" in command.log)
            yield command
        finally:
            command.process.kill()


@pytest.mark.parametrize("number", STATUSES)
@pytest.mark.parametrize(
    "wait",
    [
        "threading.Event().wait()",
        "(pair := socket.socketpair())[0].recv(1)",
        "concurrent.futures.ThreadPoolExecutor().submit(time.sleep, 999).result()",
    ],
)
def test_the_main_thread_wakes_and_cleans_up(wait, number):
    with waiting_in(wait) as command:
        signal_another_thread(command.process.pid, number)
        assert (command.process.wait(60), command.log) == (STATUSES[number], "waiting\ncleaning up\n")


def test_cleaning_up_that_hangs_is_given_up():
    with waiting_in("time.sleep(999)", "signals._SECONDS_TO_CLEAN_UP = 0.5", "time.sleep(999)") as command:
        command.process.terminate()
        assert command.process.wait(60) == 143


def test_an_exit_that_waits_for_a_pool_is_cut_short():
    with waiting_in("concurrent.futures.ThreadPoolExecutor().submit(time.sleep, 999)") as command:
        eventually(lambda: "cleaning up" in command.log)
        signal_another_thread(command.process.pid, signal.SIGINT)
        assert command.process.wait(60) == 130


def test_a_signal_that_was_ignored_stays_so():
    with waiting_in("time.sleep(999)", "signal.signal(signal.SIGHUP, signal.SIG_IGN)") as command:
        command.process.send_signal(signal.SIGHUP)
        command.process.terminate()
        assert command.process.wait(60) == -signal.SIGTERM


@pytest.mark.parametrize("number", STATUSES)
@pytest.mark.parametrize("command", ["check", "embed", "scheduler"])
def test_a_command_that_waits_on_a_silent_peer_stops(command, number, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as peer:
        peer.settimeout(120)
        address = f"127.0.0.1:{peer.getsockname()[1]}"
        words = {
            "check": ["check", f"http://{address}/slide.tif"],
            "embed": ["embed", f"http://{address}/studies/1/series/2", "--out", tmp_path],
            "scheduler": ["embed", tmp_path / "a.svs", "--scheduler", f"tcp://{address}", "--out", tmp_path],
        }
        with running([PATHEMBED, *words[command]], 0) as started, peer.accept()[0]:
            signal_another_thread(started.process.pid, number)
            assert started.process.wait(60) == STATUSES[number]
            assert "Traceback" not in started.log


def test_embed_stops_while_its_slides_wait_on_a_cluster(tmp_path):
    port, web = free_port(), free_port()
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", f"127.0.0.1:{web}"]
    command = [PATHEMBED, "embed", tmp_path / "a.svs", "--scheduler", f"tcp://127.0.0.1:{port}", "--out", tmp_path]
    with (
        running([sys.executable, "-m", "dask", "scheduler", "--port", port, *local], web),
        running(command, 0) as started,
    ):
        eventually(lambda: "no workers yet" in started.log or started.process.poll())
        signal_another_thread(started.process.pid, signal.SIGTERM)
        assert started.process.wait(60) == -signal.SIGTERM, started.log


def test_ctrl_c_waits_for_neither_a_silent_store_nor_a_retry_and_keeps_the_work(model_flags, archive, tmp_path):
    command = ["embed", archive.add(slide(SECTION, tile=(20, 20))), "--overlap", 160, "--out", tmp_path, *model_flags]
    refused = threading.Event()

    def fail_once_begun(request):
        if not any(each.stat().st_size for each in tmp_path.glob(".pathembed/*/*.vectors")):
            return None
        if not refused.is_set():
            refused.set()
            return Response(status=429, headers={"Retry-After": "100"})
        return archive.stopping.wait(120) and None

    archive.intercept = fail_once_begun
    with running([PATHEMBED, *command], 0) as started:
        assert refused.wait(120)
        signal_another_thread(started.process.pid, signal.SIGINT)
        assert started.process.wait(60) == 130
    archive.intercept = lambda request: None
    assert "resuming after" in pathembed(*command).stderr


def test_hosted_stops_and_leaves_no_results_of_its_own(model_flags, tmp_path):
    with Host(tmp_path) as host, host.launch(*model_flags, TMPDIR=tmp_path) as application:
        host.output = str
        host.expect("IDLE")
        complete(host, slide())
        signal_another_thread(application.process.pid, signal.SIGINT)
        assert application.process.wait(60) == 1
    assert not list(tmp_path.glob("pathembed-hosted-*"))


def test_the_demo_takes_its_server_with_it(model_flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with running([PATHEMBED, "demo", *model_flags], 0, {"TMPDIR": tmp_path}) as demo:
        eventually(lambda: "Listening" in demo.log)
        server = demo.worker
        signal_another_thread(demo.process.pid, signal.SIGTERM)
        assert demo.process.wait(60) == -signal.SIGTERM
    assert not server.is_running()


@pytest.mark.parametrize("number", STATUSES)
def test_the_servers_worker_stops(model_flags, number):
    with serve(*model_flags, ready=None) as server:
        eventually(lambda: "Listening" in server.log)
        signal_another_thread((worker := server.worker).pid, number)
        eventually(lambda: not worker.is_running())
