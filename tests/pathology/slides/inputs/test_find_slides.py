"""From what a user names to a list of slides."""

from pathlib import Path

import openpyxl
import pytest
from pydicom import uid

from tests.support.dicom import TISSUE, file_bytes, slide, write
from tests.support.slide_files import find
from tests.support.slides import pyramid, write_tiff


def test_a_folder_of_mixed_files(tmp_path):
    first, second = pyramid(TISSUE), pyramid(TISSUE)
    for number, instance in enumerate([*first, *second, slide(SOPClassUID=uid.CTImageStorage)]):
        write(tmp_path / "export" / f"{number}.bin", instance)
    for number, instance in enumerate(pyramid(TISSUE)):
        write(tmp_path / "case 7" / f"level-{number}.dcm", instance)
    write_tiff(tmp_path / "a.SVS", TISSUE)
    for name in ("b.mrxs", "b/Slidedat.ini", "b/thumbnail.jpg", "notes.txt", "._a.SVS", "@eaDir/THUMB.jpg"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "loop").symlink_to(tmp_path)
    found = {each.name: len(each.files) for each in find(tmp_path)}
    assert found == {"a": 1, "b": 2, "case 7": 2, first[0].SeriesInstanceUID: 2, second[0].SeriesInstanceUID: 2}


def test_slides_with_one_name_are_told_apart_whatever_their_order(tmp_path):
    paths = [write(tmp_path / name, slide()) for name in ("x/a.dcm", "y/A.dcm")]
    names = {each.location: each.name for each in find(*paths, paths[0])}
    assert len({name.lower() for name in names.values()}) == len(names) == 2
    assert names == {each.location: each.name for each in find(*paths[::-1])}


def test_bad_inputs_are_kept_as_failures(tmp_path):
    (tmp_path / "empty").mkdir()
    write(tmp_path / "set" / "small.dcm", slide())
    (tmp_path / "set" / "large").write_bytes(file_bytes(slide())[:500])
    (tmp_path / "set" / "linked.svs").symlink_to("/unmounted/a.svs")
    instance = "https://user:secret@127.0.0.1/studies/1/series/2/instances/3"
    found = find(tmp_path / "absent.svs", tmp_path / "empty", tmp_path / "set", instance, "ftp://user:secret@host/a")
    problems = " ".join(each.problem for each in found)
    for hint in ("does not exist", "There is no slide", "large", "does not end with a series", "is not gs://"):
        assert hint in problems
    assert "is a link to /unmounted/a.svs" in problems
    assert "secret" not in repr(found)


def test_a_study_gives_its_microscopy_series_with_a_token_from_a_file(archive, tmp_path):
    first = slide()
    others = [slide(StudyInstanceUID=first.StudyInstanceUID, **tags) for tags in ({}, {"Modality": "CT"})]
    study, archive.token = archive.add(first, *others).partition("/series")[0], "abc"
    (tmp_path / "token").write_text("abc\r\n", "utf-16")
    assert {each.name for each in find(study, token_file=tmp_path / "token")} == {
        each.SeriesInstanceUID for each in (first, others[0])
    }
    assert "needs credentials" in find(study)[0].problem


MANIFESTS = {
    "plain": ("slide,mpp,mask\nGröße 1.svs,0.25,m.png\nsub/b.svs,,\n", "utf-8"),
    "excel": ("Slide,MPP,Mask\r\nGröße 1.svs,0.25,m.png\r\nsub\\b.svs,,\r\n,,\r\n", "utf-8-sig"),
    "german excel": ("sep=;\r\nSlide;MPP (µm);Mask\r\nGröße 1.svs;0,25;m.png\r\nsub/b.svs;;\r\n", "cp1252"),
    "unicode text": ("mask\tpath\tslide_mpp\r\nm.png\tGröße 1.svs\t0.25 µm\r\n\tsub/b.svs\tNA\r\n", "utf-16"),
    "with a title": ('Cohort 3,,,\n\nslide,case,wsi,mpp,mask\n1,x, "Größe 1.svs",.25,m.png\n2,y,sub/b.svs\n', "utf-8"),
    "from a mac": ("slide,mpp,mask\rGro\u0308ße 1.svs,2.5E-1,m.png\rsub/b.svs,,", "utf-8"),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in ("Größe 1.svs", "sub/b.svs"):
        write_tiff(tmp_path / name, TISSUE)
    return tmp_path


def assert_listed(manifest):
    found = [(Path(each.location), each.slide_mpp, each.mask) for each in find(manifest)]
    folder = manifest.parent
    assert found == [(folder / "Größe 1.svs", 0.25, folder / "m.png"), (folder / "sub/b.svs", None, None)]


@pytest.mark.parametrize("name", MANIFESTS)
def test_a_manifest_as_it_is_really_saved(folder, name):
    text, encoding = MANIFESTS[name]
    (folder / "list.csv").write_bytes(text.encode(encoding))
    assert_listed(folder / "list.csv")


def test_a_workbook(folder):
    book = openpyxl.Workbook()
    for row in (["Slide", "MPP", "Mask"], ["Größe 1.svs", 0.25, "m.png"], ["sub/b.svs"]):
        book.active.append(row)
    book.save(folder / "list.xlsx")
    assert_listed(folder / "list.xlsx")


def test_slides_with_odd_suffixes_are_not_passed_over(tmp_path):
    write_tiff(tmp_path / "plain", TISSUE)
    (tmp_path / "olympus.vsi").touch()
    assert [each.name for each in find(tmp_path, "~nobody-here.svs")] == ["~nobody-here", "olympus", "plain"]


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("a.vsi", "bfconvert"),
        ("a.isyntax", "isyntax2raw"),
        ("a.kfb", "maker"),
        ("a.svs.gz", "unpack"),
    ],
)
def test_a_format_that_we_cannot_read_is_reported_with_a_way_to_convert_it(tmp_path, name, advice):
    (tmp_path / name).write_bytes(b"II*\0" if name == "a.vsi" else b"intact")
    (tmp_path / "labels.csv.gz").write_bytes(b"no slide")
    (found,) = find(tmp_path)
    assert advice in found.problem
    assert "damaged" not in found.problem


def test_an_archive_that_cannot_be_searched_gets_a_warning_and_fails_no_run(tmp_path, caplog):
    write_tiff(tmp_path / "a.tif", TISSUE), (tmp_path / "more.tar.gz").write_bytes(b"intact")
    assert [each.name for each in find(tmp_path)] == ["a"]
    assert "more.tar.gz was not searched" in caplog.text
    assert "unpack" in find(tmp_path / "more.tar.gz")[0].problem


def test_a_listed_folder_is_not_taken_for_a_heading(folder):
    (folder / "slides").mkdir()
    (folder / "slides/c.svs").touch()
    (folder / "list.txt").write_text("sub\nslides\n")
    assert {each.name for each in find(folder / "list.txt")} == {"b", "c"}


def test_a_bare_list_of_paths(folder):
    (folder / "list.txt").write_text("sub/b.svs\n\n")
    assert [each.name for each in find(folder / "list.txt")] == ["b"]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("slide,mpp\nsub/b.svs,20x", "Row 2 of list.csv has the scale '20x'"),
        ("slide,mpp\nsub/b.svs,1,5", "more cells than headings"),
        ("slide,mpp\n,0.5", "names no slide"),
        ("sub/b.svs,0.25", "none is headed"),
        ("slide,tissue_mask\nsub/b.svs,m.png", "Head it mask"),
        ("slide,mpp\n", "lists no slides"),
    ],
)
def test_a_manifest_that_is_ambiguous_says_where(folder, text, problem):
    (folder / "list.csv").write_text(text)
    assert problem in find(folder / "list.csv")[0].problem
