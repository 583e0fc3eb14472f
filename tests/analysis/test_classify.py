import csv
import json
import shutil

import h5py
import highdicom
import numpy as np
import pytest
from PIL import Image

import pathembed
from pathembed.analysis.classifiers.classifier import class_colour
from pathembed.analysis.errors import Warnings
from pathembed.analysis.feature_sets import Entry
from pathembed.analysis.placement import place, squares_of
from pathembed.analysis.provenance import Provenance
from pathembed.pathology.features.feature_file import FeatureFile
from tests.analysis import cohorts
from tests.analysis.cohorts import annotate, box, table
from tests.support import dicom, processes
from tests.support.slides import SECTION, write_tiff
from tests.support.vectors import SIDE, grid, slide_file


@pytest.fixture(scope="module")
def classifier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("classifier")
    cohorts.halves(folder / "s.h5")
    annotate(folder / "s.geojson", box("tumour", 0, 0, 5, 4), box("$normal$", 5, 0, 10, 4))
    return pathembed.train(folder, folder / "c.safetensors", annotations=folder)["classifier"]


def tiles_in(path):
    return json.loads(path.read_text())["features"]


def middle_of(path, index):
    """The mean column of a class's colour in a heatmap, left of its legend."""
    pixels = np.asarray(Image.open(path).convert("RGB"))[:, :-310].astype(float)
    tint, wanted = pixels - pixels.mean(axis=2, keepdims=True), class_colour(index) - np.mean(class_colour(index))
    return np.nonzero(tint @ wanted > 0.97 * np.linalg.norm(tint, axis=2).clip(40) * np.linalg.norm(wanted))[1].mean()


def test_a_slide_gets_a_row_a_heatmap_and_tiles_where_qupath_counts(classifier, tmp_path):
    cohorts.halves(tmp_path / "f/=a $b$.h5", 5, coords=grid(40) + (100, 50), scanned_x=100, scanned_y=50)  # noqa: RUF005
    cohorts.tiles(tmp_path / "f/cut.h5", count=2)
    (tmp_path / "f/\x1b[2Jbroken.h5").write_bytes(b"half")
    run = processes.pathembed("classify", "f", "--classifier", classifier, "--out", "out", cwd=tmp_path)
    assert run.returncode == 1 and "broken.h5 cannot be read" in run.stderr and "Traceback" not in run.stderr
    assert "\x1b" not in run.stderr
    heading, slide, *cut = csv.reader((tmp_path / "out/predictions.csv").read_text().splitlines())
    assert heading == ["name", "label", "$normal$", "tumour"] and slide[0] == "'=a $b$"
    assert float(slide[3]) == pytest.approx(0.5, abs=0.05)
    assert [(each[0][0], each[1]) for each in cut] == [("n", "$normal$")] * 2 + [("t", "tumour")] * 2
    tiles = tiles_in(tmp_path / "out/=a $b$.geojson")
    assert [each["geometry"]["coordinates"][0][0] for each in tiles] == grid(40).tolist()
    assert [each["properties"]["classification"]["name"] == "tumour" for each in tiles] == list(
        grid(40)[:, 0] < 5 * SIDE
    )
    assert tiles[0]["properties"]["measurements"]["Probability: tumour"] > 0.5
    assert middle_of(tmp_path / "out/=a $b$.png", 1) + 400 < middle_of(tmp_path / "out/=a $b$.png", 0)


def test_other_features_are_refused_before_anything_is_written(classifier, tmp_path):
    cohorts.halves(tmp_path / "s.h5", mpp=1.0)
    with pytest.raises(pathembed.PathologyError, match=r"classifier .*c\.safetensors has .*112 µm.*s\.h5 has .*224 µm"):
        pathembed.classify(tmp_path / "s.h5", classifier, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_it_replaces_its_own_files_and_no_others(classifier, tmp_path):
    path = cohorts.halves(tmp_path / "s.h5")
    assert pathembed.classify(path, classifier, tmp_path) == pathembed.classify(path, classifier, tmp_path)
    annotate(tmp_path / "s.geojson", box("mine", 0, 0, 1, 1))
    with pytest.raises(pathembed.PathologyError, match=r"s\.geojson was not made by classify"):
        pathembed.classify(path, classifier, tmp_path)


def test_an_earlier_runs_files_do_not_pass_for_this_ones(classifier, tmp_path, caplog):
    for name in ("cut", "nan", "unplaced", "gone", "good"):
        cohorts.halves(tmp_path / f"f/{name}.h5")
    pathembed.classify(tmp_path / "f", classifier, out := tmp_path / "out")
    (tmp_path / "f/cut.h5").write_bytes(b"half")
    slide_file(tmp_path / "f/nan.h5", cohorts.vectors(4) * np.nan)
    with h5py.File(tmp_path / "f/unplaced.h5", "r+") as file:
        del file["coords"]
    (tmp_path / "f/gone.h5").unlink()
    annotate(out / "cut.geojson", box("mine", 0, 0, 1, 1))
    (out / "good.seg.dcm").write_bytes(b"mine")
    with pytest.raises(pathembed.PathologyError, match=r"good\.seg\.dcm was not made by classify"):
        pathembed.classify(tmp_path / "f", classifier, out, dicom=True)
    assert (out / "cut.png").exists()
    with pytest.raises(pathembed.PathologyError, match="2 failed"):
        pathembed.classify(tmp_path / "f", classifier, out)
    kept = "predictions.csv cut.geojson gone.png gone.geojson good.png good.geojson good.seg.dcm"
    assert {each.name for each in out.iterdir()} == set(kept.split())
    assert "heatmaps of other slides: 'gone.png'" in caplog.text


def test_a_users_table_is_kept_and_too_long_a_name_fails_alone(classifier, tmp_path):
    path = cohorts.halves(tmp_path / f"{'s' * 252}.h5")
    with pytest.raises(pathembed.PathologyError, match=r"1 failed.*cannot be written"):
        pathembed.classify(path, classifier, tmp_path)
    table(tmp_path / "predictions.csv", "name,label", [["s", "mine"]])
    with pytest.raises(pathembed.PathologyError, match=r"predictions\.csv was not made by classify"):
        pathembed.classify(path, classifier, tmp_path)


def test_a_colour_target_that_only_some_files_state_is_still_held(tmp_path):
    labels = table(tmp_path / "l.csv", "slide,label", cohorts.slides(tmp_path / "f"))
    cohorts.halves(tmp_path / "f/s0.h5", icc=None)
    pathembed.train(tmp_path / "f", tmp_path / "c", labels=labels, folds=2)
    with pytest.raises(pathembed.PathologyError, match="colour targets differ"):
        pathembed.classify(cohorts.halves(tmp_path / "new.h5", icc="SRGB"), tmp_path / "c", tmp_path / "out")


def test_other_tools_files_give_as_much_as_they_can(classifier, tmp_path, caplog):
    vectors = pathembed.read_features(cohorts.halves(tmp_path / "s.h5")).features
    (tmp_path / "f").mkdir()
    with h5py.File(tmp_path / "f/clam.h5", "w") as clam, h5py.File(tmp_path / "f/stamp.h5", "w") as stamp:
        clam["features"], clam["coords"], stamp["feats"], stamp["coords"] = vectors, grid(40), vectors, grid(40) / 4
        stamp.attrs.update(unit="um", tile_size_um=112, tile_size_px=224)
    with h5py.File(tmp_path / "f/bare.h5", "w") as bare, h5py.File(tmp_path / "f/s_patches.h5", "w") as coords:
        bare["features"], coords["coords"] = vectors, grid(40)
    rows = pathembed.classify(tmp_path / "f", classifier, out := tmp_path / "out")
    assert [each["name"] for each in rows] == ["bare", "clam", "stamp"]
    assert {each.name for each in out.iterdir()} == {"predictions.csv", "clam.png", "clam.geojson", "stamp.png"}
    assert tiles_in(out / "clam.geojson")[0]["geometry"]["coordinates"][0][2] == [SIDE, SIDE]
    for part in ("encoder of", "no heatmap", "usual step", "no GeoJSON", "where QuPath counts from"):
        assert part in caplog.text


def test_a_heatmap_is_not_drawn_on_a_picture_that_only_has_the_slides_name(classifier, tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as clam:
        clam["features"], clam["coords"] = cohorts.vectors(40), grid(40)
    write_tiff(tmp_path / "labels/s.tif", SECTION[:400, :600])
    with pytest.raises(pathembed.PathologyError, match="not their slide"):
        pathembed.classify(tmp_path / "s.h5", classifier, out := tmp_path / "out", slides=tmp_path / "labels")
    assert not (out / "s.png").exists()


def test_corners_in_microns_are_not_drawn_on_a_size_in_pixels(tmp_path):
    entry = Entry(tmp_path / "s.h5", "s", 40, Provenance(16), slide_size=(9000, 9000), scanned_origin=(0, 0))
    file = FeatureFile("s", cohorts.vectors(40), coords_um=grid(40) / 4, patch_um=112)
    assert place(entry, squares_of(file), None, None, Warnings()).size == (1120, 448)


def test_a_slides_classifier_gives_attention(tmp_path):
    labels = table(
        tmp_path / "l.csv",
        "slide,label",
        [[n, label.replace("normal", "name")] for n, label in cohorts.slides(tmp_path / "f")],
    )
    pathembed.train(tmp_path / "f", tmp_path / "c", labels=labels, aggregate="attention", folds=2)
    slide_file(tmp_path / "new.h5", cohorts.vectors(7, 1, 50))
    (row,) = pathembed.classify(tmp_path / "new.h5", tmp_path / "c", tmp_path / "out")
    assert row["label"] == "tumour" and sum(row["probabilities"].values()) == pytest.approx(1)
    attention = [each["properties"]["measurements"]["Attention"] for each in tiles_in(tmp_path / "out/new.geojson")]
    assert np.mean(attention) == pytest.approx(1, abs=1e-3)
    assert (tmp_path / "out/predictions.csv").read_text().startswith("name,label,p(name),p(tumour)")


def test_from_slides_to_heatmaps_and_a_segmentation_after_the_slides_have_moved(sampler, tmp_path, caplog):
    (slides := tmp_path / "slides").mkdir()
    dicom.write(slides / "d.dcm", header := dicom.slide(SECTION, mpp=0.5))
    write_tiff(slides / "t.tif", SECTION[::-1])
    for each in sorted(slides.iterdir()):
        name = pathembed.embed_slide(each, tmp_path / "f", model=sampler, precision="float32", formats=["stamp"]).name
        annotate(tmp_path / f"drawn/{each.name}.geojson", box("a", 0, 0, 2, 3), box("b", 2, 0, 4, 3))
    classifier = pathembed.train(tmp_path / "f", tmp_path / "c", annotations=tmp_path / "drawn")["classifier"]
    with pytest.raises(pathembed.PathologyError, match="would be lost"):
        pathembed.classify(tmp_path / "f", classifier, tmp_path / "f")
    shutil.move(slides, moved := tmp_path / "moved")
    (moved / "d.dcm").rename(moved / "renamed.dcm")
    caplog.clear()
    out = tmp_path / "out"
    assert len(pathembed.classify(tmp_path / "f", classifier, out)) == 2
    with Image.open(out / f"{name}.png") as heatmap:
        assert "WARNING" not in caplog.text and heatmap.width > 2 * 900
    with pytest.raises(pathembed.PathologyError, match="--slides"):
        pathembed.classify(tmp_path / "f/d.h5", classifier, out, dicom=True)
    pathembed.classify(tmp_path / "f/d.h5", classifier, out, dicom=True, slides=moved)
    segmentation = highdicom.seg.segread(out / "d.seg.dcm")
    assert (segmentation.SegmentationType, segmentation.StudyInstanceUID) == ("FRACTIONAL", header.StudyInstanceUID)
    (moved / "t.tif").unlink()
    pathembed.classify(
        shutil.copy(tmp_path / "f/d.h5", tmp_path / "renamed.h5"), classifier, out, dicom=True, slides=moved
    )
    assert (out / "renamed.seg.dcm").exists()
    pathembed.classify(tmp_path / "renamed.h5", classifier, out)
    assert not (out / "renamed.seg.dcm").exists()
