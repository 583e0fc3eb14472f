"""Table 7.2-2, every cell of it."""

import contextlib

import pytest
from werkzeug import Response

from tests.support.dicom import slide
from tests.support.hosting import Host, SoapFault, envelope
from tests.support.jobs import read_result
from tests.support.processes import eventually, free_port, pathembed
from tests.support.slides import SECTION, assert_cut_from

STATES = ("IDLE", "INPROGRESS", "SUSPENDED", "COMPLETED", "CANCELED", "EXIT")
ALLOWED = {
    "IDLE": ("INPROGRESS", "EXIT"),
    "INPROGRESS": ("SUSPENDED", "CANCELED"),
    "SUSPENDED": ("INPROGRESS", "CANCELED"),
    "COMPLETED": ("IDLE",),
}


def go(host, *states):
    for each in states:
        assert host.set_state(each)
        host.expect(each)


def kinds(host):
    return [kind for kind, _ in host.events if kind != "INFORMATION"]


@pytest.mark.parametrize(("state", "asked"), [(a, b) for a in ALLOWED for b in STATES if (a, b) != ("IDLE", "EXIT")])
def test_each_request_in_each_lasting_state(host, state, asked):
    go(host, *{"IDLE": [], "SUSPENDED": ["INPROGRESS", "SUSPENDED"]}.get(state, ["INPROGRESS"]))
    if state == "COMPLETED":
        host.offer(slide())
        host.expect("COMPLETED")
    assert host.set_state(asked) == (asked in (state, *ALLOWED[state]))
    changes = [] if asked not in ALLOWED[state] else [asked, "IDLE"] if asked == "CANCELED" else [asked]
    host.expect(*changes)
    assert host.get_state() == [state, *changes][-1]
    assert host.call("BringToFront").text == "true"


def test_each_request_while_canceled(host):
    go(host, "INPROGRESS")
    with host.holding("GetData") as asked:
        host.offer(slide())
        assert asked.wait(60)
        assert host.set_state("CANCELED")
        releasing = host.holding("ReleaseData")
        told = releasing.__enter__()
    with contextlib.ExitStack() as stack:
        stack.push(releasing)
        assert told.wait(60)
        assert [each for each in STATES if host.set_state(each)] == [host.get_state()] == ["CANCELED"]
        assert not host.offer(slide())
    host.expect("CANCELED", "IDLE")


def test_each_request_while_exiting_and_a_clean_end(model_flags, tmp_path):
    with Host(tmp_path) as host, host.launch(*model_flags) as application:
        host.expect("IDLE")
        with host.holding("NotifyStateChanged") as told:
            assert host.set_state("EXIT")
            assert told.wait(60)
            assert [each for each in STATES if host.set_state(each)] == [host.get_state()] == ["EXIT"]
        host.expect("EXIT")
        assert application.process.wait(60) == 0


@pytest.mark.parametrize(
    ("requests", "changes"),
    [
        (["SUSPENDED", "SUSPENDED"], ["SUSPENDED"]),
        (["SUSPENDED", "CANCELED"], ["CANCELED", "IDLE"]),
        (["CANCELED", "SUSPENDED"], ["SUSPENDED"]),
        (["SUSPENDED", "INPROGRESS"], ["COMPLETED"]),
    ],
)
def test_a_request_that_is_not_yet_met_is_superseded(host, requests, changes):
    go(host, "INPROGRESS")
    with host.holding("GetData") as asked:
        host.offer(slide())
        assert asked.wait(60)
        assert all(host.set_state(each) for each in requests)
        assert host.get_state() == "INPROGRESS"
    host.expect(*changes)
    if changes == ["CANCELED", "IDLE"]:
        assert "ReleaseData" in dict(host.calls)


def test_a_host_that_calls_from_inside_a_notification(host):
    host.before = lambda method: (
        method == "NotifyStateChanged" and host.get_state() == "INPROGRESS" and host.offer(slide()) and None
    )
    go(host, "INPROGRESS")
    host.expect("COMPLETED")


def test_a_host_that_waits_for_idle_inside_a_notification(host):
    go(host, "INPROGRESS")
    host.before = lambda method: not eventually(lambda: host.get_state() == "IDLE")
    assert host.set_state("CANCELED")
    host.expect("CANCELED", "IDLE")


def test_a_suspension_loses_no_work(model_flags, tmp_path):
    def vectors_on_disk():
        with contextlib.suppress(OSError):
            return sum(each.stat().st_size for each in scratch.rglob("*.vectors")) // (4 * 433)

    (scratch := tmp_path / "scratch").mkdir()
    with Host(tmp_path) as host, host.launch(*model_flags, "--all", "--overlap", 208, TMPDIR=scratch):
        host.expect("IDLE")
        go(host, "INPROGRESS")
        host.offer(slide(SECTION, tile=(32, 32)))
        eventually(vectors_on_disk)
        go(host, "SUSPENDED")
        done = vectors_on_disk()
        assert (0 < done < 5000, host.offered) == (True, None)
        host.events.clear()
        go(host, "INPROGRESS")
        host.expect("COMPLETED")
        counts = [int(words.split()[4]) for kind, words in host.events if kind == "INFORMATION"]
        assert min(counts) >= done
        vectors, corners = read_result(*host.take(*host.offered_as("application/dicom")))
        assert len({tuple(each) for each in corners}) == len(corners) == 87 * 62
        assert_cut_from(SECTION, vectors, corners)
        assert [name for name, _ in host.calls].count("GetData") == 1


def test_a_fatal_error_is_reported_before_canceled_and_the_next_task_runs(host):
    go(host, "INPROGRESS")
    host.offer(slide(mpp=None))
    host.expect("CANCELED", "IDLE")
    assert kinds(host) == ["INPROGRESS", "ERROR", "FATALERROR", "CANCELED", "IDLE"]
    assert "--slide-mpp" in dict(host.events)["FATALERROR"]
    go(host, "INPROGRESS")
    host.offer(slide())
    host.expect("COMPLETED")


def test_a_fatal_error_while_suspended(host):
    go(host, "INPROGRESS")
    with host.holding("GET", Response(status=404)) as asked:
        host.offer(slide(), how="http")
        assert asked.wait(60)
        go(host, "SUSPENDED")
    host.expect("CANCELED", "IDLE")
    assert kinds(host) == ["INPROGRESS", "SUSPENDED", "FATALERROR", "CANCELED", "IDLE"]


def test_a_cancel_does_not_wait_for_a_stalled_download(host):
    go(host, "INPROGRESS")
    with host.holding("GET") as asked:
        host.offer(slide(), how="http")
        assert asked.wait(60)
        go(host, "CANCELED")
        host.expect("IDLE")
        go(host, "INPROGRESS")
    host.offer(slide())
    host.expect("COMPLETED")
    assert "FATALERROR" not in kinds(host)


def test_data_outside_a_task_is_refused(host):
    assert not host.offer(slide())
    with pytest.raises(SoapFault, match="no data in the state IDLE"):
        host.take("anything")


@pytest.mark.parametrize("how", ["closes its port", "stops answering"])
def test_a_host_that_goes_away_ends_the_process(model_flags, tmp_path, how):
    with contextlib.ExitStack() as stack:
        application = stack.enter_context((host := Host(tmp_path)).launch(*model_flags, "--host-timeout", 0.5))
        with host:
            host.expect("IDLE")
            if how == "stops answering":
                with host.holding("NotifyStateChanged"):
                    host.set_state("INPROGRESS")
                    application.process.wait(60)
        assert application.process.wait(60) == 1
        assert "The host " in application.log


def test_a_start_that_fails_says_why(tmp_path):
    with Host(tmp_path) as host, host.launch("--model", "absent") as application:
        assert application.process.wait(120) == 1
        assert [(kind, "absent" in words) for kind, words in host.events] == [("FATALERROR", True)]
    closed = f"http://127.0.0.1:{free_port()}"
    for own, words in ((host.application_url, "is not there"), ("localhost:1", "--applicationURL cannot be used")):
        assert words in pathembed("hosted", "--hostURL", closed, "--applicationURL", own, "--host-timeout", 0.1).stderr


CALL = '<GetState xmlns="http://dicom.nema.org/PS3.19/ApplicationService-20100825"/>'
MALFORMED = {
    "empty": ("", "Client"),
    "cut off": (envelope(CALL)[:-9], "not well-formed"),
    "no envelope": (CALL, "not a SOAP 1.1 envelope"),
    "SOAP 1.2": ('<Envelope xmlns="http://www.w3.org/2003/05/soap-envelope"/>', "VersionMismatch"),
    "no call": (envelope(""), "An empty body"),
    "unknown method": (envelope("<Reboot/>"), "not a method"),
    "another version": (envelope(CALL.replace("20100825", "20990101")), "not a method"),
    "unknown state": (envelope("<SetState><state>ASLEEP</state></SetState>"), "must be one of"),
    "lastData": (envelope("<NotifyDataAvailable><lastData>soon</lastData></NotifyDataAvailable>"), "true or false"),
    "header": (envelope(CALL, '<s:Header><Security s:mustUnderstand="1"/></s:Header>'), "MustUnderstand"),
    "entity": ('<!DOCTYPE a [<!ENTITY e "EXIT">]>' + envelope("<SetState><state>&e;</state></SetState>"), "no DTD"),
    "outside DTD": ('<!DOCTYPE a SYSTEM "absent.dtd">' + envelope(CALL), "no DTD"),
    "encoding": ('<?xml version="1.0" encoding="morse"?>' + envelope(CALL), "not well-formed"),
    "too large": (envelope(CALL).ljust(16_000_001), "over the limit"),
}


@pytest.mark.parametrize(("message", "words"), MALFORMED.values(), ids=MALFORMED)
def test_a_malformed_call_gets_a_fault_and_changes_nothing(host, message, words):
    with pytest.raises(SoapFault, match=words):
        host.post(message.encode())
    assert host.get_state() == "IDLE"


def test_calls_as_other_toolkits_write_them(host):
    for data in (
        envelope(CALL).encode("utf-16"),
        iter([envelope("<getState/>").encode()]),
        envelope(CALL).ljust(16_000_000),
    ):
        assert host.post(data)[0].text == "IDLE"
