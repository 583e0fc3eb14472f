"""Patches of the model's own input size, through every way into `:predict`."""

import base64

import cv2
import pytest
from ez_wsi_dicomweb import credential_factory, local_image, patch_embedding, patch_embedding_endpoints

from tests.support.checkpoints import Tiny, write_timm
from tests.support.client import Client, asking, in_store, inlined, saved, vectors_in
from tests.support.dicom import TISSUE, cut, slide
from tests.support.plain_vit import relative_error, vectors_of
from tests.support.processes import serve

SIDE = 256
MODEL = {"size": SIDE, "depth": 1}
WIDTH, HEIGHT = 700, 520  # of TISSUE
ORIGINS = [(WIDTH - SIDE, HEIGHT - SIDE), (0, 0), (150, 99)]
WRONG_SIZE = "INCOMPATIBLE_PATCH_DIMENSIONS_ERROR"
MOST_SOURCE_PIXELS = 600_000


@pytest.fixture(scope="module")
def server(tmp_path_factory, bucket):
    model = write_timm(tmp_path_factory.mktemp("vit"), **MODEL)
    flags = ["--model", model, "--precision", "float32", "--readers", 1, "--max-source-pixels", MOST_SOURCE_PIXELS]
    with serve(*flags, STORAGE_EMULATOR_HOST=bucket.url) as running:
        yield running


@pytest.fixture(scope="module")
def client(server):
    return Client(server.url)


def sized(image, origins=ORIGINS, side=SIDE):
    coordinates = [{"x_origin": x, "y_origin": y, "width": side, "height": side} for x, y in origins]
    return image | {"patch_coordinates": coordinates}


def patches_at(origins, pixels=TISSUE):
    return [cut(pixels, x, y, SIDE, SIDE) for x, y in origins]


def coordinates_in(prediction):
    return [row["patch_coordinate"] for row in prediction["result"]["patch_embeddings"]]


def assert_model_saw(patches, vectors):
    assert relative_error(vectors, vectors_of(Tiny(**MODEL), patches)) < 1e-4


def as_base64(pixels):
    return base64.b64encode(saved(pixels)).decode()


def stored(archive, level):
    return in_store(archive.add(level), level)


@pytest.mark.parametrize("way", ["inlined", "bucket", "dicom", "state's image", "state's patches"])
def test_the_model_gets_the_patches_as_they_are_and_the_reply_has_their_size(client, bucket, archive, way):
    image, state = {"image_file_uri": "gs:///placeholder.png"}, {}
    match way:
        case "inlined":
            image = inlined()
        case "bucket":
            image = {"image_file_uri": bucket.put("own-size.png", saved(TISSUE))}
        case "dicom":
            image = stored(archive, slide())
        case "state's image":
            state = {"image": as_base64(TISSUE)}
        case "state's patches":
            state = {"patches": [as_base64(patch) for patch in patches_at(ORIGINS)]}
    instance = sized(image)
    prediction = client.predict(instance, ez_wsi_state=state)
    assert_model_saw(patches_at(ORIGINS), vectors_in(prediction))
    assert coordinates_in(prediction) == instance["patch_coordinates"]


def test_a_reader_process_cuts_at_the_same_size(client, archive):
    origins = [(40 * step, 25 * step) for step in range(10)]  # enough to be handed to a reader
    prediction = client.predict(sized(stored(archive, slide(tile=(WIDTH, 160))), origins))
    assert_model_saw(patches_at(origins), vectors_in(prediction))


def test_a_shrunken_dicom_level_is_read_in_larger_windows(client, archive):
    instance = sized(stored(archive, slide()), [(50, 2)])
    prediction = client.predict(instance, image_dimensions={"width_px": WIDTH // 2, "height_px": HEIGHT // 2})
    window = cut(TISSUE, 100, 4, 2 * SIDE, 2 * SIDE)
    assert_model_saw([cv2.resize(window, (SIDE, SIDE), interpolation=cv2.INTER_AREA)], vectors_in(prediction))


def test_several_levels_share_the_centres_of_the_larger_patches(client, archive):
    half_pixels = TISSUE[::2, ::2].copy()
    full = slide()
    half = slide(half_pixels, mpp=1, beside=full)
    instance = sized(in_store(archive.add(full, half), full, half), [(200, 132)])
    prediction = client.predict(instance, multiple_levels=True)
    assert [(patch["x_origin"], patch["y_origin"]) for patch in coordinates_in(prediction)] == [(200, 132), (36, 2)]
    assert_model_saw(patches_at([(200, 132)]) + patches_at([(36, 2)], half_pixels), vectors_in(prediction))


def test_one_request_may_have_an_instance_of_each_size(client):
    usual, own = client.reply(asking(inlined(), [(150, 99)]), sized(inlined(), [(150, 99)]))["predictions"]
    enlarged = cv2.resize(cut(TISSUE, 150, 99), (SIDE, SIDE), interpolation=cv2.INTER_CUBIC)
    assert_model_saw([enlarged], vectors_in(usual))
    assert_model_saw(patches_at([(150, 99)]), vectors_in(own))
    assert [coordinates_in(prediction)[0]["width"] for prediction in (usual, own)] == [224, SIDE]


@pytest.mark.parametrize("is_dicom", [False, True])
def test_bounds_follow_the_size(client, archive, is_dicom):
    origins = [(WIDTH - SIDE + 1, 0), (1 - SIDE, 0)]
    instance = sized(stored(archive, slide()) if is_dicom else inlined(), origins)
    code, description = client.refusal(instance)
    assert code == "PATCH_OUTSIDE_OF_IMAGE_DIMENSIONS_ERROR"
    assert f"ends at ({WIDTH + 1}, {SIDE})" in description
    prediction = client.predict(instance, require_patches_fully_in_source_image=False)
    assert_model_saw(patches_at(origins), vectors_in(prediction))
    assert "warnings" not in prediction["result"]


def test_the_limit_on_source_pixels_counts_the_frames_under_the_larger_patch(client, archive):
    image = stored(archive, slide(tile=(240, 240)))
    instances = 3  # A patch of 224 pixels lies on one frame and one of 256 on four; the limit is ten frames.
    usual = client.reply(*[asking(image, [(0, 0)])] * instances)["predictions"]
    own = client.reply(*[sized(image, [(0, 0)])] * instances)["predictions"]
    assert all("result" in prediction for prediction in usual)
    assert [prediction["error"]["code"] for prediction in own if "error" in prediction] == ["IMAGE_DIMENSION_ERROR"]


@pytest.mark.parametrize("size", [{"width": 300, "height": 300}, {"width": SIDE}, {"width": 0, "height": 0}])
def test_the_refusal_of_another_size_names_both_that_are_accepted(client, size):
    code, description = client.refusal(inlined() | {"patch_coordinates": [{"x_origin": 0, "y_origin": 0} | size]})
    assert code == WRONG_SIZE
    assert f"224 x 224, or {SIDE} x {SIDE}" in description


def test_an_instance_may_not_mix_the_sizes(client):
    instance = sized(inlined())
    instance["patch_coordinates"].append({"x_origin": 0, "y_origin": 0})
    code, description = client.refusal(instance)
    assert code == WRONG_SIZE
    assert "patch_coordinates[3] is 224 x 224" in description


@pytest.mark.parametrize(("stated", "sent"), [(SIDE, 224), (224, SIDE)])
def test_a_finished_patch_must_have_the_size_of_its_coordinate(client, stated, sent):
    instance = sized({"image_file_uri": "gs:///placeholder.png"}, [(0, 0)], stated)
    code, description = client.refusal(instance, ez_wsi_state={"patches": [as_base64(TISSUE[:sent, :sent])]})
    assert code == "EZ_WSI_STATE_ERROR"
    assert f"Make it {stated} x {stated}" in description


def test_googles_client_can_ask_for_the_size(server):
    endpoint = patch_embedding_endpoints.PathFoundationsEmbeddingEndpoint(
        endpoint_url=f"{server.url}/predict",
        credential_factory=credential_factory.NoAuthCredentialsFactory(),
        patch_width=SIDE,
        patch_height=SIDE,
    )
    patch = local_image.LocalImage(TISSUE).get_patch(150, 99, SIDE, SIDE)
    assert_model_saw(patches_at([(150, 99)]), patch_embedding.get_patch_embedding(endpoint, patch)[None])
