"""Other tools' lists of slides, in the code pages, sheets and locales that they come in."""

import os
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

from pathembed.pathology.storage.disk import DiskPath
from tests.support.dicom import TISSUE, slide, write
from tests.support.slide_files import find
from tests.support.slides import write_tiff

C_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
FIRST_ID, SECOND_ID = (f"0000000{each}-aaaa-bbbb-cccc-000000000000" for each in (1, 2))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def slides(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_tiff(path, TISSUE[:16, :16])


def listed(text, *inputs, encoding="utf-8", at="list.csv"):
    Path(at).parent.mkdir(exist_ok=True)
    Path(at).write_bytes(text.encode(encoding, "surrogateescape"))
    return find(at, *inputs)


def places(references):
    return [each.problem or os.path.relpath(each.location) for each in references]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    book.save("list.xlsx")
    return find("list.xlsx")


def test_slide2vecs_manifests():
    slides("a.tif", "b.tif")
    found = listed("sample_id,image_path,mask_path,spacing_at_level_0\n0007,a.tif,m.tif,\nx,b.tif,,0.5")
    assert [(each.name, each.mask, each.slide_mpp) for each in found] == [
        ("0007", Path("m.tif").absolute(), None),
        ("x", None, 0.5),
    ]
    assert [each.name for each in listed("wsi_path,mask_path\na.tif,")] == ["a"]
    assert [each.name for each in listed("sample_id,path\nx,a.tif")] == ["a"]


@pytest.mark.parametrize(
    ("rows", "taken"),
    [
        ("a.tif,1,tbp\nb.tif,0,tbp", ["a.tif"]),
        ("a.tif,0,processed\nb.tif,1.0,processed", ["b.tif"]),
        ("a.tif,0,processed\nb.tif,0,already_exist", ["a.tif", "b.tif"]),
        ("a.tif,0,processed\nb.tif,0,tbp", ["a.tif"]),
        ("a.tif,FFPE,\nb.tif,frozen,", ["a.tif", "b.tif"]),
    ],
)
def test_clams_process_list(rows, taken):
    slides("a.tif", "b.tif")
    assert places(listed(f"slide_id,process,status\n{rows}")) == taken


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("slide_id,process,status\na.tif,0,tbp", "process 0 in every row"),
        ("slide_id,process\na.tif,O\nb.tif,1", "has process 'O'"),
        ('slide,note\na.tif,"5 inches\nb.tif,', "quote in row 2 that is never closed"),
        ("slide,mpp,mpp\na.tif,0.25,0.5", "different values in the columns headed 'mpp'"),
        ("slide,name\na.tif,#REF!", "error #REF!"),
        ("slide,name\na.tif,Größe \udceb", "not UTF-8"),
        ("mask_path\na.tif", "only a column 'mask_path'"),
        ("slide_id\n7", "If it means 007"),
        ("slide_id\nc", "Row 2 of list.csv names 'c', which does not exist"),
    ],
)
def test_a_doubtful_row_names_its_cause(text, problem):
    slides("a.tif", "b.tif", "007.tif")
    assert problem in listed(text)[0].problem


@pytest.mark.parametrize(
    "text",
    [
        "case_id,slide_id,label\np,a.1,x\np,b,y\nq,c d,x",
        "slide_id\na.1.svs\nb.ome.tif\nc\xa0d.tif",
        "PATIENT,FILENAME\np,a.1.h5\np,deep/b.h5\nq,c d",
    ],
)
@pytest.mark.parametrize(("at", "inputs"), [("list.csv", []), ("wsi/list.csv", []), ("lists/list.csv", ["wsi"])])
def test_slides_are_found_by_name(text, at, inputs):
    wanted = ["wsi/a.1.svs", "wsi/c d.tif", "wsi/deep/b.ome.tif"]
    slides(*wanted, "wsi/a.svs", "wsi/unlisted.tif")
    for name in ("wsi/a.1.h5", "wsi/a.1.jpg"):
        Path(name).touch()
    assert places(listed(text, *inputs, at=at)) == wanted


@pytest.mark.parametrize("heading", ["slide\n", "slide_id\n", ""])
@pytest.mark.parametrize("cell", ["/", "//", "\\", "'/'", "/ (scene 2)", ".", "./", "..", "../..", "~", "''", "N/A"])
def test_a_placeholder_is_not_searched_as_a_folder(heading, cell, monkeypatch):
    slides("a.tif", "unlisted.tif")
    entries = DiskPath.entries

    def only_here(folder):
        assert folder.path.resolve().is_relative_to(Path.cwd())
        return entries(folder)

    monkeypatch.setattr(DiskPath, "entries", only_here)
    stray, found = listed(f"{heading}{cell}\na.tif")
    assert f"of list.csv names no slide, only {cell!r}" in stray.problem
    assert places([found]) == ["a.tif"]


def test_a_placeholder_in_another_column_is_an_empty_cell():
    slides("a.tif")
    (found,) = listed("slide,name,mpp,mask\na.tif,.,.,/")
    assert (found.name, found.slide_mpp, found.mask, found.problem) == ("a", None, None, "")


def test_slides_are_found_by_name_in_a_bucket(bucket, monkeypatch):
    slides("one.tif")
    for name in ("x/a.1.svs", "unlisted.svs"):
        bucket.put(f"listed-by-name/{name}", Path("one.tif").read_bytes())
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", bucket.url)
    (found,) = listed("slide_id\na.1", prefix := f"gs://{bucket.name}/listed-by-name")
    assert (found.location, found.problem) == (f"{prefix}/x/a.1.svs", "")


def test_a_folder_that_the_manifest_does_not_need_is_taken_whole():
    slides("a.tif", "more/b.tif")
    assert places(listed("slide\na.tif", "more")) == ["more/b.tif", "a.tif"]


@pytest.mark.parametrize("files", [("a.svs", "a.tif"), ("wsi/x/a.svs", "wsi/y/a.svs"), ("a.svs", "wsi/a.svs")])
def test_a_name_that_fits_two_slides_is_an_error(files):
    slides(*files, "wsi/b.svs")
    doubtful, clear = listed("slide_id\na\nb", "wsi")
    assert all(str(Path(each).absolute()) in doubtful.problem for each in files)
    assert places([clear]) == ["wsi/b.svs"]


def test_other_tools_outputs_are_not_taken_for_the_slide():
    slides("heatmaps/a/tile.tif", "masks/a.jpg")
    write(Path("wsi/b/level.dcm"), slide())
    missing, series = listed("slide_id\na\nb")
    assert "does not exist" in missing.problem
    assert places([series]) == ["wsi/b"]


@pytest.mark.parametrize("heading", ["id\tfilename\tmd5", "File ID\tFile Name\tSample ID"])
def test_the_gdcs_lists(heading, caplog):
    slides(f"{FIRST_ID}/a.1.svs", "moved/b.svs")
    rows = [(FIRST_ID, "a.1.svs"), (SECOND_ID, "b.svs"), (SECOND_ID, "a.1.svs"), (SECOND_ID, "reads.bam")]
    missing, *found = listed("\n".join([heading, *(f"{id}\t{name}\tx" for id, name in rows)]), at="gdc.txt")
    assert found[1].name == "b"
    assert places(found) == [f"{FIRST_ID}/a.1.svs", "moved/b.svs"]
    assert f"{SECOND_ID}/a.1.svs" in missing.problem
    assert "reads.bam" in caplog.text


@pytest.mark.parametrize(
    ("encoding", "file", "name"),
    [
        ("gbk", "胃癌", "病例"),
        ("gbk", "医院", "医"),
        ("gbk", "图", "图"),  # these bytes are valid UTF-8 too
        ("cp932", "表ポ", "症例"),  # with a backslash and a bar as second bytes
        ("cp949", "위암", "환자"),
        ("big5", "胃癌", "病例"),
        ("cp1251", "Биопсия", "Случай"),
        ("cp1250", "Dvořák", "Šťastný"),
        ("mac-roman", "Größe", "Größe"),
    ],
)
def test_the_code_page_is_the_one_in_which_the_slides_exist(encoding, file, name):
    slides(f"{file}.tif")
    missing, found = listed(f"slide,name\nabsent.tif,\n{file}.tif,{name}", encoding=encoding)
    assert (places([found]), found.name) == ([f"{file}.tif"], name)
    assert "does not exist" in missing.problem


def test_code_pages_that_find_different_slides_are_an_error():
    slides("胃癌.tif", f"{'胃癌'.encode('gbk').decode('cp1251')}.tif")
    assert "do not show its code page" in listed("slide\n胃癌.tif", encoding="gbk")[0].problem


def test_a_name_whose_code_page_nothing_shows(caplog):
    slides("a.tif", "b.tif")
    doubtful, plain = listed("slide_id,name,status\na,胃癌,\nb,x,完成", encoding="gbk")
    assert "CSV UTF-8" in doubtful.problem
    assert (plain.name, plain.problem) == ("x", "")
    assert listed("slide,name\na.tif,Müller", encoding="cp1252")[0].name == "Müller"
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize("state", ["visible", "hidden"])
def test_a_list_on_a_later_sheet(state):
    slides("a.tif")
    book = workbook(About=[["Colon"]], Key=[["slide", "its file"], ["grade", "1 to 3"]], List=[["slide"], ["a.tif"]])
    book["List"].sheet_state = state
    assert places(saved(book)) == ["a.tif"]


def test_lists_on_several_sheets(caplog):
    slides("a.tif", "b.tif")
    book = workbook(About=[["Colon"]], Train=[["slide"], ["a.tif"]], Test=[["slide"], ["b.tif"]])
    assert "'Train', 'Test'" in saved(book)[0].problem
    book["Train"].sheet_state = "hidden"
    assert places(saved(book)) == ["b.tif"]
    book["Train"].sheet_state, book.active = "visible", 1
    assert places(saved(book)) == ["a.tif"]
    assert "not 'Test'" in caplog.text


def test_numbers_merged_cells_and_formulas_in_a_workbook():
    slides("0007.tif", "7.tif", "20240131000100000.tif", "a.tif")
    book = workbook(List=[["slide_id", "mpp"], [7, 0.25], [7.0], [2.02401310001e16], ["a", "=1/4"]])
    book["List"]["A2"].number_format = "0000"
    book["List"].merge_cells("B2:B4")
    uncalculated, *found = saved(book)
    assert {each.name: each.slide_mpp for each in found} == dict.fromkeys(["0007", "7", "20240131000100000"], 0.25)
    assert "formula without a result" in uncalculated.problem


def test_names_that_are_not_utf_8_stay_apart():
    names = [os.fsdecode(each) for each in (b"wsi/F\xe4rbung.tif", b"wsi/F\xf6rbung.tif")]
    slides(*names)
    for found in (find("wsi"), listed("\n".join(names))):
        assert places(found) == names
        assert len({each.name.encode() for each in found}) == 2


def test_the_command_keeps_a_name_in_the_c_locale():
    slides("wsi/Färbung.tif")
    Path("list.csv").write_text("slide_id\nFärbung", "utf-8")
    command = [sys.executable, "-m", "pathembed", "check", "list.csv", "--slide-mpp", "0.5"]
    done = subprocess.run(command, env=os.environ | C_LOCALE, capture_output=True, encoding="utf-8")
    assert "Färbung.tif" in done.stdout, done.stderr


def test_python_keeps_a_name_in_the_c_locale(sampler):
    write_tiff(Path("Färbung.tif"), TISSUE)
    options = f"model={str(sampler)!r}, precision='float32', all_patches=True, slide_mpp=0.5, formats=['clam']"
    call = f"pathembed.embed_slide({'Färbung.tif'!a}, {'Größe'!a}, {options})"
    command = [sys.executable, "-c", f"import pathembed; print(ascii({call}.name))"]
    done = subprocess.run(command, env=os.environ | C_LOCALE, capture_output=True, text=True)
    assert done.stdout.strip() == ascii("Färbung"), done.stderr
    assert Path("Größe/Färbung.h5").exists()


def test_a_rows_mask_is_for_one_slide():
    slides("both/a.tif", "both/b.tif", "one/c.tif", "one/mask.tif", "d.tif")
    failed, *found = listed("slide,mask\nboth,one/mask.tif\none,one/mask.tif\nd.tif,one/mask.tif")
    assert "both holds 2 slides" in failed.problem
    assert [(each.name, each.mask.name) for each in found] == [("d", "mask.tif"), ("c", "mask.tif")]
