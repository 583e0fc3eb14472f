import shutil
import tempfile

import numpy as np
import psutil
import pytest

from pathembed.model.scratch_arrays import LARGE_BYTES, Scratch, releasing_pages

VALUES = np.arange(LARGE_BYTES // 2, dtype=np.float32).reshape(-1, 64)


@pytest.fixture(autouse=True)
def own_tmpdir(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def mappings_in(folder):
    return [each for each in psutil.Process().memory_maps(grouped=False) if each.path.startswith(str(folder))]


def test_arrays_outlive_their_scratch_and_leave_nothing(tmp_path):
    given = [VALUES, VALUES.T, VALUES[1:] + 1, VALUES[:3], VALUES[:0], VALUES + 2]
    with Scratch() as scratch:
        kept = list(map(scratch.keep, given))
    del scratch
    assert all(map(np.array_equal, kept, given, strict=True))
    assert mappings_in(tmp_path)
    assert not list(tmp_path.iterdir())
    del kept
    assert not mappings_in(tmp_path)


def test_what_is_in_a_file_is_not_copied_again():
    with Scratch() as first, Scratch() as second:
        kept = first.keep(VALUES)
        again = second.keep(kept[5:])
    assert np.shares_memory(again, kept)
    assert np.array_equal(again, VALUES[5:])


def test_released_pages_leave_the_process_and_keep_their_values(tmp_path):
    with releasing_pages(), Scratch() as scratch:
        kept, small = scratch.keep(VALUES), scratch.keep(VALUES[:3])
        assert np.array_equal(kept, VALUES)
    assert [each.rss for each in mappings_in(tmp_path)] == [0]
    assert np.array_equal(kept, VALUES)
    assert np.array_equal(small, VALUES[:3])


@pytest.mark.parametrize("fault", ["full", "missing"])
def test_without_a_disk_they_stay_in_memory(tmp_path, monkeypatch, caplog, fault):
    caplog.set_level("INFO", "pathembed")
    if fault == "full":
        full = shutil.disk_usage(tmp_path)._replace(free=0)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    else:
        tmp_path.rmdir()
    with releasing_pages(), Scratch() as scratch:
        kept = scratch.keep(VALUES)
    assert np.array_equal(kept, VALUES)
    assert not mappings_in(tmp_path)
    assert "TMPDIR" in caplog.text
