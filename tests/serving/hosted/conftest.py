import pytest

from tests.support.hosting import Host


@pytest.fixture(scope="package")
def launched(model_flags, tmp_path_factory):
    with Host(tmp_path_factory.mktemp("host")) as host:
        host.scratch = tmp_path_factory.mktemp("scratch")
        with host.launch(*model_flags, TMPDIR=host.scratch) as host.application:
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
