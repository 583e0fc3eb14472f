"""Which dialect a TIFF is in, and so who reads it."""

import contextlib
import functools
import re
from collections.abc import Iterator

from pathembed.dicom_io.codecs import jpeg2000
from pathembed.dicom_io.errors import DicomError
from pathembed.pathology.sources import bright_field
from pathembed.pathology.sources.openslide import openslide_contents, openslide_slide
from pathembed.pathology.sources.slide import Contents, Scene, Slide
from pathembed.pathology.sources.tiff.ome import OmeTiff
from pathembed.pathology.sources.tiff.pages import NDPI_FOCUS, NDPI_MAGNIFICATION, XMP, Page, TiffFile
from pathembed.pathology.sources.tiff.plain import plain_contents
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath

_NDPI_FILTER = 65434
_OME_START = re.compile(r"\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<OME[\s>]", re.DOTALL)  # tifffile goes by its end


def tiff_contents(place: StoragePath) -> Contents:
    file, warnings = TiffFile(place), []
    with file.parsing():
        first = file[0]
        if first.tags.is_ndpi:
            return Contents("Hamamatsu NDPI", "OpenSlide", [Scene((place,), functools.partial(_open_ndpi, file))])
        if scanner := _only_for_openslide(file):
            return openslide_contents(scanner[0], (place,), planes=scanner[1])
        if first.tags.is_ome or _OME_START.match(first.tags.description):
            if not (ome := OmeTiff(place, file)).is_outdated:
                return ome.contents()
            warnings.append("The file's OME-XML describes another image, so it was read as a plain TIFF.")
        return plain_contents(file, warnings)


def _only_for_openslide(file: TiffFile) -> tuple[str, int] | None:
    """The format and its number of focal planes, where tiles overlap or lie as a maker's own metadata says."""
    first = file[0]
    tags = first.tags
    if "leica-microsystems.com/scn" in tags.description[:1000]:
        _, *scans = re.findall(r"<illuminationSource>(\w+)<", tags.description) or [""]  # the first is the macro's
        if set(scans) == {"fluorescence"}:
            raise bright_field.fluorescence("by its illumination")
        return "Leica SCN", len(set(re.findall(r"<dimension [^>]*\bz=\"(\d+)", tags.description)))
    if tags.software.startswith("Philips") and "DPUfsImport" in tags.description[:1000]:
        return "Philips TIFF", 1
    if tags.software.startswith("MedScan"):
        return "Trestle TIFF", 1
    if tags.is_avs:
        return "Argos AVS", sum(each.size == first.size for each in file)
    if "<iScan" in first.text(XMP):
        base = next((each for each in file if each.tags.description.startswith("level=0")), None)
        return ("Ventana BIF", base.tags.imagedepth) if base and "<EncodeInfo" in base.text(XMP) else None
    return ("Aperio SVS", 1) if _has_subsampled_jpeg2000(first) and len(_like(first)) == 1 else None


def _has_subsampled_jpeg2000(page: Page) -> bool:
    """imagecodecs rounds its colours a level away from OpenSlide's. That is accepted only to spare a download."""
    tags, place = page.tags, page.file.place
    if tags.is_svs and tags.is_tiled and tags.compression == 33003 and isinstance(place, DiskPath):
        start, count = max(zip(tags.dataoffsets, tags.databytecounts, strict=False), key=lambda each: each[1] > 0)
        with contextlib.suppress(DicomError):
            return jpeg2000.read_header(place.read(start, min(count, 4096))).subsampled
    return False


def _like(page: Page) -> list[Page]:
    return [each for each in page.file if each.size == page.size and each.tags.is_tiled == page.tags.is_tiled]


@contextlib.contextmanager
def _open_ndpi(file: TiffFile, plane: int) -> Iterator[Slide]:
    """OpenSlide reads only the plane that the scanner focused on."""
    warnings: list[str] = []
    with file.parsing():
        if (name := file[0].text(_NDPI_FILTER)) and not re.search(r"(?i)bright|^bf\b|trans", name):
            raise bright_field.fluorescence(f"taken through the filter {name[:40]}")
        heights = {each.value(NDPI_FOCUS) for each in file if (each.value(NDPI_MAGNIFICATION) or 0) > 0}
        is_other = bright_field.choose_plane(len(heights), plane, warnings) > 0
        opening = (
            plain_contents(file, []).scenes[0].open(plane) if is_other else openslide_slide((file.place,), warnings)
        )
    with opening as slide:
        yield slide
