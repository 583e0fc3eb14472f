"""What a feature file or an output folder names is not trusted."""

import json

import h5py
import pytest

from pathembed import PathologyError, read_features
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import StoreAccess
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides
from tests.support.dicom import TISSUE
from tests.support.slides import pyramid, write_tiff


def test_a_record_cannot_have_a_file_outside_its_folder_deleted(embed, tmp_path):
    slide, out = write_tiff(tmp_path / "a.tif", TISSUE), tmp_path / "out"
    embed(slide, out, all_patches=True)
    victims = [tmp_path / "by-relative-path.txt", tmp_path / "by-absolute-path.txt"]
    for victim in victims:
        victim.write_text("a thesis")
    record_path = out / ".pathembed/a/record.json"
    record = json.loads(record_path.read_text())
    for path in (f"../{victims[0].name}", str(victims[1])):
        record["files"][path] = {"kind": "h5", "key": "", "size": 0}
    record_path.write_text(json.dumps(record))

    embed(slide, out, all_patches=True, overlap=112)
    assert [victim.read_text() for victim in victims] == ["a thesis"] * 2


def test_a_token_goes_to_a_recorded_store_only_if_the_user_has_named_it(embed, archive, tmp_path, monkeypatch):
    archive.token, out = "secret", tmp_path / "out"
    name = embed(archive.add(*pyramid(TISSUE)), out, token="secret").name

    def size_of_recorded_slide(*named):
        with Opener(StoreAccess("secret")) as opener, RecordedSlides(opener, named).open(out, name) as slide:
            return tuple(slide.size)

    assert size_of_recorded_slide() == TISSUE.shape[1::-1]

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "another user"))
    archive.requests.clear()
    with pytest.raises(PathologyError, match=f"token was not sent.*--slides {archive.url}"):
        size_of_recorded_slide()
    assert archive.requests
    assert not any("Authorization" in request.headers for request in archive.requests)
    assert size_of_recorded_slide(archive.url) == TISSUE.shape[1::-1]


def test_the_bytes_of_another_file_are_not_read_as_vectors(tmp_path):
    (tmp_path / "private-key").write_bytes(b"k" * 32)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("features", (2, 4), "f4", external=[(str(tmp_path / "private-key"), 0, 32)])
    with pytest.raises(PathologyError, match="raw bytes of another file"):
        read_features(tmp_path / "a.h5")
