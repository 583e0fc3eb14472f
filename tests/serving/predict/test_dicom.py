"""DICOM instances, through the real server."""

import numpy as np
import pytest
from pydicom import uid

from tests.support.client import ORIGINS, Client, asking, expected, in_store, vectors_in
from tests.support.dicom import PLAIN_SRGB, TISSUE, as_jpeg, dataset, difference, frames_of, photograph, slide, split
from tests.support.networks import as_levels
from tests.support.processes import free_port, serve

HALF = TISSUE[::2, ::2].copy()
SRGB = {"transform_imaging_to_icc_profile": "SRGB"}


def stored(store, instance, *others):
    return in_store(store.add(instance, *others), instance)


@pytest.fixture(scope="module")
def strict(sampler):
    with serve("--model", sampler, "--precision", "float32", "--strict-dicom") as server:
        yield Client(server.url)


@pytest.mark.parametrize(
    "build", [slide, photograph, lambda: photograph(sop_class=uid.VLSlideCoordinatesMicroscopicImageStorage)]
)
def test_each_sop_class_from_orthanc_meets_the_strict_requirements(strict, orthanc, build):
    assert np.array_equal(strict.pixels(stored(orthanc, build())), expected())


def test_a_concatenation_in_orthanc_by_any_of_its_parts(client, orthanc):
    parts = split(slide(TISSUE, as_jpeg), 5, 1, 10)
    url = orthanc.add(*parts)
    for listed in (parts, parts[::-1], parts[1:2]):
        assert difference(client.pixels(in_store(url, *listed)), expected()) < 2


@pytest.mark.parametrize("absent", [0, 1, 2])
def test_a_missing_part_is_an_error_until_it_is_stored(client, archive, absent):
    parts = split(slide(), 5, 5, 6)
    late = parts.pop(absent)
    code, description = client.refusal(request := stored(archive, *parts))
    assert code == "DICOM_ERROR"
    assert "missing" in description
    archive.add(late)
    assert np.array_equal(client.pixels(request), expected())


REFUSED = {
    "sop class": ({"SOPClassUID": uid.CTImageStorage}, "DICOM_ERROR", "requirement 1"),
    "focal planes": ({"TotalPixelMatrixFocalPlanes": 3}, "DICOM_ERROR", "requirement 5"),
    "optical paths": ({"OpticalPathSequence": [dataset(), dataset()]}, "DICOM_ERROR", "requirement 6"),
    "syntax": ({"syntax": uid.MPEG2MPML, "encode": lambda _: b"film"}, "DICOM_ERROR", "could not transcode"),
    "bits": ({"BitsAllocated": 16}, "DICOM_ERROR", "BitsAllocated 16"),
    "stored bits": ({"BitsStored": 6, "HighBit": 5}, "DICOM_ERROR", "BitsStored 6"),
    "signed": ({"PixelRepresentation": 1}, "DICOM_ERROR", "PixelRepresentation 1"),
    "samples": ({"SamplesPerPixel": 4}, "DICOM_ERROR", "SamplesPerPixel 4"),
    "colour model": ({"PhotometricInterpretation": "HSV"}, "DICOM_ERROR", "HSV"),
    "no rows": ({"Rows": None}, "DICOM_ERROR", "Rows"),
    "zero columns": ({"Columns": 0}, "DICOM_ERROR", "Columns"),
    "hidden planes": ({"TotalPixelMatrixRows": 320}, "DICOM_ERROR", "has 16 frames"),
    "huge frames": ({"Rows": 60_000, "Columns": 60_000, "NumberOfFrames": 1}, "DICOM_ERROR", "limit"),
    "sparse": ({"DimensionOrganizationType": "TILED_SPARSE"}, "DICOM_TILED_FULL_ERROR", "TILED_FULL"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_would_make_pixels_wrong_is_refused(client, archive, name):
    changes, code, hint = REFUSED[name]
    refusal = client.refusal(stored(archive, slide(**changes)), [(0, 0)])
    assert refusal[0] == code
    assert hint in refusal[1]


LAPSES = {  # changes to the level, another instance in its series, what is reported
    "two pyramids": ({}, lambda level: slide(beside=level), "requirement 2"),
    "mixed classes": ({}, lambda level: photograph(beside=level), "requirement 2"),
    "two profiles": ({}, lambda level: slide(HALF, beside=level, profile=PLAIN_SRGB), "requirement 3"),
    "no profile": ({"profile": None}, None, "lacks ICCProfile"),
    "no spacing": ({"mpp": None, "Modality": None}, None, "lacks Modality, PixelSpacing"),
}


@pytest.mark.parametrize("name", LAPSES)
def test_other_lapses_are_warnings_unless_strict(client, strict, archive, name):
    changes, other, report = LAPSES[name]
    level = slide(**changes)
    request = stored(archive, level, *[other(level)] if other else [])
    assert report in client.warnings(request, **SRGB)
    code, description = strict.refusal(request)
    assert code == "DICOM_ERROR"
    assert report in description


def test_several_levels_need_the_extension_and_share_centres(client, archive):
    full = slide()
    half = slide(HALF, mpp=1, beside=full)
    request = in_store(archive.add(full, half), full, half)
    assert client.refusal(request, [(200, 140)])[0] == "INSTANCES_NOT_CONCATENATED_ERROR"
    prediction = client.predict(request, [(200, 140), (240, 120)], multiple_levels=True)
    rows = prediction["result"]["patch_embeddings"]
    assert [each["instance_uid"] for each in rows] == [full.SOPInstanceUID] * 2 + [half.SOPInstanceUID] * 2
    assert [each["patch_coordinate"]["x_origin"] for each in rows] == [200, 240, 44, 64]
    wanted = [*expected(TISSUE, [(200, 140), (240, 120)]), *expected(HALF, [(44, 14), (64, 4)])]
    assert np.array_equal(as_levels(vectors_in(prediction)), wanted)
    assert half.SOPInstanceUID in client.refusal(request, [(0, 0)], multiple_levels=True)[1]
    assert client.refusal(request, [(200, 140)] * 2001, multiple_levels=True)[0] == "TOO_MANY_PATCHES_ERROR"


def test_a_level_padded_to_whole_tiles_shares_centres_by_its_spacing(client, archive):
    full = slide()
    padded = slide(np.pad(HALF, [(0, 60), (0, 50), (0, 0)]), mpp=1, beside=full)
    seen = client.pixels(in_store(archive.add(full, padded), full, padded), [(200, 140)], multiple_levels=True)
    assert np.array_equal(seen[1:], expected(HALF, [(44, 14)]))


def test_eight_times_is_the_most_that_a_level_shrinks(client, archive):
    request, lenient = stored(archive, slide()), {"require_patches_fully_in_source_image": False}
    assert len(client.pixels(request, [(0, 0)], image_dimensions={"width_px": 88, "height_px": 65}, **lenient)) == 1
    refusal = client.refusal(request, [(0, 0)], image_dimensions={"width_px": 88, "height_px": 64}, **lenient)
    assert refusal[0] == "DICOM_IMAGE_DOWNSAMPLING_TOO_LARGE_ERROR"
    assert client.refusal(request, image_dimensions={"width_px": 10**9, "height_px": 520})[0] == "IMAGE_DIMENSION_ERROR"


def test_wrong_links(client, archive):
    level = slide()
    url = archive.add(level)
    assert client.refusal(in_store(url, slide()))[0] == "LEVEL_NOT_FOUND_ERROR"
    assert client.refusal(in_store(url + "9", level))[0] == "DICOM_PATH_ERROR"
    assert client.refusal(in_store(url.partition("/series")[0], level))[0] == "DICOM_PATH_ERROR"
    assert (
        client.refusal(in_store(url.replace(archive.url, f"http://127.0.0.1:{free_port()}"), level))[0] == "HTTP_ERROR"
    )


def test_nothing_read_with_a_token_is_served_without_it(client, server, archive):
    archive.token, request = "s3cr3t", stored(archive, slide())
    assert np.array_equal(client.pixels(request | {"bearer_token": "s3cr3t"}), expected())
    assert client.refusal(request)[0] == "INVALID_CREDENTIALS_ERROR"
    archive.token = "rotated"
    code, description = client.refusal(request | {"bearer_token": "s3cr3t"})
    assert code == "INVALID_CREDENTIALS_ERROR"
    assert "s3cr3t" not in description + server.log


def test_a_frame_that_changes_in_the_store_is_decoded_anew(client, archive):
    level = slide()
    assert np.array_equal(client.pixels(request := stored(archive, level)), expected())
    archive.frames[level.SOPInstanceUID] = frames_of(slide(255 - TISSUE))
    assert np.array_equal(client.pixels(request), expected(255 - TISSUE))


def test_instances_of_one_request_share_metadata_and_frames(client, archive):
    request = stored(archive, slide())
    predictions = client.reply(*[asking(request, [origin]) for origin in ORIGINS * 5])["predictions"]
    assert np.array_equal(as_levels([vectors_in(each)[0] for each in predictions]), expected(origins=ORIGINS * 5))
    numbers = [number for each in archive.frame_lists for number in each]
    assert len(numbers) == len(set(numbers))
    assert len(archive.requests) == len(archive.frame_lists) + 1
