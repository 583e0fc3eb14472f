import csv
import json

import numpy as np
import openpyxl
import pytest

import pathembed
from pathembed.analysis.labels import from_annotations
from pathembed.analysis.labels.names import Names
from tests.analysis import cohorts
from tests.analysis.cohorts import annotate, box, table
from tests.support.vectors import SIDE, grid, slide_file, tiles_file


@pytest.fixture
def train(tmp_path):
    def run(features=tmp_path / "features", **options):
        summary = pathembed.train(features, tmp_path / "c.safetensors", **{"folds": 2} | options)
        if summary["folds"]:
            with (tmp_path / "c.out-of-fold.csv").open(encoding="utf-8-sig") as file:
                summary["rows"] = {each["name"]: each for each in csv.DictReader(file)}
        return summary | {"said": " ".join(summary["warnings"])}

    return run


@pytest.fixture
def rows(tmp_path):
    return cohorts.slides(tmp_path / "features")


def labels_in(summary):
    return {name: row["label"] for name, row in summary["rows"].items()}


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("a/1.png", {0}),
        ("C:\\tiles\\B\\1.PNG", {1}),
        ("1.png", {0, 1}),
        ("c/2.png", set()),
        ("2", {2}),
        ("/data/TCGA-1.AB.svs", {3}),
        ("TCGA-1", set()),
        ("7", {4}),
        ("scan.ome.tiff.geojson", {5}),
    ],
)
def test_names_match_as_people_write_them_and_never_across_folders(text, found):
    assert (
        Names([each] for each in ("a/1.png", "b/1.png", "b/2.png", "TCGA-1.AB", "007", "scan")).matches(text) == found
    )


def test_stamps_two_tables_are_joined_by_patient(train, rows, tmp_path):
    of_slides = table(tmp_path / "slide.csv", "PATIENT,FILENAME", [[f"p{at % 6}", f"s{at}.h5"] for at in range(12)])
    book = openpyxl.Workbook()
    for row in [["PATIENT", "AGE", "isMSIH"], *([f"p{at}", 60, rows[at][1]] for at in range(6)), ["p9", 1, "normal"]]:
        book.active.append(row)
    book.save(clinical := tmp_path / "clini.xlsx")
    summary = train(labels=[clinical, of_slides], label_column="isMSIH", folds=3)
    assert labels_in(summary) == dict(rows) and "'p9'" in summary["said"]
    assert all(summary["rows"][f"s{at}"]["fold"] == summary["rows"][f"s{at + 6}"]["fold"] for at in range(6))
    with pytest.raises(pathembed.PathologyError, match=r"'AGE', 'isMSIH'.*--label-column"):
        train(labels=[clinical, of_slides])
    with pytest.raises(pathembed.PathologyError, match="give both its tables"):
        train(labels=clinical, label_column="isMSIH")


def test_clams_table_is_read_in_excels_code_page(train, rows, tmp_path):
    given = [[f"case {name}", name, label.replace("tumour", "Tumör")] for name, label in rows]
    summary = train(labels=table(tmp_path / "l.csv", "case_id,slide_id,label", given, "cp1252"))
    assert (summary["classes"], summary["folds_by"]) == (["Tumör", "normal"], "patient")


def test_nothing_is_dropped_or_merged_in_silence(train, rows, tmp_path):
    rows[1][1], rows[3][1], rows[2][1], rows[4][0] = "Tumour", "tumour ", "NA", "lost"
    summary = train(labels=table(tmp_path / "l.csv", "slide,label", rows), folds=5)
    assert summary["examples"] == {"normal": 4, "tumour": 6} and summary["folds"] == 4
    for part in ("'lost'", "(2): 's2', 's4'", "'tumour', 'Tumour' differ", "spaces around", "'normal' have too few"):
        assert part in summary["said"]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["s1.svs", "normal"], "'s1' has the label 'tumour' in row 3 .* and 'normal' in row 13"),
        (["s11", "tumor"], "Only one slide has each of the classes 'tumor'"),
        (["s11", "a", "b"], "Row 13 .* more cells than headings"),
    ],
)
def test_a_table_that_cannot_be_right_is_refused(train, rows, tmp_path, extra, message):
    with pytest.raises(pathembed.PathologyError, match=message):
        train(labels=table(tmp_path / "l.csv", "slide,label", [*rows[:11], extra]))


def test_a_table_of_other_slides_shows_both_sides(train, rows, tmp_path):
    with pytest.raises(pathembed.PathologyError, match=r"rows name 'x', and the slides are 's0'"):
        train(labels=table(tmp_path / "l.csv", "slide,label", [["x", "a"]]))


def test_given_folds_are_kept_unless_they_split_a_patient(train, rows, tmp_path):
    given = [[*row, at // 4, at // 2] for at, row in enumerate(rows)]
    summary = train(labels=table(tmp_path / "l.csv", "slide,label,fold,patient", given))
    assert [summary["rows"][f"s{at}"]["fold"] for at in range(12)] == [str(at // 4) for at in range(12)]
    with pytest.raises(pathembed.PathologyError, match="splits a patient"):
        train(labels=table(tmp_path / "l.csv", "slide,label,patient,fold", given))


def test_scenes_and_tcga_slides_stay_with_their_patient(train, tmp_path):
    names = [f"TCGA-AA-000{at}-01Z-00-DX{part}" for at in range(6) for part in ("1", "1-scene-2", "2")]
    for at, name in enumerate(names):
        slide_file(tmp_path / f"features/{name}.h5", cohorts.vectors(5, at // 3 % 2, at))
    given = [[name, at // 3 % 2] for at, name in enumerate(names) if "scene" not in name]
    found = train(labels=table(tmp_path / "l.csv", "slide,label", given), folds=3)["rows"]
    assert len(found) == 18 and len({(name[:12], row["fold"]) for name, row in found.items()}) == 6


def test_tiles_take_their_first_folder_that_differs(train, tmp_path):
    names = [f"set/{label}/slide{at // 3}/{at}.png" for label in ("a", "b") for at in range(12)]
    path = tiles_file(tmp_path / "t.h5", cohorts.vectors(25), [*names, "stray.png"])
    summary = train(path)
    assert summary["examples"] == {"a": 12, "b": 12} and "'stray.png'" in summary["said"]
    assert len({(name.split("/")[2], row["fold"]) for name, row in summary["rows"].items()}) == 4


def test_tiles_take_labels_and_patients_from_a_table(train, tmp_path):
    names = cohorts.tiles(path := tmp_path / "t.h5")
    given = [[name.replace("/", "\\"), name[0], f"p{at % 5}"] for at, name in enumerate(names)]
    summary = train(path, labels=table(tmp_path / "l.csv", "name,label,patient", given[::-1]))
    assert labels_in(summary) == {name: name[0] for name in names} and summary["auc"] > 0.9
    assert len({(row["patient"], row["fold"]) for row in summary["rows"].values()}) == 5
    with pytest.raises(pathembed.PathologyError, match="fits several tiles"):
        train(path, labels=table(tmp_path / "l.csv", "name,label", [["1.png", "a"]]))


def test_annotations_label_the_patches_that_they_cover(train, tmp_path):
    shift = (1000, 700)  # as on a slide with bounds
    for at in range(2):
        path = tmp_path / f"features/s{at}.h5"
        cohorts.halves(path, at, coords=grid(40) + shift, scanned_x=shift[0], scanned_y=shift[1])
        holed = box("Stroma", 0, 0, 10, 3.3)
        holed["geometry"]["coordinates"] += box("", 8, 0, 9, 1)["geometry"]["coordinates"]
        point = box("Tumor", 0, 0, 0, 0) | {"geometry": {"type": "MultiPoint", "coordinates": [[5, 3.9 * SIDE]]}}
        shapes = box("Tumor", 0, 0, 4.7, 3), holed, box("Ignore*", 9, 0, 10, 9), point, box("", 0, 0, 9, 9)
        annotate(tmp_path / f"drawn/s{at}.svs.geojson", *shapes, box("Speck", 5, 3.5, 5.1, 3.6))
    annotate(tmp_path / "drawn/lost.geojson", box("Tumor", 0, 0, 1, 1))
    cohorts.halves(tmp_path / "features/bare.h5")
    summary, drawn = train(annotations=tmp_path / "drawn"), np.full((4, 10), ".")
    for name, label in labels_in(summary).items():
        x, y = (np.array(name.partition(":")[2].split(","), int) - shift) // SIDE
        drawn[y, x] = label[0]
    assert ["".join(row) for row in drawn] == ["TTTTTSSS..", "TTTTTSSSS.", "TTTTTSSSS.", "T........."]
    assert summary["auc"] > 0.9 and len({(n[:2], row["fold"]) for n, row in summary["rows"].items()}) == 2
    for part in ("'lost.geojson'", "'bare'", "without a class", "'Speck'"):
        assert part in summary["said"]


def test_one_annotated_slide_gives_a_classifier_and_no_score(train, tmp_path, monkeypatch):
    monkeypatch.setattr(from_annotations, "_MOST_VALUES", 10 * cohorts.DIMENSIONS)
    cohorts.halves(tmp_path / "features/s.h5")
    annotate(tmp_path / "drawn/s.geojson", box("a", 0, 0, 5, 4), box("b", 5, 0, 10, 4))
    summary = train(annotations=tmp_path / "drawn")
    assert (summary["accuracy"], summary["examples"]) == (None, {"a": 5, "b": 5})
    assert "no scores" in summary["said"] and "Of 40 labelled patches, 10 are used" in summary["said"]
    assert "no scores" in (tmp_path / "c.html").read_text()


def test_a_patients_label_goes_to_their_slides_and_not_to_a_slide_of_that_name(train, rows, tmp_path):
    of_slides = table(tmp_path / "s.csv", "PATIENT,FILENAME", [[f"s{at % 4 + 1}", f"s{at}"] for at in range(2, 12)])
    clinical = table(tmp_path / "c.csv", "PATIENT,label", [[f"s{at + 1}", rows[at][1]] for at in range(4)])
    assert labels_in(train(labels=[clinical, of_slides])) == dict(rows[2:])
    assert labels_in(train(labels=table(tmp_path / "c.csv", "PATIENT,label", rows))) == dict(rows)


def test_a_row_whose_columns_name_two_slides_is_refused(train, rows, tmp_path):
    with pytest.raises(pathembed.PathologyError, match="fits several slides: 's1', 's2'"):
        train(labels=table(tmp_path / "l.csv", "slide_id,filename,label", [["s1", "s2.svs", "a"]]))


def test_a_column_that_may_be_of_patients_is_pointed_out(train, rows, tmp_path):
    summary = train(labels=table(tmp_path / "l.csv", "slide,label,Patient no.", [[*row, 1] for row in rows]))
    assert "'Patient no.' tells patients apart" in summary["said"]


def test_tiles_slides_give_their_patient_and_a_missing_one_is_named(train, tmp_path):
    names = cohorts.tiles(path := tmp_path / "t.h5")
    given = [[name, name[0], f"TCGA-AA-000{at % 5}-DX{at}"] for at, name in enumerate(names)]
    found = train(path, labels=table(tmp_path / "l.csv", "name,label,slide", given))["rows"]
    assert len({(row["patient"], row["fold"]) for row in found.values()}) == 5
    given = [[name, name[0], at % 5 or ""] for at, name in enumerate(names)]
    assert "has no slide" in train(path, labels=table(tmp_path / "l.csv", "name,label,slide", given))["said"]


def test_a_heatmaps_tiles_and_a_region_do_not_override_what_was_drawn(train, tmp_path):
    path, drawn = cohorts.halves(tmp_path / "features/s.h5"), tmp_path / "drawn/s.geojson"
    annotate(drawn, box("a", 0, 0, 5, 4), box("b", 5, 0, 10, 4))
    pathembed.classify(path, train(annotations=drawn)["classifier"], tmp_path / "out")
    tiles = json.loads((tmp_path / "out/s.geojson").read_text())["features"]
    annotate(drawn, *tiles, box("a", 0, 0, 7, 4), box("b", 7, 0, 9, 4), box("Region*", 0, 0, 10, 4))
    summary = train(annotations=drawn, labels=table(tmp_path / "l.csv", "slide,label", [["s", "c"]]))
    assert summary["examples"] == {"a": 28, "b": 8} and "(41)" in summary["said"] and "not used" in summary["said"]


def test_a_users_page_is_not_replaced_by_the_report(train, tmp_path):
    cohorts.tiles(path := tmp_path / "t.h5")
    (tmp_path / "c.html").write_text("mine")
    with pytest.raises(pathembed.PathologyError, match=r"c\.html is no report"):
        train(path)


def test_labels_never_come_from_a_column_of_a_like_heading(train, rows, tmp_path):
    labels = table(tmp_path / "l.csv", "slide,Grade (WHO),Grade (local)", rows)
    with pytest.raises(pathembed.PathologyError, match="too alike"):
        train(labels=labels, label_column="Grade (local)")


@pytest.mark.parametrize(("name", "options"), [("c", {"folds": 2.0}), ("c", {"seed": 1.0}), ("c" * 300, {})])
def test_a_bad_option_is_an_error_of_ours(tmp_path, name, options):
    cohorts.tiles(path := tmp_path / "t.h5")
    with pytest.raises(pathembed.PathologyError, match=r"whole number|cannot be written"):
        pathembed.train(path, tmp_path / name, **options)


def test_a_label_that_is_no_text_still_reaches_the_heatmap(train, tmp_path):
    path = cohorts.halves(tmp_path / "features/s.h5")
    annotate(drawn := tmp_path / "drawn/s.geojson", box("Tum\udcf6r", 0, 0, 5, 4), box("b", 5, 0, 10, 4))
    (row,) = pathembed.classify(path, train(annotations=drawn)["classifier"], tmp_path / "out")
    assert list(row["probabilities"]) == ["Tum\\udcf6r", "b"]


def test_folders_of_a_split_are_not_taken_for_classes_in_silence(train, tmp_path):
    cohorts.tiles(tmp_path / "t.h5", ("train/a", "test/a"))
    assert "'train', 'test', are taken as the classes" in train(tmp_path / "t.h5")["said"]
