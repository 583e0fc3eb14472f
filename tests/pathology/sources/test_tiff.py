"""A TIFF gives its true pixels in any layout, and damage is named."""

import random
import struct

import imagecodecs
import numpy as np
import openslide
import pytest
import tifffile
from PIL import Image

from pathembed import PathologyError
from pathembed.pathology.source import Window
from pathembed.pathology.sources import segments
from tests.dicom_io.codecs.test_frames import JPEG_XL, adobe_rgb, recompressed, unmarked
from tests.support.dicom import TISSUE, WIDE_GAMUT, as_jpeg, cut, cut_into_tiles, difference, slide, write
from tests.support.slide_files import PER_CM, half, notes, opened, planes, read, set_tag, whole, write_pages
from tests.support.slides import SECTION

LOSSLESS = {
    **dict.fromkeys((None, "lzw", "zlib", "deflate", "packbits", "zstd", "lzma")),
    "jpeg2000": {"reversible": True},
    "webp": {"lossless": True},
    "jpegxl": {"lossless": True, "effort": 1},
}
APERIO = {"description": "Aperio Image Library v12\n700x520|AppMag = 20|MPP = 0.25"}


def random_layout(choose):
    """The options of a file, and how to arrange a level's pixels for it."""
    codec = choose.choice(list(LOSSLESS))
    form = choose.choice(["rgb", "rgba"] if codec == "webp" else ["rgb", "rgba", "planar", "pages", "grey", "deep"])
    options = {"compression": codec, "compressionargs": LOSSLESS[codec], "photometric": "rgb"}
    options["predictor"] = codec in ("lzw", "zlib", "zstd") and choose.random() < 0.5
    if choose.random() < 0.5:
        options["tile"] = tuple(choose.choice([16, 48, 64, 240, 256, 1040]) for _ in "yx")
    else:
        options |= {"tile": None, "rowsperstrip": choose.choice([1, 7, 64, 100, 5000])}
    options |= {
        "planar": {"planarconfig": "separate"},
        "pages": {"photometric": "minisblack", "metadata": {"axes": "CYX", "Channel": {"Name": ["R", "G", "B"]}}},
        "grey": {"photometric": "minisblack"},
    }.get(form, {})
    arrange = {
        "rgb": lambda pixels: pixels,
        "rgba": lambda pixels: np.dstack([pixels, np.full(pixels.shape[:2], 255, np.uint8)]),
        "grey": lambda pixels: pixels[..., 1].copy(),
        "deep": lambda pixels: pixels.astype(np.uint16) * 257,
    }.get(form, planes)
    return form, options, arrange


@pytest.mark.parametrize("seed", range(120))
def test_a_picture_in_a_random_layout_comes_back(tmp_path, seed):
    choose = random.Random(seed)
    form, options, arrange = random_layout(choose)
    pixels = np.tile(TISSUE[200:], (1, 3, 1))[: choose.randint(40, 320), : choose.choice([41, 300, 1400, 2100])].copy()
    is_sub = form == "pages" or choose.random() < 0.5
    write_pages(
        path := tmp_path / "a.tif",
        (arrange(pixels), options | {"subifds": int(is_sub) or None}),
        (arrange(half(pixels)), options | {"subfiletype": 1, "metadata": None}),
        bigtiff=choose.random() < 0.5,
        byteorder=choose.choice("<>"),
        ome=form == "pages",
    )
    with opened(path) as opening:
        assert opening.mpp == (0.5, 0.5)
        for level, truth in zip(opening.levels, (pixels, half(pixels)), strict=True):
            truth = truth[..., 1] if form == "grey" else truth
            windows = [Window(0, 0, *level.source.size)]
            windows += [Window(*(choose.randint(-20, side) for side in level.source.size), 90, 70) for _ in range(5)]
            windows += [Window(x, 9, 30, 20) for x in range(-15, 200, 25)]
            for window, region in zip(windows, level.source.read(windows), strict=True):
                assert np.array_equal(region, cut(truth, *window))


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("rows", [300, 1040])
def test_strips_too_large_to_decode_side_by_side(tmp_path, monkeypatch, compression, rows):
    monkeypatch.setattr(segments, "_BYTES_AT_ONCE", 100_000)
    pixels = np.tile(TISSUE, (2, 7, 1))
    path = write_pages(tmp_path / "a.tif", (pixels, {"tile": None, "rowsperstrip": rows, "compression": compression}))
    assert np.array_equal(read(path), pixels)


def write_encoded(path, encode, compression="jpeg", pixels=TISSUE, **options):
    tiles = iter([bytes(encode(each)) for each in cut_into_tiles(pixels, 128, 128)])
    given = {"outcolorspace": "rgb"} if compression == "jpeg" else None
    common = {"shape": pixels.shape, "dtype": "u1", "tile": (128, 128), "photometric": "rgb", "metadata": None}
    tifffile.imwrite(path, tiles, compression=compression, compressionargs=given, **common | PER_CM | options)
    return path


def as_ycbcr(tile):
    return np.asarray(Image.fromarray(tile).convert("YCbCr"))


JPEG_TILES = {
    "JFIF": lambda tile: imagecodecs.jpeg8_encode(tile, level=98, subsampling="444"),
    "subsampled": lambda tile: imagecodecs.jpeg8_encode(tile, level=98, subsampling="420"),
    "Adobe's RGB": adobe_rgb,
    "unmarked RGB": unmarked,
    "unmarked YCbCr": lambda tile: unmarked(as_ycbcr(tile)),
}


@pytest.mark.parametrize("name", JPEG_TILES)
def test_jpeg_tiles_tagged_rgb_have_their_true_colours(tmp_path, name):
    assert difference(read(write_encoded(tmp_path / "a.tif", JPEG_TILES[name])), TISSUE) < 4


@pytest.mark.parametrize("brightness", [1, 0.68])
@pytest.mark.parametrize("convert", [np.asarray, as_ycbcr])
def test_a_level_of_unmarked_jpeg_has_one_colour_in_tiff_and_in_dicom(tmp_path, brightness, convert):
    pixels = (SECTION * brightness).astype(np.uint8)

    def encode(tile):
        return unmarked(convert(tile))

    for path in (
        write_encoded(tmp_path / "a.tif", encode, pixels=pixels),
        write(tmp_path / "a.dcm", slide(pixels, encode)),
    ):
        assert np.abs(read(path).astype(int) - pixels).max() < 20


@pytest.mark.parametrize("convert", [np.asarray, as_ycbcr])
def test_unmarked_jpeg_keeps_its_colour_when_recompressed_as_jpeg_xl(tmp_path, convert):
    encode = recompressed(lambda tile: unmarked(convert(tile)))
    assert difference(read(write_encoded(tmp_path / "a.tif", encode, "jpegxl")), TISSUE) < 4
    assert difference(read(write(tmp_path / "a.dcm", slide(TISSUE, encode, JPEG_XL + "1"))), TISSUE) < 4


@pytest.mark.parametrize("tissue", [TISSUE, TISSUE[200:300, 300:400]], ids=["much", "one tile"])
@pytest.mark.parametrize("convert", [np.asarray, as_ycbcr])
def test_blank_tiles_from_another_encoder_do_not_decide_the_colour(tmp_path, tissue, convert):
    pixels = np.pad(tissue, [(640, 160), (400, 200), (0, 0)], constant_values=255)

    def encode(tile):
        return as_jpeg(tile) if np.isin(tile, (0, 255)).all() else unmarked(convert(tile))

    for path in (
        write_encoded(tmp_path / "a.tif", encode, pixels=pixels),
        write(tmp_path / "a.dcm", slide(pixels, encode)),
    ):
        assert np.abs(read(path).astype(int) - pixels).max() < 20


def j2k(convert, mct):
    return lambda tile: imagecodecs.jpeg2k_encode(convert(tile), codecformat="j2k", reversible=True, mct=mct)


JPEG_2000_TILES = {
    "Aperio's YCbCr": (j2k(as_ycbcr, False), 33003, APERIO),
    "Aperio's RGB": (j2k(np.asarray, True), 33005, APERIO),
    "Bio-Formats' RGB under the code for YCbCr": (j2k(np.asarray, False), 33003, {}),
    "libvips' YCbCr": (j2k(as_ycbcr, True), 33004, {"software": False}),
    "libvips' RGB": (j2k(np.asarray, True), 33004, {"software": False}),
}


@pytest.mark.parametrize("name", JPEG_2000_TILES)
def test_jpeg_2000_tiles_have_their_true_colours(tmp_path, name):
    encode, code, options = JPEG_2000_TILES[name]
    assert difference(read(write_encoded(tmp_path / "a.tif", encode, code, **options)), TISSUE) < 1.5


@pytest.mark.parametrize("arguments", [{"outcolorspace": "rgb"}, {}])
def test_an_svs_equals_openslides_and_has_its_scale_and_profile(tmp_path, arguments):
    jpeg = APERIO | {"compression": "jpeg", "compressionargs": arguments, "tile": (240, 240)}
    aside = {"tile": None, "subfiletype": 1, "description": "Aperio Image Library v12\nlabel 350x260"}
    thumbnail, label = (half(half(TISSUE)), {"tile": None}), (255 - half(TISSUE), aside)
    path = write_pages(
        tmp_path / "a.svs", (TISSUE, jpeg | {"iccprofile": WIDE_GAMUT}), thumbnail, (half(TISSUE), jpeg), label
    )
    with opened(path) as opening, openslide.OpenSlide(path) as theirs:
        assert (opening.mpp, len(opening.levels), opening.levels[1].source.profile()) == ((0.25, 0.25), 2, WIDE_GAMUT)
        for level, size in enumerate(theirs.level_dimensions):
            assert np.array_equal(whole(opening, level), np.asarray(theirs.read_region((0, 0), level, size))[..., :3])


def test_a_ventana_tiff_has_its_scale_and_padded_levels(tmp_path):
    xmp = [(700, "B", 26, b'<iScan ScanRes="0.465"/>  ')]
    padded = np.pad(half(TISSUE), [(0, 124), (0, 34), (0, 0)])
    label = (255 - TISSUE, {"tile": None, "description": "Label Image", "extratags": xmp})
    levels = [(each, {"description": f"level={n} mag={20 >> n}"}) for n, each in enumerate((TISSUE, padded))]
    with opened(write_pages(tmp_path / "a.tif", label, *levels)) as opening:
        assert (opening.mpp, opening.levels[1].downsample) == ((0.465, 0.465), (2, 2))
        assert np.array_equal(whole(opening), TISSUE)


def test_levels_padded_to_whole_tiles_keep_their_true_factor(tmp_path):
    pixels = np.pad(TISSUE, [(0, 120), (0, 196), (0, 0)])
    level = np.pad(half(pixels), [(0, 64), (0, 64), (0, 0)])
    with opened(write_pages(tmp_path / "a.tif", pixels, (level, {"subfiletype": 1}))) as opening:
        assert opening.levels[1].downsample == (2, 2)


@pytest.mark.parametrize("compression", ["png", "jpegxr"])
def test_png_and_jpeg_xr_tiles(tmp_path, compression):
    assert np.array_equal(read(write_pages(tmp_path / "a.tif", (TISSUE, {"compression": compression}))), TISSUE)


@pytest.mark.parametrize("mode", ["P", "CMYK", "1", "LA", "YCbCr"])
def test_rarer_kinds_read_as_in_pillow(tmp_path, mode):
    Image.fromarray(TISSUE).convert(mode).save(path := tmp_path / "a.tif", compression="tiff_lzw")
    with Image.open(path) as image:
        assert np.array_equal(read(path), np.asarray(image.convert("RGB")))


def test_white_is_zero(tmp_path):
    path = write_pages(tmp_path / "a.tif", (255 - TISSUE[..., 0], {"photometric": "miniswhite"}))
    assert np.array_equal(read(path)[..., 2], TISSUE[..., 0])


@pytest.mark.parametrize("kind", ["assocalpha", "unassalpha", "png", "webp"])
def test_what_is_transparent_is_white(tmp_path, kind):
    pixels = np.zeros((20, 30, 4), np.uint8)
    pixels[:, 10:20], pixels[:, 20:] = (50 if kind == "assocalpha" else 100, 0, 0, 128), (1, 2, 3, 255)
    if kind in ("png", "webp"):
        Image.fromarray(pixels).save(path := tmp_path / f"a.{kind}", lossless=True)
    else:
        path = write_pages(tmp_path / "a.tif", (pixels, {"extrasamples": [kind]}))
    assert read(path)[0, ::10].tolist() == [[255, 255, 255], [177, 127, 127], [1, 2, 3]]


def test_a_tile_that_was_not_stored_is_white_with_a_warning(tmp_path):
    path = set_tag(write_pages(tmp_path / "a.tif", TISSUE), "TileByteCounts", lambda counts: (0, *counts[1:]))
    assert (read(path)[:128, :128] == 255).all()
    assert "nothing for 1 of its tiles" in notes(path)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-500])


def looped(path):
    data = bytearray(path.read_bytes())
    (first,) = struct.unpack_from("<I", data, 4)
    struct.pack_into("<I", data, first + 2 + 12 * struct.unpack_from("<H", data, first)[0], first)
    path.write_bytes(data)


def spoiled(path):
    with tifffile.TiffFile(path) as file:
        start, count = file.pages[0].dataoffsets[8], file.pages[0].databytecounts[8]
    data = bytearray(path.read_bytes())
    data[start + count // 2 : start + count] = bytes(count - count // 2)
    path.write_bytes(data)


DAMAGE = {
    "cut off": (cut_short, "cut off or damaged: tile 30 of 30 points outside"),
    "a tile outside": (lambda path: set_tag(path, "TileOffsets", lambda at: (2**31, *at[1:])), "tile 1 of 30 points"),
    "a loop": (looped, "directories form a loop"),
    "terapixels": (lambda path: set_tag(set_tag(path, "ImageWidth", 2**22), "ImageLength", 2**22), "claims 4,194,304"),
    "a huge tile": (lambda path: set_tag(set_tag(path, "TileWidth", 2**20), "TileLength", 2**20), "too large"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_header_is_refused_with_the_cause(tmp_path, name):
    spoil, cause = DAMAGE[name]
    spoil(path := write_pages(tmp_path / "a.tif", TISSUE))
    with pytest.raises(PathologyError, match=cause):
        read(path)


@pytest.mark.parametrize("compression", ["jpeg", "zlib", "zstd", "png"])
def test_a_damaged_tile_is_never_painted_over(tmp_path, compression):
    spoiled(path := write_pages(tmp_path / "a.tif", (TISSUE, {"compression": compression})))
    with pytest.raises(PathologyError, match=r"damaged: the pixels at \(256, 128\)"):
        read(path)


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "jpeg", "jpeg2000", "webp", "jpegxl"])
def test_a_short_tile_is_never_filled_up(tmp_path, compression):
    path = write_pages(tmp_path / "a.tif", (TISSUE, {"compression": compression}))
    set_tag(path, "TileByteCounts", lambda counts: (*counts[:8], counts[8] // 2, *counts[9:]))
    with pytest.raises(PathologyError, match=r"damaged: the pixels at \(256, 128\)"):
        read(path)


def test_an_unknown_compression_is_not_called_damage(tmp_path):
    with pytest.raises(PathologyError, match=r"compression JBIG.*vips tiffsave") as refusal:
        read(set_tag(write_pages(tmp_path / "a.tif", TISSUE), "Compression", 34661))
    assert "damaged" not in str(refusal.value)
