"""What a file holds: scenes, levels, focal planes and channels."""

import numpy as np
import pytest
import tifffile

from pathembed import PathologyError
from tests.support.dicom import TISSUE, dataset, difference, slide, write
from tests.support.slide_files import (
    MICRONS,
    OTHER,
    find,
    half,
    notes,
    opened,
    planes,
    read,
    write_czi,
    write_ndpi,
    write_ome,
    write_pages,
    write_scn,
    write_zarr,
)
from tests.support.slides import assert_cut_from, pyramid

STACK = np.stack([TISSUE, TISSUE[::-1], TISSUE[:, ::-1]])


def regions(folder, second):
    first = pyramid(TISSUE)[:2]
    elsewhere = [dataset(XOffsetInSlideCoordinateSystem=5, YOffsetInSlideCoordinateSystem=5)]
    others = [
        slide(each, mpp=0.5 * 2**n, beside=first[0], TotalPixelMatrixOriginSequence=elsewhere, SOPInstanceUID=f"9.{n}")
        for n, each in enumerate((second, half(second)))
    ]
    for number, instance in enumerate([*first, *others]):
        write(folder / f"{number}.dcm", instance)
    return folder


def bioformats2raw(path, *images):
    path.mkdir()
    (path / ".zattrs").write_text('{"bioformats2raw.layout": 3}')
    for index, (name, pixels) in enumerate(images):
        write_zarr(path / str(index), pixels, 2, name=name)
    return path


TWO_SCENES = {
    "OME-TIFF": lambda stem: write_ome(stem, (TISSUE, MICRONS), (OTHER, MICRONS)),
    "OME-TIFF with an overview first": lambda stem: write_ome(
        stem,
        (255 - TISSUE, {"Name": "a.vsi - overview"}),
        (TISSUE, MICRONS),
        (OTHER, MICRONS),
        (OTHER, {"Name": "label"}),
    ),
    "OME-TIFF with each level an image": lambda stem: write_ome(
        stem, (TISSUE, MICRONS), (half(TISSUE), MICRONS), (OTHER, MICRONS), (half(OTHER), {})
    ),
    "plain TIFF": lambda stem: write_pages(stem, TISSUE, half(TISSUE), OTHER),
    "OME-Zarr": lambda stem: bioformats2raw(stem, ("a", TISSUE), ("b", OTHER), ("macro image", OTHER)),
    "CZI": lambda stem: write_czi(stem, (TISSUE, {"scene": 0}), (OTHER, {"scene": 1, "location": (-900, 30)})),
    "DICOM": lambda stem: regions(stem, OTHER),
}


@pytest.mark.parametrize("kind", TWO_SCENES)
def test_each_scene_is_a_slide_and_the_first_has_the_plain_name(embed, tmp_path, kind):
    found = find(path := TWO_SCENES[kind](tmp_path / "a"))
    assert [(each.name, each.location) for each in found] == [("a", str(path)), ("a-scene-2", f"{path} (scene 2)")]
    for source, pixels in ((path, TISSUE), (found[1].location, OTHER)):
        result = embed(source, tmp_path / "out", all_patches=True)
        assert_cut_from(pixels, result.features, result.coords)
        assert "holds 2 scenes" in result.warnings[0]
    assert sorted(each.name for each in tmp_path.glob("out/*.h5")) == ["a-scene-2.h5", "a.h5"]
    assert "no scene 3" in find(f"{path} (scene 3)")[0].problem


@pytest.mark.parametrize("size", [np.s_[:, :], np.s_[:504, :680]])
def test_dicom_regions_of_like_size_keep_their_own_levels(tmp_path, size):
    second = TISSUE[::-1][size].copy()
    for reference, pixels in zip(find(regions(tmp_path, second)), (TISSUE, second), strict=True):
        assert np.array_equal(read(reference, level=1), half(pixels))


def test_a_scene_half_the_size_of_another_is_no_level_of_it(tmp_path):
    found = find(write_ome(tmp_path / "a.tif", (TISSUE, MICRONS), (half(TISSUE[::-1] // 2), MICRONS)))
    assert np.array_equal(read(found[1]), half(TISSUE[::-1] // 2))


@pytest.mark.parametrize("shrink", [1.25, 2])
def test_two_needle_biopsies_of_one_shape_are_two_scenes(tmp_path, shrink):
    scenes = []
    for factor, row in ((1, 300), (shrink, 500)):
        scenes.append(glass := np.full((round(2000 / factor), round(2400 / factor), 3), 243, np.uint8))
        glass[row : row + 90, 100:800] = TISSUE[:90]
    for path in (
        write_pages(tmp_path / "a.tif", *scenes),
        write_ome(tmp_path / "b.tif", *((s, MICRONS) for s in scenes)),
    ):
        assert all(np.array_equal(read(found), pixels) for found, pixels in zip(find(path), scenes, strict=True))


def test_a_reduced_page_is_a_level_of_the_scan_before_it(tmp_path):
    second, reduced = TISSUE[::-1][:416, :560].copy(), {"subfiletype": 1}
    found = find(write_pages(tmp_path / "a.tif", TISSUE, (half(TISSUE), reduced), second, (half(second), reduced)))
    assert np.array_equal(read(found[1], level=1), half(second))


@pytest.mark.parametrize(("name", "count"), [("macro mask image", 1), ("a.svs #2", 1), ("Case 12 - MAP2", 2)])
def test_labels_are_told_by_name_or_by_having_no_scale_and_stains_are_not(tmp_path, name, count):
    extra = {"Name": name} | ({} if "#" in name else MICRONS)
    assert len(find(write_ome(tmp_path / "a.tif", (TISSUE, MICRONS), (OTHER, extra)))) == count


def test_a_bright_field_scene_comes_before_a_fluorescent_one(tmp_path):
    dapi = (TISSUE[..., 0], {"Channel": {"Name": "DAPI"}})
    first, second = find(write_ome(tmp_path / "a.tif", dapi, (OTHER, MICRONS)))
    assert np.array_equal(read(first), OTHER)
    with pytest.raises(PathologyError, match="fluorescence"):
        read(second)


def test_an_unnamed_overview_is_told_by_its_scale_and_reported(tmp_path):
    assert "taken for an overview" in notes(
        write_pages(tmp_path / "a.tif", (OTHER, {"resolution": (900, 900)}), TISSUE)
    )


@pytest.mark.parametrize("description", [None, "Aperio Leica Biosystems GT450 v1.0.1|MPP = 0.5"])
def test_a_macro_that_is_larger_than_a_small_scan_does_not_take_its_place(tmp_path, description):
    macro = (TISSUE, {"tile": None, "subfiletype": 9})
    assert np.array_equal(read(write_pages(tmp_path / "a.svs", (OTHER, {"description": description}), macro)), OTHER)


def test_a_file_of_labels_is_refused(tmp_path):
    with pytest.raises(PathologyError, match="no scan of tissue, only: label image"):
        read(write_ome(tmp_path / "a.tif", (TISSUE, MICRONS | {"Name": "label image"})))


def test_a_manifests_name_covers_all_scenes_and_its_mask_the_first(tmp_path):
    for name in ("a.tif", "ö.tif"):
        TWO_SCENES["OME-TIFF"](tmp_path / name)
    (tmp_path / "list.csv").write_text("slide,name,mask\na.tif,x,\nö.tif,y,m.png\no\u0308.tif (scene 2),z,n.png\n")
    assert [each.name for each in find(tmp_path / "list.csv")] == ["x", "x-scene-2", "y", "z-scene-2"]


def test_leica_regions_lie_as_on_the_glass(tmp_path):
    path = write_scn(tmp_path / "a.scn", {(100, 200): TISSUE, (1000, 300): OTHER})
    assert np.array_equal(read(path)[300:700, 1000:1600], OTHER)
    with opened(path) as opening:
        assert (opening.scanned_origin, opening.scanned_size) == ((100, 200), (1500, 520))
        assert "2 scenes" in opening.warnings[0]


def several_files(folder, has_companion):
    """Red, green and blue in a file each."""
    names = [f"{colour}.ome.tif" for colour in ("red", "green", "blue")]
    runs = [
        f'<TiffData FirstC="{n}" IFD="0"><UUID FileName="{name}">urn:uuid:{n}</UUID></TiffData>'
        for n, name in enumerate(names)
    ]
    colours = "".join(f'<Channel Color="{each}"/>' for each in (-16776961, 16711935, 65535))
    sizes = 'DimensionOrder="XYZCT" SizeX="700" SizeY="520" SizeC="3" SizeZ="1" SizeT="1" Type="uint8"'
    image = f"<Image><Pixels {sizes}>{colours}{''.join(runs)}</Pixels></Image>"
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    wrap = f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="urn:uuid:{{}}">{{}}</OME>'
    for n, name in enumerate(names):
        text = wrap.format(n, '<BinaryOnly MetadataFile="all.companion.ome"/>' if has_companion else image)
        write_pages(folder / name, (TISSUE[..., n].copy(), {"description": text}))
    if has_companion:
        (folder / "all.companion.ome").write_text(wrap.format(9, image))


@pytest.mark.parametrize("has_companion", [False, True])
def test_an_ome_tiff_over_several_files_is_one_slide_by_any_of_them(tmp_path, has_companion):
    several_files(tmp_path, has_companion)
    for source in (tmp_path, *tmp_path.iterdir()):
        assert [each.name for each in find(source)] == ["red.ome"]
        assert np.array_equal(read(source), TISSUE)
    (tmp_path / "blue.ome.tif").unlink()
    with pytest.raises(PathologyError, match=r"blue\.ome\.tif is missing"):
        read(tmp_path)


def test_a_companion_file_describes_plain_tiffs(tmp_path):
    several_files(tmp_path, has_companion=True)
    for n, name in enumerate(("red", "green", "blue")):
        write_pages(tmp_path / f"{name}.ome.tif", TISSUE[..., n].copy(), ome=False)
    assert np.array_equal(read(tmp_path), TISSUE)


def test_a_namesake_from_another_set_is_refused(tmp_path):
    several_files(tmp_path, has_companion=False)
    (tmp_path / "blue.ome.tif").write_bytes((tmp_path / "green.ome.tif").read_bytes())
    with pytest.raises(PathologyError, match="UUID differs"):
        read(tmp_path / "red.ome.tif")


def test_ome_xml_left_over_from_another_image_is_not_believed(tmp_path):
    xml = tifffile.tiffcomment(write_ome(tmp_path / "a.tif", (TISSUE, {"PhysicalSizeX": 0.25})))
    with opened(write_pages(tmp_path / "b.tif", (half(TISSUE), {"description": xml}))) as opening:
        assert (opening.mpp, "another image" in opening.warnings[0]) == ((0.5, 0.5), True)


def write_imagej(path, pixels, axes, **metadata):
    tifffile.imwrite(path, pixels, imagej=True, metadata={"axes": axes} | metadata)
    return path


STACKS = {
    "OME-TIFF": lambda path: write_ome(path, (STACK, {"axes": "ZYXS"})),
    "OME-TIFF by channels": lambda path: write_ome(path, (np.moveaxis(STACK, 3, 0), {"axes": "CZYX"})),
    "pages": lambda path: write_pages(path, *STACK),
    "ImageDepth": lambda path: write_pages(path, (STACK, {"volumetric": True})),
    "ImageJ": lambda path: write_imagej(path, STACK, "ZYXS"),
    "OME-Zarr": lambda path: write_zarr(path, axes="czyx", data=[np.moveaxis(STACK, 3, 0)]),
    "CZI": lambda path: write_czi(path, *((each, {"plane": {"Z": z}}) for z, each in enumerate(STACK))),
}


@pytest.mark.parametrize("kind", STACKS)
def test_a_z_stack_is_read_at_the_plane_asked_for(tmp_path, kind):
    path = STACKS[kind](tmp_path / "a")
    for plane, pixels in enumerate(STACK):
        assert np.array_equal(read(path, plane), pixels)
        assert f"3 focal planes, and plane {plane} was" in notes(path, plane)
    with pytest.raises(PathologyError, match="from 0 to 2"):
        read(path, 3)


def test_each_plane_of_a_stack_has_its_own_levels(embed, tmp_path):
    path = write_pages(tmp_path / "a.tif", *STACK, *((half(each), {"subfiletype": 1}) for each in STACK))
    for plane in (0, 2):
        result = embed(path, tmp_path / "out", plane=plane, mpp=1, all_patches=True)
        assert_cut_from(half(STACK[plane]), result.features, result.coords, downsample=2)


def test_an_ndpi_stack_begins_with_the_plane_in_focus(tmp_path):
    stack = STACK[:, :512, :696]
    path = write_ndpi(tmp_path / "a.ndpi", dict(zip((-1200, 0, 1200), stack, strict=True)))
    for plane, pixels in enumerate(stack[[1, 0, 2]]):
        assert difference(read(path, plane), pixels) < 2
        assert f"plane {plane} was" in notes(path, plane)


def channels(*names, pixels=TISSUE, **attributes):
    stack = np.stack([pixels[..., n % 3] for n in range(len(names))])
    return lambda path: write_ome(path, (stack, {"axes": "CYX", "Channel": {"Name": list(names)} | attributes}))


EPIFLUORESCENCE = [dataset(IlluminationTypeCodeSequence=[dataset(CodeValue="111743")])]
REFUSED = {
    "dyes": (channels("DAPI", "FITC", "Cy5"), r"fluorescence \(3 channels: DAPI, FITC, Cy5"),
    "markers": (channels("CD3", "CD8", "Ki67"), "several channels"),
    "a wavelength": (channels("R", "G", "B", ExcitationWavelength=[550, 488, 360]), "fluorescence"),
    "dark channels": (channels("R", "G", "B", pixels=(255 - TISSUE) // 8), "fluorescence .* dark"),
    "four channels": (channels("R", "G", "B", "X"), r"several channels \(4"),
    "grey pages": (lambda path: write_pages(path, *planes(TISSUE), byteorder=">"), "several channels"),
    "five samples": (
        lambda path: write_pages(path, (TISSUE[..., [0, 1, 2, 0, 1]], {"planarconfig": "contig"})),
        "5 samples a pixel",
    ),
    "deep grey": (lambda path: write_pages(path, TISSUE[..., 0] * np.uint16(257)), "grey with 16 bits"),
    "14 bits in 16": (lambda path: write_pages(path, TISSUE * np.uint16(64)), "at most 14"),
    "floats": (lambda path: write_pages(path, TISSUE / np.float32(255)), "floating-point"),
    "a film": (lambda path: write_imagej(path, STACK, "TYXS"), "3 time points"),
    "Zarr": (lambda path: write_zarr(path, labels=("Hoechst", "GFP", "mCherry")), "fluorescence"),
    "CZI": (lambda path: write_czi(path, (TISSUE[..., 0], {}), channel_names={0: "DAPI"}), "fluorescence"),
    "deep CZI": (lambda path: write_czi(path, (TISSUE[..., 0] * np.uint16(16), {})), "grey with 16 bits"),
    "NDPI": (lambda path: write_ndpi(path.with_suffix(".ndpi"), {0: TISSUE[:64, :64]}, "TRITC"), "filter TRITC"),
    "SCN": (lambda path: write_scn(path, {(0, 0): OTHER}, "fluorescence"), "fluorescence"),
    "DICOM": (lambda path: write(path, slide(TISSUE[..., 0], OpticalPathSequence=EPIFLUORESCENCE)), "fluorescence"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_is_not_bright_field_is_refused_with_the_cause(tmp_path, kind):
    build, cause = REFUSED[kind]
    with pytest.raises(PathologyError, match=cause) as refusal:
        read(build(tmp_path / "a"))
    assert "damaged" not in str(refusal.value)


def test_channels_are_ordered_by_their_names_or_colours(tmp_path):
    by_name = channels("Blue", "Green", "Red", pixels=TISSUE[..., ::-1])
    by_colour = channels("", "", "", pixels=TISSUE[..., ::-1], Color=[65535, 16711935, -16776961])
    for build in (by_name, by_colour):
        assert np.array_equal(read(build(tmp_path / "a.tif")), TISSUE)
    assert "read as red, green and blue" in notes(channels("Channel 0", "Channel 1", "Channel 2")(tmp_path / "a.tif"))


def test_deep_colour_is_scaled_by_the_bits_that_it_states(tmp_path):
    assert np.array_equal(
        read(write_ome(tmp_path / "a.tif", (TISSUE * np.uint16(16), {"SignificantBits": 12}))), TISSUE
    )


def test_a_dark_picture_gets_a_warning(embed, tmp_path):
    assert "dark" in embed(write_pages(tmp_path / "a.tif", (255 - TISSUE) // 8), all_patches=True).warnings[0]
