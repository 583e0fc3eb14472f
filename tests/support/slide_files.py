"""Known pixels as scanners and converters write them, and the product's readers without a model."""

import contextlib
import importlib.util
import io
import struct
import zipfile

import cv2
import numpy as np
import tifffile
import zarr
from PIL import Image

from pathembed.pathology.errors import SlideError
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import StoreAccess
from pathembed.pathology.source import Window
from tests.support.dicom import TISSUE
from tests.support.processes import need

OTHER = np.ascontiguousarray(TISSUE[::-1, ::-1][:400, :600])
PER_CM = {"resolution": (20_000, 20_000), "resolutionunit": "CENTIMETER"}
MICRONS = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}


def find(*inputs, **access):
    with Opener(StoreAccess(**access)) as opener:
        return find_slides(list(map(str, inputs)), opener)


@contextlib.contextmanager
def opened(source, plane=0, **access):
    """The one slide of an input, or a reference."""
    (reference,) = [source] if hasattr(source, "identity") else find(source, **access)
    if reference.problem:
        raise SlideError(reference.problem)
    with Opener(StoreAccess(**access)) as opener, opener.open(reference, plane) as slide:
        yield slide


def whole(slide, level=0):
    source = slide.levels[level].source
    (pixels,) = source.read([Window(0, 0, *source.size)])
    return pixels


def read(source, plane=0, level=0, **access):
    with opened(source, plane, **access) as slide:
        return whole(slide, level)


def notes(source, plane=0):
    with opened(source, plane) as slide:
        whole(slide)
        return " ".join(slide.warnings)


def fingerprint(source):
    with Opener(StoreAccess()) as opener:
        return opener.fingerprint(*find(source))


def half(pixels):
    return cv2.resize(pixels, (pixels.shape[1] // 2, pixels.shape[0] // 2), interpolation=cv2.INTER_AREA)


def planes(pixels):
    return np.ascontiguousarray(np.moveaxis(pixels, 2, 0))


def write_pages(path, *pages, **file_options):
    """Each page is its pixels, or those and its own options."""
    with tifffile.TiffWriter(path, **file_options) as file:
        for page in pages:
            pixels, options = page if isinstance(page, tuple) else (page, {})
            colour = "rgb" if pixels.shape[-1] in (3, 4) else "minisblack"
            common = {"tile": (128, 128), "compression": "zlib", "photometric": colour, "metadata": None} | PER_CM
            file.write(pixels, maxworkers=1, **common | options)
    return path


def write_ome(path, *images, **file_options):
    """Each image is its pixels and its metadata."""
    pages = [
        (pixels, {"metadata": metadata, "resolution": None, "resolutionunit": None}) for pixels, metadata in images
    ]
    return write_pages(path, *pages, ome=True, **file_options)


def write_zarr(path, pixels=TISSUE, version=3, axes="cyx", labels=("R", "G", "B"), name="", data=None, **layout):
    """`data` is the levels, in place of the pixels and their half."""
    group = zarr.open_group(path, mode="w", zarr_format=version)
    levels = data or [each.transpose(["yxc".index(axis) for axis in axes]) for each in (pixels, half(pixels))]
    for index, level in enumerate(levels):
        chunks = tuple(128 if axis in "yx" else 1 for axis in axes)
        group.create_array(str(index), data=level, **{"chunks": chunks} | layout)
    kinds = {"c": {"type": "channel"}, "t": {"type": "time"}}
    scales = [
        [{"type": "scale", "scale": [500 << n if axis in "yx" else 1 for axis in axes]}] for n in range(len(levels))
    ]
    multiscale = {
        "name": name,
        "axes": [{"name": axis} | kinds.get(axis, {"type": "space", "unit": "nanometer"}) for axis in axes],
        "datasets": [{"path": str(n), "coordinateTransformations": each} for n, each in enumerate(scales)],
    }
    attributes = {"multiscales": [multiscale], "omero": {"channels": [{"label": each} for each in labels]}}
    group.attrs.update({"ome": attributes | {"version": "0.5"}} if version == 3 else attributes)
    return path


def write_czi(path, *blocks, compression=None, **metadata):
    """Each block is its pixels, and where they lie: `location`, `scene` and `plane`."""
    need(importlib.util.find_spec("pylibCZIrw"), "g++ cmake libzstd-dev libeigen3-dev && make czi")
    from pylibCZIrw import czi

    with czi.create_czi(str(path), exist_ok=True, compression_options=compression) as file:
        for pixels, where in blocks or [(TISSUE, {})]:
            file.write(np.ascontiguousarray(np.atleast_3d(pixels)[..., ::-1]), **where)
        file.write_metadata(**{"scale_x": 5e-7, "scale_y": 5e-7} | metadata)
    return path


def write_ndpi(path, by_height, filter_name=None):
    """Each focal plane is one JPEG with a restart marker for each row of blocks. Sides are multiples of 8."""
    body, link = bytearray(b"II*\0" + bytes(8)), 4

    def stored(data):
        body.extend(bytes(len(body) % 2))
        body.extend(data)
        return len(body) - len(data)

    for height, pixels in by_height.items():
        Image.fromarray(pixels).save(encoded := io.BytesIO(), "JPEG", quality=98, subsampling=0, restart_marker_rows=1)
        data = encoded.getvalue()
        scan = data.index(b"\xff\xda") + 14
        starts = [scan, *(at + 2 for at in range(scan, len(data) - 1) if data[at] == 255 and 208 <= data[at + 1] < 216)]
        numbers = {256: pixels.shape[1], 257: pixels.shape[0], 259: 7, 262: 6, 273: stored(data), 277: 3}
        numbers |= {278: pixels.shape[0], 279: len(data), 296: 3, 65420: 1}
        tags = {tag: (4, 1, struct.pack("<I", value)) for tag, value in numbers.items()} | {
            258: (3, 3, struct.pack("<3H", 8, 8, 8)),
            271: (2, 10, b"Hamamatsu\0"),
            **dict.fromkeys((282, 283), (5, 1, struct.pack("<II", 20_000, 1))),
            65421: (11, 1, struct.pack("<f", 20)),
            65424: (9, 1, struct.pack("<i", height)),
            65426: (4, len(starts), struct.pack(f"<{len(starts)}I", *starts)),
            **({65434: (2, len(filter_name) + 1, filter_name.encode() + b"\0")} if filter_name else {}),
        }
        entries = [
            struct.pack("<HHI4s", tag, kind, count, value if len(value) <= 4 else struct.pack("<I", stored(value)))
            for tag, (kind, count, value) in sorted(tags.items())
        ]
        directory = stored(struct.pack("<H", len(entries)) + b"".join(entries) + bytes(8 + 4 * len(entries)))
        body[link : link + 8], link = struct.pack("<Q", directory), directory + 2 + 12 * len(entries)
    path.write_bytes(body)
    return path


def write_scn(path, regions, light="brightfield"):
    """A Leica file of 2,000 x 1,000 pixels of glass. `regions` has each one's pixels by its corner."""

    def image(ifd, pixels, corner, extent):
        sizes = f'sizeX="{pixels.shape[1]}" sizeY="{pixels.shape[0]}"'
        view = 'sizeX="{}" sizeY="{}" offsetX="{}" offsetY="{}"'.format(*(500 * each for each in (*extent, *corner)))
        return (
            f'<image><pixels {sizes}><dimension {sizes} r="0" ifd="{ifd}"/></pixels><view {view}/><scanSettings>'
            "<objectiveSettings><objective>20</objective></objectiveSettings><illuminationSettings>"
            f"<illuminationSource>{light if ifd else 'brightfield'}</illuminationSource>"
            "</illuminationSettings></scanSettings></image>"
        )

    macro = np.full((100, 200, 3), 200, np.uint8)
    images = [image(0, macro, (0, 0), (2000, 1000))]
    images += [image(n, each, corner, each.shape[1::-1]) for n, (corner, each) in enumerate(regions.items(), 1)]
    xml = (
        '<?xml version="1.0"?><scn xmlns="http://www.leica-microsystems.com/scn/2010/10/01">'
        f'<collection sizeX="1000000" sizeY="500000">{"".join(images)}</collection></scn>'
    )
    return write_pages(path, (macro, {"description": xml}), *regions.values(), bigtiff=True)


def write_zip(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return path


def files_in(folder, prefix=""):
    return {prefix + str(each.relative_to(folder)): each.read_bytes() for each in folder.rglob("*") if each.is_file()}


def set_tag(path, name, value, page=0):
    with tifffile.TiffFile(path, mode="r+b") as file:
        tag = file.pages[page].tags[name]
        tag.overwrite(value(tag.value) if callable(value) else value, dtype="I")
    return path
