"""Every kind of input gives the known pixels, at the right scale."""

import cv2
import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate, encapsulate_extended

from pathembed import PathologyError
from tests.dicom_io.codecs.test_frames import j2k
from tests.support.client import expected, in_store, inlined, saved, vectors_in
from tests.support.dicom import WIDE_GAMUT, dataset, difference, frames_of, photograph, slide, sparse, split, write
from tests.support.networks import as_levels
from tests.support.slides import HALVED, SECTION, assert_cut_from, pyramid, write_tiff


def in_folder(folder, instances):
    for number, instance in enumerate(instances):
        write(folder / f"IM{number}", instance)
    return folder


def test_tiff_dicom_files_orthanc_an_image_and_predict_all_agree(embed, tmp_path, orthanc, client, bucket, monkeypatch):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", bucket.url)
    tiff, url = write_tiff(tmp_path / "a.tif"), orthanc.add(level := slide(SECTION))
    (tmp_path / "a.png").write_bytes(saved(SECTION))
    first = embed(tiff)
    assert_cut_from(SECTION, first.features, first.coords)
    assert 15 < len(first.coords) < 7 * 5
    sources = [
        write(tmp_path / "a.dcm", level),
        url,
        url.partition("/series")[0],
        bucket.put("a.tif", tiff.read_bytes()),
    ]
    for other in [*map(embed, sources), embed(tmp_path / "a.png", slide_mpp=0.5)]:
        assert np.array_equal(other.coords, first.coords)
        assert np.array_equal(other.features, first.features)
    for image in (inlined(saved(SECTION)), in_store(url, level)):
        assert np.array_equal(vectors_in(client.predict(image, first.coords.tolist())), first.features)


def test_an_aperio_file(embed, tmp_path):
    description = {"description": "Aperio Image Library v12\n1600x1200|AppMag = 20|MPP = 0.4990", "metadata": None}
    result = embed(write_tiff(tmp_path / "a.svs", mpp=None, **description))
    assert result.mpp == 0.499
    assert_cut_from(SECTION, result.features, result.coords)


def test_an_uncompressed_tiled_tiff(embed, tmp_path):
    result = embed(write_tiff(tmp_path / "a.tif", compression=None), slide_mpp=0.5)
    assert_cut_from(SECTION, result.features, result.coords)


@pytest.mark.parametrize("kind", ["dicom", "tiff"])
@pytest.mark.parametrize("mpp", [0.96, 1.05])
def test_a_level_within_five_percent_is_used_unscaled(embed, tmp_path, kind, mpp):
    path = in_folder(tmp_path, pyramid()) if kind == "dicom" else write_tiff(tmp_path / "a.tif", SECTION, HALVED)
    result = embed(path, mpp=mpp)
    assert (result.mpp, result.patch_size_level0) == (1, 448)
    assert_cut_from(HALVED, result.features, result.coords, downsample=2)


def test_otherwise_the_nearest_finer_level_is_shrunk_as_predict_would(embed, archive, client):
    url = archive.add(*(levels := pyramid()))
    result = embed(url, mpp=1.25, all_patches=True)
    assert result.coords.tolist() == [[0, 0], [560, 0], [0, 560], [560, 560]]
    size, origins = {"width_px": 640, "height_px": 480}, (result.coords * 2 // 5).tolist()
    assert np.array_equal(
        vectors_in(client.predict(in_store(url, levels[1]), origins, image_dimensions=size)), result.features
    )


def test_pixels_that_are_not_square(embed, tmp_path):
    measures = [dataset(PixelMeasuresSequence=[dataset(PixelSpacing=[0.0005, 0.00025])])]
    stretched = slide(np.repeat(SECTION, 2, axis=1), SharedFunctionalGroupsSequence=measures)
    result = embed(write(tmp_path / "a.dcm", stretched))
    assert_cut_from(SECTION, result.features, result.coords, downsample=[2, 1])


@pytest.mark.parametrize(
    ("mpp", "problem"), [(None, "does not state"), (1000, "cannot be right"), (0.53, "too coarse")]
)
def test_a_scale_is_never_guessed(embed, tmp_path, mpp, problem):
    path = write(tmp_path / "a.dcm", slide(SECTION, mpp=mpp, ImagedVolumeWidth=None, ImagedVolumeHeight=None))
    with pytest.raises(PathologyError, match=f"{problem}.*{'--slide-mpp' if mpp else '--default-mpp'}"):
        embed(path)
    result = embed(path, slide_mpp=0.25)
    assert result.patch_size_level0 == 448
    assert bool(result.warnings) == (mpp == 0.53)


def test_overlap(embed, tmp_path):
    result = embed(write_tiff(tmp_path / "a.tif"), overlap=100, all_patches=True)
    assert result.coords.tolist() == [[x, y] for y in range(0, 977, 124) for x in range(0, 1377, 124)]


def test_colour_is_converted_as_predict_does(embed, tmp_path, client):
    result = embed(write_tiff(tmp_path / "a.tif", iccprofile=WIDE_GAMUT), icc="sRGB")
    image = inlined(saved(SECTION, icc_profile=WIDE_GAMUT))
    wanted = client.pixels(image, result.coords.tolist(), transform_imaging_to_icc_profile="SRGB")
    assert np.array_equal(as_levels(result.features), wanted)
    assert "no ICC profile" in embed(write_tiff(tmp_path / "b.tif"), icc="SRGB").warnings[0]


def test_what_openslide_did_not_scan_is_white(embed, tmp_path):
    pixels = np.dstack([SECTION, np.full(SECTION.shape[:2], 255, np.uint8)])
    pixels[:224] = 0
    result = embed(
        write_tiff(tmp_path / "a.tif", pixels, photometric="rgb", extrasamples=["assocalpha"]), all_patches=True
    )
    assert (as_levels(result.features[:7]) == 255).all()


@pytest.mark.parametrize("keeper", ["file", "orthanc", "store that drops the positions"])
def test_sparse_tiles_are_placed_and_gaps_are_white(embed, tmp_path, archive, request, keeper):
    order = [index for index in np.random.default_rng(0).permutation(64).tolist() if index != 27]
    level, pixels = sparse(slide(SECTION), order), SECTION.copy()
    pixels[480:640, 600:800] = 255
    if keeper == "file":
        source = write(tmp_path / "a.dcm", level)
    elif keeper == "orthanc":
        source = request.getfixturevalue("orthanc").add(level)
    else:
        source, document = archive.add(level), archive.document
        archive.document = lambda each: {tag: value for tag, value in document(each).items() if tag != "52009230"}
    result = embed(source)
    assert_cut_from(pixels, result.features, result.coords)


def test_tiles_without_positions_or_at_one_position_are_refused(embed, tmp_path):
    with pytest.raises(PathologyError, match="order cannot be assumed"):
        embed(write(tmp_path / "a.dcm", slide(SECTION, DimensionOrganizationType=None)))
    with pytest.raises(PathologyError, match="several frames at one position"):
        embed(write(tmp_path / "b.dcm", sparse(slide(SECTION), [*range(64), 5])))


@pytest.fixture(scope="module")
def lossless():
    return slide(SECTION[300:800, 400:1100], j2k(), uid.JPEG2000Lossless)


@pytest.mark.parametrize("table", ["basic", "none", "extended", "fragments", "fragments without a table"])
def test_frames_are_found_with_any_offset_table(embed, tmp_path, lossless, table):
    (level,), frames = split(lossless, lossless.NumberOfFrames), frames_of(lossless)
    if table == "extended":
        level.PixelData, level.ExtendedOffsetTable, level.ExtendedOffsetTableLengths = encapsulate_extended(frames)
    else:
        level.PixelData = encapsulate(frames, 3 if "fragments" in table else 1, has_bot=table in ("basic", "fragments"))
    result = embed(write(tmp_path / "a.dcm", level), all_patches=True)
    assert_cut_from(SECTION[300:800, 400:1100], result.features, result.coords)


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian])
def test_a_concatenation_in_files(embed, tmp_path, syntax):
    result = embed(in_folder(tmp_path, split(slide(SECTION, syntax=syntax), 10, 54)[::-1]))
    assert_cut_from(SECTION, result.features, result.coords)


def test_a_photograph(embed, tmp_path):
    result = embed(write(tmp_path / "a.dcm", photograph(SECTION)))
    assert_cut_from(SECTION, result.features, result.coords)


@pytest.mark.parametrize("kind", ["native", "compressed", "tiff"])
def test_a_file_cut_short_is_an_error(embed, tmp_path, lossless, kind):
    level = lossless if kind == "compressed" else slide(SECTION)
    path = write_tiff(tmp_path / "a.tif") if kind == "tiff" else write(tmp_path / "a.dcm", level)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(PathologyError, match=r"cut off|damaged|copied whole"):
        embed(path, slide_mpp=0.5)


def test_a_label_is_never_tissue(embed, tmp_path):
    with pytest.raises(PathologyError, match="label"):
        embed(write(tmp_path / "a.dcm", pyramid()[2]))


def test_a_level_of_another_area_is_passed_over(embed, tmp_path):
    base = slide(SECTION)
    result = embed(in_folder(tmp_path, [base, slide(255 - HALVED, mpp=0.25, beside=base)]), mpp=1)
    assert "passed over" in result.warnings[0]
    shrunk = cv2.resize(SECTION, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    assert difference(as_levels(result.features), expected(shrunk, (result.coords // 2).tolist())) == 0


def test_focal_planes_in_separate_instances_are_refused(embed, tmp_path):
    base = slide(SECTION)
    other = slide(SECTION, beside=base, TotalPixelMatrixOriginSequence=[dataset(ZOffsetInSlideCoordinateSystem=2)])
    with pytest.raises(PathologyError, match="focal planes"):
        embed(in_folder(tmp_path, [base, other]))


def test_a_second_region_with_the_same_spacing_is_no_level(embed, tmp_path):
    base = slide(SECTION, mpp=0.25)
    result = embed(in_folder(tmp_path, [base, slide(255 - HALVED, mpp=0.25, beside=base)]))
    assert "another region" in result.warnings[0]
    assert_cut_from(HALVED, result.features, result.coords, downsample=2)


def test_a_tiled_label_page_is_no_level(embed, tmp_path):
    result = embed(write_tiff(tmp_path / "a.tif", SECTION, 255 - SECTION[:700, :700]), mpp=1)
    assert_cut_from(HALVED, result.features, result.coords, downsample=2)


def test_tiffs_of_channels_or_twelve_bits_are_refused(embed, tmp_path):
    with pytest.raises(PathologyError, match="several channels"):
        embed(write_tiff(tmp_path / "a.tif", *np.moveaxis(SECTION, 2, 0)))
    with pytest.raises(PathologyError, match="at most 12"):
        embed(write_tiff(tmp_path / "b.tif", SECTION.astype(np.uint16) << 4))
