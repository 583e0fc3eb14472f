"""Peers that fall silent or are slow, and several jobs at one storage port."""

import socket
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pynetdicom.sop_class import MicroscopyBulkSimpleAnnotationsStorage

from pathembed.dicom_io.dimse.client import SILENCE, Dimse, Peer
from pathembed.dicom_io.dimse.receiver import Spool, StoragePort
from pathembed.dicom_io.files import read_instance
from pathembed.net.cancellation import CancelledError
from pathembed.net.errors import StoreTimeoutError
from tests.support.dicom import slide, write
from tests.support.pacs import ScriptedPacs, relay
from tests.support.processes import eventually, free_port
from tests.support.slides import SECTION


def spool_for(instance, folder):
    spool = Spool(folder, instance.SeriesInstanceUID, 10**9)
    spool.expected = instance.SOPInstanceUID
    return spool


def perform(operation, dimse, instance, folder):
    if operation == "C-FIND":
        return dimse.find("STUDY", {"StudyInstanceUID": ""})
    if operation == "C-STORE":
        return dimse.store(
            write(folder / "result.dcm", slide(SECTION, SOPClassUID=MicroscopyBulkSimpleAnnotationsStorage))
        )
    retrieve = dimse.get if operation == "C-GET" else dimse.move
    return retrieve({"SOPInstanceUID": instance.SOPInstanceUID}, spool_for(instance, folder))


@pytest.mark.parametrize("operation", SILENCE)
def test_silence_ends_by_the_timeout_or_by_cancelling(operation, tmp_path, monkeypatch):
    monkeypatch.setitem(SILENCE, operation, 0.02)
    with ThreadPoolExecutor(1) as pool, ScriptedPacs(level := slide(), operation, operation == "C-MOVE") as pacs:
        peer = Peer("PACS", "127.0.0.1", pacs.port)
        with pytest.raises(StoreTimeoutError, match=f"silent for 1 s during {operation}"):
            perform(operation, Dimse("US", peer, 50), level, tmp_path)
        pacs.fell_silent.clear()
        waiting = pool.submit(perform, operation, patient := Dimse("US", peer, 80_000), level, tmp_path)
        assert pacs.fell_silent.wait(60)
        patient.cancellation.cancel()
        assert isinstance(waiting.exception(60), CancelledError)


@pytest.mark.parametrize("operation", ["C-GET", "C-STORE"])
def test_a_transfer_that_moves_may_outlast_the_timeout(operation, tmp_path, monkeypatch):
    monkeypatch.setitem(SILENCE, operation, 0.03)  # 1.5 s, of the 4 that the instance takes
    with ScriptedPacs(level := slide(SECTION)) as pacs, relay(pacs.port, lambda *_: time.sleep(0.02)) as port:
        perform(operation, Dimse("US", Peer("PACS", "127.0.0.1", port), 50), level, tmp_path)
    assert pacs.stored or spool_for(level, tmp_path).path(level.SOPInstanceUID).exists()


def test_a_c_get_leaves_no_copy_of_the_instance_among_the_temporary_files(tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    with ScriptedPacs(level := slide()) as pacs:
        perform("C-GET", Dimse("US", Peer("PACS", "127.0.0.1", pacs.port), 50), level, tmp_path / "spool")
    assert len(list((tmp_path / "spool").iterdir())) == 1
    assert list(temporary.iterdir()) == []


def test_silence_in_the_middle_of_an_instance_ends_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setitem(SILENCE, "C-GET", 0.02)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    over = threading.Event()
    with (
        ScriptedPacs(level := slide()) as pacs,
        relay(pacs.port, lambda _, total: total > 500_000 and over.wait(60)) as port,
    ):
        with pytest.raises(StoreTimeoutError):
            perform("C-GET", Dimse("US", Peer("PACS", "127.0.0.1", port), 50), level, tmp_path)
        over.set()
        eventually(lambda: not list(tmp_path.iterdir()), 30)


def test_moves_for_several_jobs_each_reach_their_own_spool(tmp_path):
    port = StoragePort("US", "127.0.0.1", number := free_port(), 60, 4)
    levels, everyone = [slide(), slide(SECTION)], threading.Barrier(4)

    def move(index):
        pacs = archives[index % 2]
        with port.delivering_to(spool := spool_for(pacs.instance, tmp_path / str(index))):
            everyone.wait(60)
            Dimse("US", Peer("PACS", "127.0.0.1", pacs.port), 60).move({"SOPInstanceUID": spool.expected}, spool)
        return [read_instance(each).uid for each in (tmp_path / str(index)).iterdir()]

    with ScriptedPacs(levels[0], move_to=number) as first, ScriptedPacs(levels[1], move_to=number) as second:
        archives = first, second
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(move, range(4))) == [[each.SOPInstanceUID] for each in levels] * 2


def test_the_storage_port_drops_a_sender_that_stops_in_the_middle_of_a_pdu():
    StoragePort("US", "127.0.0.1", port := free_port(), 0.2, 1)
    with socket.create_connection(("127.0.0.1", port), timeout=20) as sender:
        sender.sendall(b"\1\0\0\0\1\0half")
        eventually(lambda: not sender.recv(100))
