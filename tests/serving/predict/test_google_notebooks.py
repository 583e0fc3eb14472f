"""The lines that docs/from-google.md gives to users of Google's notebooks run, and embed the right pixels."""

import re
from pathlib import Path

import google.auth
import numpy as np
import pytest
from ez_wsi_dicomweb import ez_wsi_errors, local_image, patch_embedding, pixel_spacing
from PIL import Image

from tests.support import processes
from tests.support.dicom import TISSUE, slide
from tests.support.networks import as_levels, sampled

PAGE = (Path(__file__).parents[3] / "docs/from-google.md").read_text()
ENDPOINT, WITH_TOKEN, ONE_PATCH, FROM_ORTHANC, ENCODER, LOCAL_ENDPOINT = re.findall(r"(?s)```python\n(.*?)```", PAGE)
ORIGINS = [(0, 0), (101, 33)]


@pytest.fixture(autouse=True)
def no_google_credentials(monkeypatch):
    monkeypatch.setattr(google.auth, "default", lambda *_, **__: pytest.fail("Google's credentials were looked for"))


def run(*cells, server="", orthanc="", model="", **names):
    places = {"http://127.0.0.1:8080": server, "http://127.0.0.1:8042": orthanc, "hf://google/path-foundation": model}
    exec(re.sub("|".join(map(re.escape, places)), lambda found: str(places[found[0]]), "\n".join(cells)), names)
    return names


def uids(instance):
    return {"STUDY_INSTANCE_UID": instance.StudyInstanceUID, "SERIES_INSTANCE_UID": instance.SeriesInstanceUID}


def embedded(endpoint, patches):
    return as_levels([each.embedding for each in patch_embedding.generate_patch_embeddings(endpoint, patches)])


def expected(pixels):
    return [sampled(pixels[y : y + 224, x : x + 224]) for x, y in ORIGINS]


def local_patches():
    image = local_image.LocalImage(TISSUE)
    return [image.get_patch(x, y, 224, 224) for x, y in ORIGINS]


def test_the_endpoint_embeds_a_local_image(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(TISSUE).save("tissue.png")
    assert np.array_equal(as_levels(run(ENDPOINT, ONE_PATCH, server=server.url)["vector"]), expected(TISSUE)[0])


def test_a_level_of_a_slide_in_orthanc_is_embedded_and_shown(server, orthanc):
    finest = slide(mpp=0.25)
    orthanc.add(finest, slide(TISSUE[::2, ::2], mpp=0.5, beside=finest))
    names = run(ENDPOINT, FROM_ORTHANC, server=server.url, orthanc=orthanc.url, **uids(finest))
    level = names["ds"].get_level_by_pixel_spacing(pixel_spacing.PixelSpacing.FromMagnificationString("20X"))
    patches = [names["ds"].get_patch(level, x, y, 224, 224) for x, y in ORIGINS]
    assert np.array_equal(embedded(names["endpoint"], patches), expected(TISSUE[::2, ::2]))
    assert np.array_equal([sampled(each.image_bytes()) for each in patches], expected(TISSUE[::2, ::2]))


def test_a_service_with_a_token_takes_only_the_endpoint_that_has_it(model_flags, monkeypatch):
    monkeypatch.setenv("PATHEMBED_TOKEN", "secret")
    with processes.serve(*model_flags, PATHEMBED_TOKEN="secret") as server:
        endpoint = run(ENDPOINT, WITH_TOKEN, server=server.url)["endpoint"]
        assert np.array_equal(embedded(endpoint, local_patches()), expected(TISSUE))
        with pytest.raises(ez_wsi_errors.HttpUnauthorizedError):
            embedded(run(ENDPOINT, server=server.url)["endpoint"], local_patches())


def test_the_model_runs_in_the_notebook(sampler):
    names = run(ENDPOINT, ENCODER, LOCAL_ENDPOINT, model=sampler, img=Image.fromarray(TISSUE[:224, :224]))
    assert np.array_equal(as_levels(names["embedding_vector"]), expected(TISSUE)[0])
    assert np.array_equal(embedded(names["endpoint"], local_patches()), expected(TISSUE))
