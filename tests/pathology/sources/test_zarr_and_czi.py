"""OME-Zarr and CZI."""

import json
import shutil
import sys

import numpy as np
import pytest
import zarr

from pathembed import PathologyError
from tests.support.dicom import TISSUE
from tests.support.slide_files import OTHER, find, fingerprint, half, notes, planes, read, write_czi, write_zarr

LAYOUTS = {
    "0.4": {"version": 2},
    "0.4 with nested chunks": {"version": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    "0.5": {},
    "in shards": {"shards": (3, 256, 384)},
    "one chunk": {"chunks": (3, 2000, 2000)},
    "small chunks": {"chunks": (3, 50, 60)},
    "colour last": {"axes": "yxc", "chunks": (100, 200, 3)},
    "x before y": {"axes": "cxy"},
    "five axes": {"axes": "tczyx", "data": [planes(each)[None, :, None] for each in (TISSUE, half(TISSUE))]},
    "16 bits": {"pixels": TISSUE * np.uint16(257)},
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_zarr_gives_its_levels(tmp_path, name):
    path = write_zarr(tmp_path / "a.ome.zarr", **LAYOUTS[name])
    assert np.array_equal(read(path), TISSUE)
    assert np.abs(read(tmp_path, level=1).astype(int) - half(TISSUE)).max() <= (name == "16 bits")


def test_a_group_that_is_no_image_is_a_folder(tmp_path):
    for name in ("study.zarr", "table.zarr"):
        zarr.open_group(tmp_path / name).create_array("counts", data=np.ones((4, 4)))
    write_zarr(tmp_path / "study.zarr/a")
    assert [(each.name, "without OME" in each.problem) for each in find(tmp_path)] == [("a", False), ("table", True)]


@pytest.mark.parametrize("fill", [0, 255])
def test_absent_chunks_are_white_with_a_warning_and_in_one_colour_an_error(tmp_path, fill):
    path = write_zarr(tmp_path / "a.zarr", fill_value=fill)
    before = fingerprint(path)
    (path / "0/c/1/1/2").unlink()
    assert fingerprint(path) != before
    with pytest.raises(PathologyError, match=r"\(256, 128\) .* missing in one of its colours"):
        read(path)
    (path / "0/c/0/1/2").unlink(), (path / "0/c/2/1/2").unlink()
    assert (read(path)[128:256, 256:384] == 255).all()
    assert "absent or empty" in notes(path)


def changed(path, **members):
    (path / "0/.zarray").write_text(json.dumps(json.loads((path / "0/.zarray").read_text()) | members))


SPOILED = {
    "a short chunk": (lambda path: (path / "0/1.1.1").write_bytes(b"\2\1"), r"chunk at \(128, 128\)"),
    "a lost level": (lambda path: shutil.rmtree(path / "1"), "level .* is missing"),
    "a pickle": (lambda path: changed(path, filters=[{"id": "pickle"}]), "compressed with pickle"),
    "terapixels": (lambda path: changed(path, shape=[3, 10**7, 10**7]), "claims 10,000,000"),
    "no axes": (lambda path: (path / ".zattrs").write_text("{}"), "without OME's metadata"),
    "a path outside": (
        lambda path: (path / ".zattrs").write_text('{"multiscales": [{"datasets": [{"path": "../b"}]}]}'),
        "leads out",
    ),
}


@pytest.mark.parametrize("name", SPOILED)
def test_a_bad_zarr_is_refused_with_the_cause(embed, tmp_path, name):
    spoil, cause = SPOILED[name]
    spoil(path := write_zarr(tmp_path / "a.zarr", version=2))
    with pytest.raises(PathologyError, match=cause):
        embed(path)


@pytest.mark.parametrize("compression", [None, "zstd1:"])
@pytest.mark.parametrize("depth", [np.uint8(1), np.uint16(257)])
def test_a_czi_mosaic_is_stitched_and_its_gaps_are_white(tmp_path, compression, depth):
    blocks = (TISSUE * depth, {"location": (-50, -70)}), (OTHER * depth, {"location": (600, 300)})
    truth = np.full((770, 1250, 3), 255, np.uint8)
    truth[:520, :700], truth[370:, 650:] = TISSUE, OTHER
    assert np.array_equal(read(write_czi(tmp_path / "a.czi", *blocks, compression=compression)), truth)


def test_a_czi_that_is_cut_off_is_refused(tmp_path):
    (path := write_czi(tmp_path / "a.czi")).write_bytes(path.read_bytes()[:500_000])
    assert "cut off" in find(path)[0].problem


def test_a_czi_block_with_a_wrong_size_is_refused_before_the_library_meets_it(tmp_path):
    data = bytearray((path := write_czi(tmp_path / "a.czi")).read_bytes())
    data[data.index(b"ZISRAWSUBBLOCK") + 47] = 0x7F
    path.write_bytes(data)
    with pytest.raises(PathologyError, match="does not match its directory"):
        read(path)


def test_without_its_extra_a_czi_goes_to_openslide_whose_refusal_names_the_extra(tmp_path, monkeypatch):
    path = write_czi(tmp_path / "a.czi")
    monkeypatch.setitem(sys.modules, "pylibCZIrw", None)
    with pytest.raises(PathologyError, match=r"OpenSlide cannot open .*make czi"):
        read(path)
