"""A cohort's slides overlap, and nothing else shows it."""

import contextlib
import signal
import threading

import pytest

from pathembed.model.options import ModelOptions
from pathembed.pathology.features.vector_log import VectorLog
from pathembed.pathology.features.writers import WRITERS
from pathembed.pathology.slides.cohort import Cohort
from pathembed.pathology.slides.look_ahead import embed_looking_ahead
from pathembed.pathology.slides.options import SlideOptions, StoreAccess
from pathembed.pathology.slides.outputs.output_folder import is_claimed
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.temporary_copies import Spool, forget_spools, keeping_spools, spooled
from pathembed.pathology.storage.zips import ZipPath
from tests.support.dicom import slide
from tests.support.file_server import FileServer
from tests.support.processes import PATHEMBED, eventually, running
from tests.support.slide_files import find, write_czi
from tests.support.slides import SECTION, assert_cut_from, read_h5, write_tiff

PIXELS = {"a": SECTION, "b": SECTION[::-1], "c": SECTION[:, ::-1]}


@pytest.fixture
def cohort(sampler, tmp_path):
    return Cohort({tmp_path / "out": ModelOptions(str(sampler), precision="float32")}, SlideOptions(), StoreAccess())


@pytest.fixture
def slides(tmp_path):
    return [each for name, pixels in PIXELS.items() for each in find(write_tiff(tmp_path / f"{name}.tif", pixels))]


def unwatched(_name):
    return lambda *report: None


def out_of(cohort):
    return next(iter(cohort.models))


def state(cohort, pattern):
    return list(out_of(cohort).glob(f".pathembed/{pattern}"))


def before_first_vectors(monkeypatch, action):
    append, calls = VectorLog.append, []

    def held_back(log, vectors):
        calls.append(log)
        if len(calls) == 1:
            action()
        append(log, vectors)

    monkeypatch.setattr(VectorLog, "append", held_back)


def test_the_next_slides_tissue_is_found_while_this_one_is_encoded_and_no_more(cohort, slides, monkeypatch):
    seen = []

    def look():
        (vectors,) = eventually(lambda: state(cohort, "b/*.vectors"))
        seen.extend([len(state(cohort, "b/*.npz")), vectors.stat().st_size, state(cohort, "c")])

    before_first_vectors(monkeypatch, look)
    assert [each.status for (each,) in embed_looking_ahead(cohort, slides, unwatched)] == ["done"] * 3
    assert seen == [1, 0, []]
    for name, pixels in PIXELS.items():
        assert_cut_from(pixels, *read_h5(out_of(cohort) / f"{name}.h5"))


def test_files_are_written_while_the_next_slide_is_encoded_and_reports_keep_their_order(cohort, slides, monkeypatch):
    write, events = WRITERS["h5"], []

    def write_late(features, scratch):
        if features.name == "a":
            eventually((out_of(cohort) / "b.png").exists)
            assert not state(cohort, "c")
        return write(features, scratch)

    def begin(name):
        events.append((name, "begin"))
        return lambda done, total, when: events.append((name, done == total, threading.current_thread()))

    monkeypatch.setitem(WRITERS, "h5", write_late)
    for (outcome,) in embed_looking_ahead(cohort, slides, begin):
        events.append((outcome.name, outcome.status))
    here = threading.current_thread()
    steps = [("begin",), (False, here), (True, here), ("done",)]
    assert list(dict.fromkeys(events)) == [(name, *step) for name in PIXELS for step in steps]


@pytest.mark.parametrize("broken", PIXELS)
def test_a_slide_fails_alone_wherever_it_is(cohort, slides, tmp_path, broken):
    write_tiff(tmp_path / f"{broken}.tif", mpp=None)
    for others in ("done", "skipped"):
        outcomes = [(each.name, each.status) for (each,) in embed_looking_ahead(cohort, slides, unwatched)]
        assert outcomes == [(name, "failed" if name == broken else others) for name in PIXELS]


def test_a_slide_that_needs_the_lock_of_the_one_before_waits_and_is_skipped(cohort, slides):
    assert [each.status for (each,) in embed_looking_ahead(cohort, slides[:1] * 2, unwatched)] == ["done", "skipped"]


def test_when_the_caller_stops_both_slides_let_go_and_neither_is_finished(cohort, slides, monkeypatch):
    has_stopped = threading.Event()

    def interrupt(*_report):
        eventually(lambda: state(cohort, "b/*.vectors"))
        raise KeyboardInterrupt

    before_first_vectors(monkeypatch, lambda: has_stopped.wait(120))
    with pytest.raises(KeyboardInterrupt):
        list(embed_looking_ahead(cohort, slides, lambda name: interrupt))
    has_stopped.set()
    eventually(lambda: not is_claimed(out_of(cohort), "a") and not is_claimed(out_of(cohort), "b"))
    assert not list(out_of(cohort).glob("*.h5"))
    assert [each.status for (each,) in embed_looking_ahead(cohort, slides, unwatched)] == ["done"] * 3


def test_the_end_of_one_slide_leaves_the_other_its_copies(tmp_path):
    archive, made = DiskPath(tmp_path / "slides.zip"), []
    places = [archive, ZipPath(archive, "a"), ZipPath(archive, "ab"), ZipPath(archive, "ab/0")]

    def read_all():
        made.clear()
        for place in places:
            spooled(place, 1, lambda place=place: made.append(place) or Spool([b"x"]))
        return made

    read_all()
    with keeping_spools([places[2]]):
        forget_spools()
        assert read_all() == [places[1]]
    forget_spools()
    assert read_all() == places
    forget_spools()


def test_ctrl_c_removes_the_copy_of_the_next_slide(model_flags, archive, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    out = tmp_path / "out"

    def stall_once_chosen(_request):
        if list(out.glob(".pathembed/*/*.vectors")):
            archive.stopping.wait(120)

    archive.intercept = stall_once_chosen
    with FileServer() as files, contextlib.ExitStack() as processes:
        files.files["b.czi"] = write_czi(tmp_path / "b.czi", (SECTION, {})).read_bytes()
        command = [PATHEMBED, "embed", archive.add(slide(SECTION)), f"{files.url}/lab/b.czi", "--out", out]
        started = processes.enter_context(running([*command, *model_flags], 0, {"TMPDIR": scratch}))
        eventually(lambda: list(out.glob(".pathembed/b/*.vectors")))
        assert list(scratch.glob("pathembed-slide-*/b.czi"))
        started.process.send_signal(signal.SIGINT)
        assert started.process.wait(60) == 130
    assert not list(scratch.glob("pathembed-slide-*"))
