"""Slide files, from their first bytes to their pixels."""

import json
import zipfile

import numpy as np
import pytest
from pydicom.fileset import FileSet

from pathembed.pathology.errors import FAILURES
from pathembed.pathology.slides.grid import plan_grid
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.source import Window
from tests.fuzz.mutations import mutated_bytes, mutated_json, mutated_text
from tests.fuzz.rounds import fuzz
from tests.support.dicom import TISSUE, file_bytes, slide
from tests.support.slide_files import (
    MICRONS,
    files_in,
    find,
    half,
    opened,
    planes,
    read,
    write_czi,
    write_ome,
    write_pages,
    write_zarr,
    write_zip,
)

PIXELS = TISSUE[200:248, 300:364].copy()
SMALL = {"tile": (32, 32)}
XML_PIECES = [*'<>"=/& 0-9', "../", "1e400", "999999999999", "&a;", "<!DOCTYPE a [<!ENTITY a 'b'>]>", "<TiffData/>"]


def use(path):
    """All that a run does with an input's files, short of embedding them."""
    for reference in find(path):
        with opened(reference) as opening:
            if min(opening.size) >= 224:
                plan_grid(opening, SlideOptions(slide_mpp=0.5))
            for level in opening.levels:
                (pixels,) = level.source.read([Window(0, 0, 64, 48)])
                assert (pixels.shape, pixels.dtype) == ((48, 64, 3), np.uint8)
                level.source.profile()


def fuzz_file(path, originals, rounds, mutate=mutated_bytes):
    def parse(data):
        path.write_bytes(data)
        use(path)

    fuzz(rounds, lambda random: mutate(random, random.choice(originals)), parse, FAILURES)


def tiffs(folder, kind):
    def written(*pages, **options):
        return write_pages(folder / "original", *pages, **options).read_bytes()

    if kind == "layouts":
        yield written((PIXELS, SMALL | {"subifds": 1}), (half(PIXELS), SMALL | {"subfiletype": 1}), byteorder=">")
        yield written((PIXELS, {"tile": None, "rowsperstrip": 7, "compression": None}), half(PIXELS), bigtiff=True)
        yield written((planes(PIXELS), SMALL | {"planarconfig": "separate", "photometric": "rgb", "predictor": True}))
        yield written((PIXELS[..., 0], {"photometric": "palette", "colormap": np.ones((3, 256), np.uint16)}))
    elif kind == "dialects":
        yield written((PIXELS, {"description": "Aperio Image\n|MPP = 0.5"}), PIXELS, (PIXELS, {"description": "label"}))
        yield written((PIXELS, {"description": "ImageJ=1\nimages=2\nslices=2\nunit=um\n"}), PIXELS)
        yield written((PIXELS, {"description": "level=0 mag=20", "extratags": [(700, "s", 0, '<iScan ScanRes="1"/>')]}))
    else:
        for codec in ("lzw", "packbits", "zstd", "jpeg", "jpeg2000", "webp", "jpegxl", "png"):
            yield written((PIXELS, SMALL | {"compression": codec}))


def mutated_header(random, data):
    """tifffile puts the first directory before the pixels."""
    return mutated_bytes(random, data[:400]).ljust(400, b"\0")[:400] + data[400:]


@pytest.mark.parametrize("kind", ["layouts", "dialects", "codecs"])
@pytest.mark.parametrize("mutate", [mutated_bytes, mutated_header])
def test_tiffs(tmp_path, kind, mutate):
    fuzz_file(tmp_path / "a.tif", list(tiffs(tmp_path, kind)), 500, mutate)


@pytest.mark.parametrize("kind", ["layouts", "codecs"])
def test_a_tiff_that_is_cut_short_is_right_or_refused(tmp_path, kind):
    path, originals = tmp_path / "a.tif", []
    for data in tiffs(tmp_path, kind):
        path.write_bytes(data)
        originals.append((data, read(path)))

    def make(random):
        data, pixels = random.choice(originals)
        return data[
            : random.choice([len(data), len(data) - random.randint(1, 20), random.randrange(len(data))])
        ], pixels

    def parse(given):
        path.write_bytes(given[0])
        assert np.array_equal(read(find(path)[0]), given[1])

    fuzz(300, make, parse, FAILURES)


def test_ome_xml(tmp_path):
    stack = np.stack([planes(PIXELS)] * 2), MICRONS | {"axes": "ZCYX", "Channel": {"Name": ["R", "G", "B"]}}
    data = write_ome(tmp_path / "original", stack, (half(PIXELS), MICRONS)).read_bytes()
    start, stop = data.index(b"<Image"), data.index(b"</OME>")
    digits = [at for at in range(start, stop) if data[at : at + 1].isdigit()]

    def mutate(random, _):
        text = mutated_text(random, data[start:stop].decode(), XML_PIECES).encode()
        return (
            data[:start] + text.ljust(stop - start)[: stop - start] + data[stop:]
            if random.random() < 0.3
            else digit(random)
        )

    def digit(random):
        at = random.choice(digits)
        return data[:at] + str(random.randrange(10)).encode() + data[at + 1 :]

    fuzz_file(tmp_path / "a.tif", [data], 500, mutate)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, version):
    folder = write_zarr(tmp_path / "a.zarr", PIXELS, version, **({"shards": (3, 128, 128)} if version == 3 else {}))
    originals = files_in(folder)

    def make(random):
        name, data = random.choice(sorted(originals.items()))
        if not data.startswith(b"{"):
            return name, mutated_bytes(random, data)
        words = ["x", "c", "scale", "zstd", "plate", "series", "bioformats2raw.layout", "<u2", "uint16"]
        return name, json.dumps(mutated_json(random, json.loads(data), words=words, may_nest=False)).encode()

    def parse(given):
        (folder / given[0]).write_bytes(given[1])
        try:
            use(folder)
        finally:
            (folder / given[0]).write_bytes(originals[given[0]])

    fuzz(300, make, parse, FAILURES)


def test_czi(tmp_path):
    blocks = (PIXELS[:12, :16], {"scene": 0}), (PIXELS[:12, :16], {"scene": 1, "location": (20, 0)})
    originals = [write_czi(tmp_path / "original", *blocks, compression=each).read_bytes() for each in (None, "zstd1:")]

    def mutate(random, data):
        at = random.choice([0, data.index(b"ZISRAWSUBBLOCK"), data.index(b"ZISRAWDIRECTORY") + 128])
        return data[:at] + mutated_bytes(random, data[at : at + 300]).ljust(300, b"\0")[:300] + data[at + 300 :]

    fuzz_file(tmp_path / "a.czi", originals, 500, mutate)


def test_zips(tmp_path):
    members = {"x/a.dcm": file_bytes(slide(PIXELS, tile=(64, 48), profile=None)), "b.txt": b"notes"}
    methods = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED
    originals = [write_zip(tmp_path / "original", members, each).read_bytes() for each in methods]

    def mutate(random, data):
        return random.choice([mutated_bytes(random, data), data[:-150] + mutated_bytes(random, data[-150:])])

    fuzz_file(tmp_path / "a.zip", originals, 500, mutate)


def test_dicomdir(tmp_path):
    disc = FileSet()
    disc.add(slide(PIXELS, StudyDate="20260101", StudyTime="1200", StudyID="1", SeriesNumber=1, AccessionNumber=""))
    disc.write(tmp_path)
    disc._stage["t"].cleanup()  # pydicom leaves it to the garbage collector, with a warning
    fuzz_file(tmp_path / "DICOMDIR", [(tmp_path / "DICOMDIR").read_bytes()], 300)
