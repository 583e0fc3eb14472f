"""The files that a run leaves, and running again."""

import functools
import shutil
import subprocess

import h5py
import highdicom as hd
import numpy as np
import pytest
from highdicom import _standard_utils
from PIL import Image
from pydicom import DataElement
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_data_element
from pydicom.sr.codedict import codes

from pathembed import PathologyError
from pathembed.dicom_io.objects.measurements import measurements_sequence
from pathembed.pathology.features import dicom_annotations
from pathembed.pathology.features.vector_log import VectorLog
from pathembed.pathology.slides.outputs.output_folder import recorded
from tests.support.client import saved
from tests.support.dicom import dataset, slide, write
from tests.support.processes import need
from tests.support.slides import SECTION, read_h5, write_tiff


def test_trident_and_stamp_layouts_and_the_preview(embed, tmp_path):
    out = tmp_path / "out"
    result = embed(write_tiff(tmp_path / "case 1.tif", mpp=0.25), out, formats=["stamp"], overlap=24)
    assert {str(each.relative_to(out)) for each in result.files} == {"case 1.h5", "stamp/case 1.h5", "case 1.png"}
    with h5py.File(out / "case 1.h5") as trident, h5py.File(out / "stamp/case 1.h5") as stamp:
        assert (trident["features"].dtype, trident["coords"].dtype) == (np.float32, np.int64)
        assert dict(trident["features"].attrs) == {"name": "case 1", "encoder": "sampler"}
        assert dict(trident["coords"].attrs) == {
            "name": "case 1",
            "patch_size": 224,
            "patch_size_level0": 448,
            "level0_magnification": 40,
            "target_magnification": 20,
            "overlap": 24,
            "level0_width": 1600,
            "level0_height": 1200,
        }
        assert np.array_equal(stamp["feats"], result.features)
        assert stamp["coords"].dtype == np.float32
        assert np.array_equal(stamp["coords"], result.coords * 0.25)
        own = {"extractor": "sampler", "unit": "um", "tile_size_um": 112, "tile_size_px": 224, "feat_type": "tile"}
        assert dict(stamp.attrs) == own | dict(trident.attrs)
        recorded = [trident.attrs[name] for name in ("model_sha256", "precision", "mpp", "icc", "pathembed_format")]
        assert recorded == [result.model_sha256, "float32", 0.5, "NONE", 1]
    with Image.open(out / "case 1.png") as preview:
        assert preview.size == (1812, 675)


SOURCES = {
    "complete": {"PatientName": "Müller^Jörg", "SpecificCharacterSet": "ISO_IR 100", "ContainerIdentifier": "S-1"},
    "bare": dict.fromkeys(["PatientID", "PatientName", "FrameOfReferenceUID", "Modality"]),
    "with a specimen": {
        "SpecimenDescriptionSequence": [dataset(SpecimenIdentifier="Ä-1")],
        "SpecificCharacterSet": "ISO_IR 100",
    },
}


@pytest.mark.parametrize("keeper", ["file", "orthanc"])
@pytest.mark.parametrize("name", SOURCES)
def test_annotations_read_back_exactly_and_are_valid(embed, tmp_path, request, monkeypatch, name, keeper):
    monkeypatch.setattr(dicom_annotations, "_MEASUREMENTS_IN_AN_INSTANCE", 432 * 12)
    # highdicom builds the standard's table anew for each measurement that it checks.
    monkeypatch.setattr(
        _standard_utils, "construct_module_tree", functools.cache(_standard_utils.construct_module_tree)
    )
    level = slide(SECTION, **SOURCES[name])
    source = write(tmp_path / "a.dcm", level) if keeper == "file" else request.getfixturevalue("orthanc").add(level)
    result = embed(source, tmp_path / "out", formats=["dicom"])
    paths = sorted((tmp_path / "out/dicom").iterdir())
    instances = [hd.ann.annread(path) for path in paths]
    groups = [each.get_annotation_group(number=1) for each in instances]
    assert len({each.SOPInstanceUID for each in instances}) == -(-len(result.coords) // 12) > 1
    assert np.array_equal(np.concatenate([each.get_measurements()[1] for each in groups]), result.features)
    corners = np.concatenate([each.get_graphic_data("2D") for each in groups])
    assert np.array_equal(corners, result.coords[:, None] + [[0, 0], [224, 0], [224, 224], [0, 224]])
    first = instances[0]
    assert (first.StudyInstanceUID, first.PatientName) == (level.StudyInstanceUID, level.get("PatientName", ""))
    assert first.ReferencedImageSequence[0].ReferencedSOPInstanceUID == level.SOPInstanceUID
    block = first.private_block(0x0073, "PATHEMBED")
    assert [block[offset].value for offset in range(1, 6)] == ["sampler", result.model_sha256, 0.5, "float32", "NONE"]

    report = subprocess.run(
        [need(shutil.which("dciodvfy"), "dicom3tools"), paths[0]], capture_output=True, text=True
    ).stderr
    assert "MicroscopyBulkSimpleAnnotations" in report
    # dciodvfy objects to CommonZCoordinateValue in every 2D instance, though it is absent.
    assert "CommonZCoordinateValue" not in first.AnnotationGroupSequence[0]
    assert [line for line in report.splitlines() if line.startswith("Error") and "CommonZ" not in line] == []


def test_measurements_are_encoded_as_highdicom_encodes_them():
    vectors = np.random.default_rng(0).random((5, 12), np.float32)
    vectors[1, 2] = vectors[:, 3] = np.nan
    names = [hd.sr.CodedConcept(f"E{index}", "99PATHEMBED", f"Embedding {index}") for index in range(12)]
    items = [hd.ann.Measurements(*each, codes.UCUM.NoUnits) for each in zip(names, vectors.T, strict=True)]
    ours, theirs = DicomBytesIO(), DicomBytesIO()
    for file, element in (ours, measurements_sequence(vectors)), (theirs, DataElement(0x00660121, "SQ", items)):
        file.is_implicit_VR, file.is_little_endian = False, True
        write_data_element(file, element)
    assert ours.getvalue() == theirs.getvalue()


def test_annotations_need_a_dicom_slide(embed, tmp_path):
    with pytest.raises(PathologyError, match="Only a DICOM slide"):
        embed(write_tiff(tmp_path / "a.tif"), tmp_path / "out", formats=["dicom"])


def test_only_what_has_changed_is_made_again(embed, tmp_path):
    path, h5 = write_tiff(tmp_path / "a.tif"), tmp_path / "out/a.h5"

    def is_remade(source=path, **options):
        before = h5.stat().st_mtime_ns
        assert embed(source, h5.parent, **options).name == "a"
        return h5.stat().st_mtime_ns != before

    embed(path, h5.parent)
    assert not is_remade()
    assert not is_remade(formats=["stamp"])
    assert not is_remade(write_tiff(tmp_path / "moved/a.tif"))
    assert is_remade(overlap=10)
    assert is_remade()
    h5.write_bytes(h5.read_bytes()[:-9])
    assert is_remade()
    assert is_remade(write_tiff(path, SECTION[::-1]))


def test_another_slide_or_file_with_the_name_is_not_overwritten(embed, tmp_path):
    first = embed(write_tiff(tmp_path / "x/a.tif"), tmp_path)
    second = embed(write_tiff(tmp_path / "y/a.tif", SECTION[::-1]), tmp_path)
    assert second.name != first.name == "a"
    assert np.array_equal(read_h5(tmp_path / "a.h5")[0], first.features)
    (tmp_path / "b.png").write_bytes(image := saved(SECTION))
    embed(tmp_path / "b.png", tmp_path, slide_mpp=0.5)
    assert (tmp_path / "b.png").read_bytes() == image


def test_a_slide_that_failed_leaves_its_name_to_its_converted_copy(embed, tmp_path):
    (tmp_path / "a.png").write_bytes(saved(SECTION))
    with pytest.raises(PathologyError, match="does not state its scale"):
        embed(tmp_path / "a.png", tmp_path / "out")
    assert embed(write_tiff(tmp_path / "a.tif"), tmp_path / "out").name == "a"


def test_features_are_not_tied_to_a_changed_slide_that_failed(embed, tmp_path):
    embed(path := write_tiff(tmp_path / "a.tif"), out := tmp_path / "out")
    first = recorded(out, "a").fingerprint
    with pytest.raises(PathologyError, match="No tissue"):
        embed(write_tiff(path, np.full_like(SECTION, 240)), out)
    assert recorded(out, "a").fingerprint == first
    embed(write_tiff(path, SECTION[::-1]), out)
    assert recorded(out, "a").fingerprint != first


def test_a_tilde_is_the_home_folder(embed, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(write_tiff(tmp_path / "slides/a.tif").parent)
    (tmp_path / "mask.png").write_bytes(saved(np.full_like(SECTION, 255)))
    assert tmp_path / "out/a.h5" in embed("~/slides/a.tif", "~/out", mask="~/mask.png").files


def test_vectors_after_a_torn_or_zeroed_one_are_not_trusted(tmp_path):
    path, vectors = tmp_path / "log", np.arange(40, dtype=np.float32).reshape(10, 4)
    VectorLog(path, 4).append(vectors)
    data = path.read_bytes()
    for damaged, count in [(data[:-3], 9), (data[:100] + bytes(20) + data[120:], 5)]:
        path.write_bytes(damaged)
        log = VectorLog(path, 4)
        assert log.count == count
        log.append(vectors[count:])
        assert np.array_equal(np.concatenate(list(log.blocks(3))), vectors)
