"""Patches that other processes read are the same patches, and so are the errors."""

import itertools
import os
import signal
from dataclasses import replace

import numpy as np
import psutil
import pytest

from pathembed.model.options import ModelOptions
from pathembed.pathology.errors import ReaderProcessError, SlideError
from pathembed.pathology.reader_processes import pool
from pathembed.pathology.slides.cohort import Cohort
from pathembed.pathology.slides.grid import Cut
from pathembed.pathology.slides.options import SlideOptions, StoreAccess
from pathembed.pathology.slides.shared_reading import SharedReading, SlideAddress
from pathembed.serving.process.readers import reader_processes
from tests.support.client import Client, asking, expected, in_store, vectors_in
from tests.support.dicom import PLAIN_SRGB, TISSUE, as_jpeg, slide
from tests.support.processes import eventually, serve
from tests.support.slide_files import find, fingerprint, opened
from tests.support.slides import SECTION, assert_cut_from, read_h5, write_tiff

WIDE = np.tile(SECTION[:500], (1, 3, 1))
ORIGINS = [(x, y) for x in (400, 0, 37, 250) for y in (0, 200, 99)]


@pytest.fixture(scope="module")
def readers():
    processes = reader_processes(2)
    yield processes
    processes.close()


@pytest.fixture
def cohort(sampler, readers, tmp_path):
    options = SlideOptions(all_patches=True, overlap=184)
    return Cohort({tmp_path / "out": ModelOptions(str(sampler), precision="float32")}, options, StoreAccess(), readers)


@pytest.fixture(scope="module")
def served(model_flags):
    with serve(*model_flags, "--readers", 1) as server:
        yield server


def reading(readers, path, print_=None):
    """Far more patches than the sockets hold."""
    readers.start(has_gpu=False)
    address = SlideAddress(find(path)[0], StoreAccess(), print_ or fingerprint(path), 0)
    origins = np.array(list(itertools.product(range(0, 4000, 20), range(0, 200, 20))))
    with opened(path) as opened_slide:
        yield from SharedReading(address, readers).patches(opened_slide, Cut(0, opened_slide.size, 224, 224), origins)


@pytest.mark.parametrize("in_a_store", [False, True])
def test_a_slide_is_shared_among_the_readers_and_its_patches_keep_their_order(cohort, archive, tmp_path, in_a_store):
    (reference,) = find(archive.add(slide(WIDE)) if in_a_store else write_tiff(tmp_path / "a.tif", WIDE))
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(Cut, "patches")  # in this process
        (outcome,) = cohort.embed(reference)
    assert (outcome.status, outcome.patches) == ("done", 115 * 7)
    assert_cut_from(WIDE, *read_h5(tmp_path / f"out/{outcome.name}.h5"))


def test_a_damaged_tile_fails_the_slide_in_the_same_words(cohort, tmp_path):
    data = bytearray(write_tiff(tmp_path / "a.tif", WIDE).read_bytes())
    data[len(data) // 2 : len(data) // 2 + 300] = bytes(300)
    (tmp_path / "a.tif").write_bytes(data)
    (reference,), alone = find(tmp_path / "a.tif"), replace(cohort, readers=None)
    (there,), (here,) = cohort.embed(reference), alone.embed(reference)
    assert (there.status, there.note) == ("failed", here.note)


def test_a_slide_that_was_replaced_meanwhile_is_refused(readers, tmp_path):
    with pytest.raises(SlideError, match="changed while it was read"):
        next(reading(readers, write_tiff(tmp_path / "a.tif", WIDE), "of the earlier file"))


def test_a_reader_that_dies_fails_its_work_and_is_replaced(readers, tmp_path):
    next(patches := reading(readers, path := write_tiff(tmp_path / "a.tif", WIDE)))
    os.kill((child := readers._processes[0].child).pid, signal.SIGKILL)
    with pytest.raises(ReaderProcessError, match="lower --readers"):
        sum(1 for _ in patches)
    child.wait()
    assert sum(1 for _ in reading(readers, path)) == 2000
    assert [each.busy for each in readers._processes] == [0, 0]


@pytest.mark.parametrize(("has_gpu", "cores", "count"), [(False, 64, 0), (True, 4, 0), (True, 12, 3), (True, 96, 8)])
def test_by_default_only_a_gpu_with_many_cores_gets_readers(monkeypatch, has_gpu, cores, count):
    monkeypatch.setattr(pool.threads, "count", lambda: cores)
    monkeypatch.setattr(pool, "_Process", lambda *_: None)
    (processes := reader_processes(None)).start(has_gpu)
    assert len(processes) == count


def test_predict_reads_in_a_reader_with_the_callers_token(served, archive):
    archive.token, instance = "secret", slide()
    request, client = in_store(archive.add(instance), instance), Client(served.url)
    assert np.array_equal(client.pixels(request | {"bearer_token": "secret"}, ORIGINS), expected(TISSUE, ORIGINS))
    assert sum(each.path.endswith("/metadata") for each in archive.requests) == 2  # the reader's too
    assert served.metric("stage_seconds_count", stage="decode") > 0
    assert client.refusal(request, ORIGINS)[0] == "INVALID_CREDENTIALS_ERROR"


def test_resizing_and_colour_are_as_without_readers(served, client, archive):
    instance = slide(np.tile(TISSUE, (2, 2, 1)), as_jpeg, profile=PLAIN_SRGB)
    extensions = {
        "image_dimensions": {"width_px": 900, "height_px": 700},
        "transform_imaging_to_icc_profile": "ADOBERGB",
    }
    request = asking(in_store(archive.add(instance), instance), ORIGINS, **extensions)
    there, here = (vectors_in(each.reply(request)["predictions"][0]) for each in (Client(served.url), client))
    assert np.array_equal(there, here)


def test_a_readers_error_has_its_code_and_words(served, client, archive):
    request = in_store(archive.add(instance := slide(TISSUE, as_jpeg)), instance)
    archive.frames[instance.SOPInstanceUID] = [each[:700] for each in archive.frames[instance.SOPInstanceUID]]
    assert Client(served.url).refusal(request, ORIGINS)[0] == client.refusal(request, ORIGINS)[0] == "DICOM_ERROR"


def test_readers_end_with_a_worker_that_is_killed(served):
    (reader,) = [each for each in served.worker.children() if "-P" in each.cmdline()]
    served.worker.kill()
    eventually(lambda: not reader.is_running() or reader.status() == psutil.STATUS_ZOMBIE)
