"""`pathembed.read_features`."""

import pickle
import shutil
import zipfile

import h5py
import numpy as np
import pydicom
import pytest

from pathembed import PathologyError, read_features
from pathembed.model.networks.torch_files import write_matrix
from pathembed.pathology.features import dicom_annotations
from tests.support.dicom import slide, write
from tests.support.slides import SECTION

VECTORS, COORDS = np.arange(12, dtype=np.float32).reshape(3, 4), np.array([[0, 0], [448, 0], [224, 672]])


def write_h5(path, root=(), about_coords=(), **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
        file.attrs.update(root)
        file.get("coords", file).attrs.update(about_coords)
    return path


@pytest.fixture
def made(embed, tmp_path, monkeypatch):
    monkeypatch.setattr(dicom_annotations, "_MEASUREMENTS_IN_AN_INSTANCE", 432 * 2)
    source = write(tmp_path / "a.dcm", slide(SECTION, mpp=0.25))
    return embed(source, tmp_path / "out", patch_size=256, all_patches=True, formats=["stamp", "clam", "dicom"])


def test_every_layout_that_we_write_gives_the_same(made):
    files = [each for each in made.files if each.suffix != ".png"]
    assert len(files) == 7
    for read in map(read_features, files):
        assert np.array_equal(read.features, made.features)
        assert np.array_equal(read.coords, made.coords)
        assert (read.features.dtype, read.coords.dtype, read.features.flags.writeable) == (np.float32, np.int64, True)
        assert (read.name, read.patch_size_level0, read.patch_um, read.mpp) == ("a", 512, 128, 0.5)
        assert (read.model, read.model_sha256, read.precision) == ("sampler", made.model_sha256, "float32")


def test_annotations_that_an_archive_converted_and_renamed(made, tmp_path):
    for name, path in zip("zyx", sorted(tmp_path.glob("out/dicom/*")), strict=True):
        instance = pydicom.dcmread(path)
        instance.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        pydicom.dcmwrite(tmp_path / name, instance, implicit_vr=True)
    shutil.copy(tmp_path / "x", tmp_path / "x copy")
    (tmp_path / "notes.txt").write_text("retrieved today")
    read = read_features(tmp_path / "y")
    assert (read.mpp, read.model, read.features.tolist()) == (0.5, "sampler", made.features.tolist())
    (tmp_path / "z").unlink()
    with pytest.raises(PathologyError, match="part 1 of its series is missing"):
        read_features(tmp_path / "y")
    with pytest.raises(PathologyError, match="not embeddings"):
        read_features(tmp_path / "a.dcm")


@pytest.mark.parametrize("number", [2, 3])
def test_a_missing_part_of_a_series_is_named(made, tmp_path, number):
    (tmp_path / f"out/dicom/a.00{number}.dcm").unlink()
    with pytest.raises(PathologyError, match=rf"a\.00{number}\.dcm is missing"):
        read_features(tmp_path / "out/dicom/a.001.dcm")


def test_parts_that_do_not_state_their_count_are_still_joined(made, tmp_path):
    for path in tmp_path.glob("out/dicom/*"):
        instance = pydicom.dcmread(path)
        del instance.private_block(0x0073, "PATHEMBED")[0x08]
        instance.save_as(path)
    assert np.array_equal(read_features(tmp_path / "out/dicom/a.001.dcm").features, made.features)


def test_a_tensor_is_aligned_and_takes_no_coordinates_from_another_run(made, tmp_path):
    write_matrix(path := tmp_path / "out/pt_files/a.pt", VECTORS.shape, [VECTORS[:1], VECTORS[1:]])
    assert path.read_bytes().index(VECTORS.tobytes()) % 64 == 0
    assert zipfile.ZipFile(path).testzip() is None
    assert (read_features(path).features.tolist(), read_features(path).coords) == (VECTORS.tolist(), None)


def save_as_torch_does(path, array, core=b"_core"):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a/data.pkl", pickle.dumps(array, 2).replace(b"numpy._core", b"numpy." + core))
    return path


@pytest.mark.parametrize("core", [b"core", b"_core"])
@pytest.mark.parametrize("array", [VECTORS, VECTORS.T, VECTORS.astype(">f2"), VECTORS[0], VECTORS[:0]])
def test_tridents_pt_holds_a_numpy_array(tmp_path, array, core):
    read = read_features(save_as_torch_does(tmp_path / "a.pt", array, core))
    assert np.array_equal(read.features, np.atleast_2d(array))


def test_tridents_and_clams_own(tmp_path):
    about = {"patch_size": 256, "patch_size_level0": 512, "name": b"case", "level0_width": "None"}
    trident = read_features(write_h5(tmp_path / "a.h5", (), about, features=VECTORS, coords=COORDS))
    assert (trident.name, trident.patch_size_level0, trident.mpp, trident.model_sha256) == ("case", 512, None, None)
    clam = read_features(write_h5(tmp_path / "b.h5", features=VECTORS, coords=COORDS.astype(np.int32)))
    assert (clam.name, clam.coords.tolist(), clam.patch_size_level0) == ("b", COORDS.tolist(), None)
    of_a_slide = read_features(write_h5(tmp_path / "c.h5", (), about, features=VECTORS[0], coords=COORDS))
    assert (of_a_slide.features.shape, of_a_slide.coords) == ((1, 4), None)


@pytest.mark.parametrize(
    ("root", "scale"),
    [({"unit": "um", "tile_size_um": 256}, 1), ({"unit": "um", "tile_size": 256}, 1), ({}, 256 / 224)],
)
def test_stamps_microns_are_never_passed_off_as_pixels(tmp_path, root, scale):
    read = read_features(write_h5(tmp_path / "a.h5", root, feats=VECTORS.astype(np.float16), coords=COORDS))
    assert (read.features.dtype, read.coords, read.patch_um) == (np.float32, None, 256)
    assert np.allclose(read.coords_um, COORDS * scale)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "is a folder"),
        (lambda path: path.write_text("slide,label"), "neither HDF5"),
        (lambda path: path.write_bytes(write_h5(path, features=VECTORS).read_bytes()[:900]), "truncated"),
        (lambda path: write_h5(path, coords=COORDS), "no features or feats, only coords"),
        (lambda path: write_h5(path, features=VECTORS, coords=COORDS[:2]), "3 vectors for 2 coords"),
        (lambda path: write_h5(path, {"pathembed_format": 2}, features=VECTORS), "later pathembed"),
        (lambda path: save_as_torch_does(path, VECTORS.astype(object)), "Only arrays of numbers"),
        (lambda path: write_h5(path, feats=VECTORS, coords=COORDS * 2), "coords have no unit"),
        (lambda path: shutil.move(shutil.make_archive(path, "zip", path.parent), path), "not from torch.save"),
    ],
)
def test_what_cannot_be_read_is_named_with_the_cause(tmp_path, make, cause):
    make(tmp_path / "a.h5")
    with pytest.raises(PathologyError, match=rf"a\.h5 cannot be read: .*{cause}"):
        read_features(tmp_path / "a.h5")
