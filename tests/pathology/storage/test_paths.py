"""Slides in buckets, on web servers, in zips and on discs."""

import os
import pickle
import zipfile

import numpy as np
import pytest
from pydicom.fileset import FileSet
from werkzeug import Response

from pathembed import PathologyError
from pathembed.dicom_io.errors import DicomError
from pathembed.net.errors import NetError
from pathembed.pathology.source import Window
from tests.support.dicom import TISSUE, file_bytes, slide, write
from tests.support.file_server import FileServer
from tests.support.slide_files import (
    OTHER,
    files_in,
    find,
    fingerprint,
    opened,
    read,
    whole,
    write_czi,
    write_pages,
    write_scn,
    write_zarr,
    write_zip,
)
from tests.support.slides import assert_cut_from, pyramid

LARGE = np.tile(TISSUE, (4, 4, 1))


@pytest.fixture
def store(monkeypatch, tmp_path):
    with FileServer() as running:
        variables = {"STORAGE_EMULATOR_HOST": running.url, "AWS_ENDPOINT_URL": running.url}
        variables |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b"}
        variables |= dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), str(tmp_path / "absent"))
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        running.roots = {"gs": "gs://lab", "s3": "s3://lab", "http": running.url}
        yield running


@pytest.fixture
def cohort(tmp_path):
    (folder := tmp_path / "cohort").mkdir()
    (
        write_pages(folder / "a é+1.tif", TISSUE),
        write_zarr(folder / "b.zarr", chunks=(3, 400, 400)),
        write_czi(folder / "c.czi"),
    )
    write_scn(folder / "d.scn", {(0, 0): TISSUE}), write_zip(folder / "e.zip", {"x/1": file_bytes(slide())})
    levels = {f"cohort/f/{number}": file_bytes(each) for number, each in enumerate(pyramid(TISSUE))}
    return files_in(folder, "cohort/") | levels | {"cohort/": b"", "cohort/notes.md": b"20x", "cohort-2/g.svs": b""}


@pytest.mark.parametrize("scheme", ["gs", "s3"])
@pytest.mark.parametrize("slash", ["", "/"])
def test_a_prefix_is_a_folder(store, cohort, scheme, slash):
    store.files = cohort
    found = pickle.loads(pickle.dumps(find(f"{scheme}://lab/cohort{slash}")))
    assert [each.name for each in found] == ["a é+1", "b", "c", "d", "e", "f"]
    for reference in found:
        assert np.array_equal(read(reference)[:520, :700], TISSUE)
    assert np.array_equal(read(f"{scheme}://lab/cohort/f{slash}"), TISSUE)
    assert "does not exist" in find(f"{scheme}://lab/coh{slash}")[0].problem


@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize("name", ["a%20%C3%A9%2B1.tif", "b.zarr/", "c.czi", "d.scn", "e.zip"])
def test_a_file_on_a_web_server(embed, store, cohort, name, has_ranges):
    store.files, store.has_ranges = cohort, has_ranges
    result = embed(f"{store.url}/cohort/{name}?X-Amz-Signature=secret", all_patches=True)
    on_tissue = (result.coords + 224 <= (700, 520)).all(axis=1)
    assert_cut_from(TISSUE, result.features[on_tissue], result.coords[on_tissue])


@pytest.mark.parametrize("scheme", ["gs", "s3", "http"])
@pytest.mark.parametrize("kind", ["tiff", "dicom", "zip"])
def test_a_tiled_file_is_read_by_ranges(store, tmp_path, scheme, kind):
    data = write_pages(tmp_path / "a", (LARGE, {"compression": None})).read_bytes()
    data = {"dicom": file_bytes(slide(LARGE)), "zip": write_zip(tmp_path / "b", {"a": data}, 0).read_bytes()}.get(
        kind, data
    )
    store.files = {f"a.{kind}": data}
    fingerprint(address := f"{store.roots[scheme]}/a.{kind}")
    with opened(address) as opening:
        (patch,) = opening.levels[0].source.read([Window(1400, 1040, 224, 224)])
    assert np.array_equal(patch, TISSUE[:224, :224])
    assert store.sent < len(data) / 8


@pytest.mark.parametrize("scheme", ["gs", "s3", "http"])
def test_a_file_that_changes_is_another_slide_and_never_a_mixture(store, tmp_path, scheme):
    first, second = (
        write_pages(tmp_path / "a", (each, {"compression": None})).read_bytes() for each in (LARGE, ~LARGE)
    )
    store.files, address = {"a.tif": first}, f"{store.roots[scheme]}/a.tif"
    before = fingerprint(address)
    with opened(address) as opening, pytest.raises((PathologyError, NetError), match="changed while it was read"):
        store.files = {"a.tif": second}
        list(opening.levels[0].source.read([Window(1400, 1040, 224, 224)]))
    assert fingerprint(address) != before


def test_a_file_that_is_downloaded_again_must_be_the_same(store, tmp_path):
    first, second = (
        write_pages(tmp_path / "a", (each, {"compression": None})).read_bytes() for each in (TISSUE, ~TISSUE)
    )
    store.files, store.has_ranges = {"a.tif": first}, False
    (reference,) = find(f"{store.url}/a.tif")
    assert np.array_equal(read(reference), TISSUE)
    store.files = {"a.tif": second}
    with pytest.raises(PathologyError, match="changed while it was read"):
        read(reference)


ON_DISK = {
    "a.tif": lambda path, pixels: write_pages(path, (pixels, {"compression": None})),
    "a.dcm": lambda path, pixels: write(path, slide(pixels)),
    "a.zip": lambda path, pixels: write_zip(path, {"a.dcm": file_bytes(slide(pixels))}, zipfile.ZIP_STORED),
}


@pytest.mark.parametrize("name", ON_DISK)
def test_a_file_on_disk_that_is_replaced_is_never_a_mixture(tmp_path, name):
    ON_DISK[name](path := tmp_path / name, LARGE)
    os.utime(path, (0, 0))  # file systems keep coarse times
    with opened(path) as opening, pytest.raises((PathologyError, DicomError), match="changed while it was read"):
        ON_DISK[name](path, ~LARGE)
        whole(opening)
    assert np.array_equal(read(path), ~LARGE)


@pytest.mark.parametrize("scheme", ["gs", "s3", "http"])
def test_a_store_that_asks_for_a_long_pause_is_not_asked_again(store, scheme):
    store.refusal = Response(status=503, headers={"Retry-After": "600"})
    assert "a.tif" in find(f"{store.roots[scheme]}/a.tif")[0].problem
    assert len(store.requests) == 1


@pytest.mark.parametrize("scheme", ["gs", "s3"])
def test_a_bucket_that_bills_its_readers_needs_the_flag(embed, store, tmp_path, monkeypatch, scheme):
    store.files, store.bills_readers = {"x/a.tif": write_pages(tmp_path / "a", TISSUE).read_bytes()}, True
    monkeypatch.setenv("GOOGLE_CLOUD_PROJECT", "payer")
    assert "--requester-pays" in find(f"{scheme}://lab/x/")[0].problem
    result = embed(f"{scheme}://lab/x/", requester_pays=True)
    assert_cut_from(TISSUE, result.features, result.coords)


def test_s3_without_credentials_is_asked_unsigned(store, tmp_path, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID"), monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    store.files = {"a.tif": write_pages(tmp_path / "a", TISSUE).read_bytes()}
    assert np.array_equal(read("s3://lab/a.tif"), TISSUE)
    assert not any("Authorization" in each.headers for each in store.requests)


def test_a_links_secrets_are_not_shown_and_the_stores_token_is_not_sent(store, tmp_path):
    store.files = {"studies/a.tif": write_pages(tmp_path / "a", TISSUE).read_bytes()}
    link = f"{store.url}/studies/a.tif"
    same, again, other = (
        find(f"{link}?{query}", token="abc")[0] for query in ("slide=1&sig=secret", "slide=1&sig=new", "slide=2")
    )
    assert same.identity == again.identity != other.identity
    assert "secret" not in repr(same) + same.location
    assert not any("Authorization" in each.headers for each in store.requests)


@pytest.mark.parametrize("name", ["download", "a.tif"])
def test_links_that_differ_only_in_a_token_are_two_slides(store, tmp_path, name):
    store.files = {name: write_pages(tmp_path / "a", TISSUE).read_bytes()}
    assert len({each.name for each in find(*(f"{store.url}/{name}?token={n}" for n in "12"))}) == 2


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_zip_is_a_folder(tmp_path, method):
    members = {f"DICOM\\{n}": file_bytes(each) for n, each in enumerate(pyramid(TISSUE))} | {"__MACOSX/._0": b"x"}
    (tmp_path / "in").mkdir(), write_zip(tmp_path / "in/case.zip", members, method)
    assert [each.name for each in find(tmp_path / "in")] == ["case"]
    assert np.array_equal(read(tmp_path / "in"), TISSUE)
    assert np.array_equal(
        read(write_zip(tmp_path / "b.zip", files_in(write_zarr(tmp_path / "b", OTHER)), method)), OTHER
    )


def bomb(path):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("a.dcm", "w") as file,
    ):
        for _ in range(51):
            file.write(bytes(10_000_000))


def spoiled(path):
    data = bytearray(write_zip(path, {"a.dcm": file_bytes(slide())}).read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


BAD_ZIPS = {
    "inflates": (bomb, "inflates from"),
    "leads out": (lambda path: write_zip(path, {"../a.dcm": file_bytes(slide())}), "leads out of the zip"),
    "cut off": (lambda path: path.write_bytes(write_zip(path, {"a": b"a"}).read_bytes()[:40]), "cut off"),
    "a flipped bit": (spoiled, "cannot be unpacked"),
    "another method": (lambda path: write_zip(path, {"a.dcm": b"a"}, zipfile.ZIP_BZIP2), "Unpack the zip"),
    "nested": (lambda path: write_zip(path, {"b.zip": write_zip(path, {"a": b"a"}).read_bytes()}), "within a zip"),
}


@pytest.mark.parametrize("name", BAD_ZIPS)
def test_a_bad_zip_fails_alone(tmp_path, name):
    build, cause = BAD_ZIPS[name]
    build(tmp_path / "a.zip"), write_pages(tmp_path / "good.tif", TISSUE)
    bad, good = find(tmp_path)
    with pytest.raises((PathologyError, DicomError), match=cause):
        read(bad)
    assert np.array_equal(read(good), TISSUE)


def test_a_zip_beside_what_was_unpacked_from_it_changes_nothing(tmp_path):
    path = write(tmp_path / "case/1.dcm", slide())
    before = find(tmp_path)
    write_zip(tmp_path / "case.zip", {"1.dcm": path.read_bytes()})
    assert find(tmp_path) == before


def test_a_dicomdir_leads_to_its_files_in_either_case(tmp_path):
    disc = FileSet()
    disc.add(slide(StudyDate="20260101", StudyTime="1200", StudyID="1", SeriesNumber=1, AccessionNumber=""))
    disc.write(tmp_path)
    disc._stage["t"].cleanup()  # pydicom leaves it to the garbage collector, with a warning
    assert find(tmp_path / "DICOMDIR") == find(tmp_path)
    for path in sorted(tmp_path.glob("PT*/**/*"), reverse=True) + list(tmp_path.glob("PT*")):
        path.rename(path.with_name(path.name.lower()))
    assert np.array_equal(read(tmp_path / "DICOMDIR"), TISSUE)
    next(tmp_path.rglob("im*")).unlink()
    assert "which is missing" in find(tmp_path / "DICOMDIR")[0].problem


def test_a_fingerprint_covers_the_folder_beside_a_file(tmp_path):
    (tmp_path / "a").mkdir()
    for name in ("a.mrxs", "a/Slidedat.ini", "a/Data0000.dat"):
        (tmp_path / name).write_bytes(b"1")
    before = fingerprint(tmp_path)
    (tmp_path / "a/Data0000.dat").write_bytes(b"2")
    assert fingerprint(tmp_path) != before
