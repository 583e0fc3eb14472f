"""ez-wsi-dicomweb, unchanged, gets the vectors of the pixels that it would cut itself."""

import numpy as np
import pytest
from ez_wsi_dicomweb import (
    credential_factory,
    dicom_slide,
    dicom_web_interface,
    gcs_image,
    local_image,
    patch_embedding,
    patch_embedding_endpoints,
)
from ez_wsi_dicomweb.ml_toolkit import dicom_path

from tests.support.client import ORIGINS, saved
from tests.support.dicom import TISSUE, WIDE_GAMUT, slide
from tests.support.networks import as_levels, sampled

ANONYMOUS = credential_factory.NoAuthCredentialsFactory()
COLOURS = patch_embedding_endpoints.IccProfileNormalization
GRID = [(x, y) for x in range(0, 477, 34) for y in range(0, 297, 37)]  # more than one request's worth


def assert_same_pixels(server, image, patches, colours):
    endpoint = patch_embedding_endpoints.PathFoundationsEmbeddingEndpoint(
        endpoint_url=f"{server.url}/v1/endpoints/1:predict",
        credential_factory=ANONYMOUS,
        icc_profile_normalization=colours,
    )
    vectors = [each.embedding for each in patch_embedding.generate_patch_embeddings(endpoint, patches)]
    transform = image.create_icc_profile_transformation(endpoint.icc_profile_bytes())
    assert np.array_equal(as_levels(vectors), [sampled(each.image_bytes(transform)) for each in patches])


@pytest.mark.parametrize("colours", [COLOURS.NONE, COLOURS.SRGB])
@pytest.mark.parametrize("size", [None, (1400, 1040)])
def test_a_dicom_slide(server, archive, colours, size):
    archive.profile_as = "inline"
    store = dicom_web_interface.DicomWebInterface(ANONYMOUS)
    image = dicom_slide.DicomSlide(store, dicom_path.FromString(archive.add(slide())))
    level = image.native_level.resize(dicom_slide.ImageDimensions(*size)) if size else image.native_level
    assert_same_pixels(server, image, [image.get_patch(level, x, y, 224, 224) for x, y in ORIGINS], colours)


def test_a_cloud_storage_image(server, bucket, monkeypatch):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", bucket.url)
    uri = bucket.put("for-client.png", saved(TISSUE, icc_profile=WIDE_GAMUT))
    image = gcs_image.GcsImage(uri, credential_factory=ANONYMOUS)
    assert_same_pixels(server, image, [image.get_patch(x, y, 224, 224) for x, y in GRID], COLOURS.DISPLAYP3)


@pytest.mark.parametrize("origins", [ORIGINS[:1], GRID], ids=["as patches", "as a whole"])
@pytest.mark.parametrize("size", [None, gcs_image.ImageDimensions(720, 530)])
def test_a_local_image(server, tmp_path, origins, size):
    (tmp_path / "tissue.png").write_bytes(saved(TISSUE, icc_profile=WIDE_GAMUT))
    image = local_image.LocalImage(str(tmp_path / "tissue.png"), image_dimensions=size)
    assert_same_pixels(server, image, [image.get_patch(x, y, 224, 224) for x, y in origins], COLOURS.ADOBERGB)
