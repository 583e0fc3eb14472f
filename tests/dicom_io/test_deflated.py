"""Deflated files: honest ones are read in little memory, and those that inflate to gigabytes are refused."""

import random
import tracemalloc

import numpy as np
import pytest
from pydicom import uid

from pathembed import PathologyError, embed_slide
from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.files import FileSeries, read_directory
from pathembed.dicom_io.header import read_native_pixels, read_streamed_header
from tests.fuzz.rounds import bounded_memory
from tests.support.deflated import BOMBS, ITEM, PADDING, black, deflated, element
from tests.support.dicom import TISSUE, file_bytes, frames_of, slide, sparse
from tests.support.file_server import FileServer
from tests.support.processes import pathembed
from tests.support.slide_files import find, read, write_zip


@pytest.fixture
def peak_bytes():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "slide.dcm"


def frames(path, indices):
    series = FileSeries([path])
    return [each.data for each in series.frames(series.instances[0], indices)]


@pytest.mark.parametrize("name", BOMBS)
def test_a_file_that_inflates_too_far_is_refused_in_little_memory(path, name):
    path.write_bytes(BOMBS[name]())
    with bounded_memory(), pytest.raises(DicomError, match=r"slide\.dcm is deflated, and .*inflate"):
        frames(path, [0])


def test_frames_come_in_any_order(path):
    level = slide(np.tile(TISSUE, (3, 3, 1)))
    path.write_bytes(deflated(level, element(PADDING, 5_000_000), 5_000_000))
    truth = frames_of(level)
    for indices in (range(len(truth)), range(len(truth))[::-7], random.Random(0).choices(range(len(truth)), k=30)):
        assert frames(path, indices) == [truth[index] for index in indices]


def test_hundreds_of_megabytes_are_read_in_little_memory(path, peak_bytes):
    path.write_bytes(black(60, 60))
    assert frames(path, [3599, 0, 1800]) == [bytes(96_000)] * 3
    assert peak_bytes() < 30e6


def test_the_positions_of_sparse_frames_are_read(path):
    path.write_bytes(deflated(sparse(slide(), range(16)[::-1])))
    assert np.array_equal(read(path), TISSUE)


def test_pixels_that_spell_an_item_are_pixels(path):
    level = slide()
    level.PixelData = (ITEM + bytes(4)) * (len(level.PixelData) // 8)
    path.write_bytes(deflated(level))
    assert frames(path, [1]) == frames_of(level)[1:2]


def test_a_file_that_is_cut_off_is_refused(path):
    path.write_bytes(deflated(slide())[:-1000])
    with pytest.raises(DicomError, match="cut off"):
        frames(path, [0])


def test_every_way_to_a_file_names_the_cause(path, tmp_path, sampler):
    path.write_bytes(data := BOMBS["pixels"]())
    with FileServer() as server:
        server.files["slide.dcm"] = data
        for source in (path, write_zip(tmp_path / "a.zip", {"slide.dcm": data}), f"{server.url}/slide.dcm"):
            assert "inflates to over" in find(source)[0].problem
    assert "inflates to over" in pathembed("check", path).stderr
    with pytest.raises(PathologyError, match="inflates to over"):
        embed_slide(path, model=sampler, precision="float32")
    with pytest.raises(DicomError, match="inflates to over"):
        read_directory(path)


@pytest.mark.parametrize("name", ["pixels", "a value under the limit of the whole", "empty items"])
def test_a_stores_copy_is_refused(name):
    data = BOMBS[name]()
    with pytest.raises(DicomError, match="inflates to over"):
        read_streamed_header(data[start : start + 999] for start in range(0, len(data), 999))
    with pytest.raises(DicomError, match="inflates to over"):
        read_native_pixels(data, 10**6)


@pytest.mark.parametrize(
    "syntax", [uid.DeflatedExplicitVRLittleEndian, uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]
)
def test_a_stores_copy_is_read(syntax):
    data = file_bytes(level := slide(syntax=syntax))
    header = read_streamed_header([data])
    assert (header.SOPInstanceUID, header.file_meta.TransferSyntaxUID) == (level.SOPInstanceUID, syntax)
    assert read_native_pixels(data, 10**7) == level.PixelData
