import os

import pytest

from tests.support.hosting import Host


@pytest.fixture(scope="package")
def launched(model_flags, tmp_path_factory):
    with Host(tmp_path_factory.mktemp("host")) as host:
        host.scratch = tmp_path_factory.mktemp("scratch")
        (left_behind := host.scratch / "pathembed-hosted-killed").mkdir()
        os.utime(left_behind, (0, 0))
        no_proxy_would_work = {"http_proxy": "http://127.0.0.1:1", "no_proxy": "", "NO_PROXY": ""}
        with host.launch(*model_flags, TMPDIR=host.scratch, **no_proxy_would_work) as host.application:
            host.expect("IDLE")
            yield host


@pytest.fixture
def host(launched):
    """One application serves every test, each of which must leave it as it found it: idle, and holding nothing."""
    launched.reset()
    yield launched
    launched.before = lambda method: None
    if (state := launched.get_state()) != "IDLE":
        assert launched.set_state("IDLE" if state == "COMPLETED" else "CANCELED")
        launched.expect(*["CANCELED"] * (state != "COMPLETED"), "IDLE")
    assert launched.states.empty()
    assert launched.violations == list(launched.scratch.glob("pathembed-hosted-*")) == []
    assert "Traceback" not in launched.application.log
