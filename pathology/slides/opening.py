"""Opens a slide wherever it is, and tells cheaply whether it has changed."""

import contextlib
import hashlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import openslide
from PIL import TiffImagePlugin

from dicom_io.address import DicomPath
from dicom_io.files import FileSeries, is_dicom
from dicom_io.http import StorePolicy, bearer
from dicom_io.pyramid import pyramid_of
from dicom_io.series import Series
from dicom_io.web import DicomWeb
from model.weights import operators_storage_client
from pathology.cloud_storage import ObjectPath
from pathology.dicom_source import DicomSource
from pathology.errors import ImageError, SlideError
from pathology.image_files import DEFAULT_MAX_PIXELS, IMAGE_SUFFIXES, decode_image
from pathology.slides.openslide_source import OpenSlideSource
from pathology.slides.options import StoreAccess
from pathology.slides.slide import Reference, Slide, SlideLevel, digest
from pathology.text import read_text

SLIDE_SUFFIXES = (".svs", ".ndpi", ".mrxs", ".scn", ".bif", ".vms", ".vmu", ".svslide", ".czi")
UNREADABLE_SUFFIXES = (".vsi", ".isyntax", ".i2syntax", ".kfb", ".sdpc", ".nd2", ".lif", ".btf", ".tf8", ".qptiff")
_SAMPLED_BLOCKS, _BLOCK_BYTES = 16, 1 << 16
_MAX_IMAGE_BYTES = 1_000_000_000


class Opener:
    def __init__(self, access: StoreAccess) -> None:
        self.web, self._access = DicomWeb(StorePolicy(timeout=access.timeout)), access

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.web.close()

    @property
    def authorization(self) -> str | None:
        return bearer(read_text(self._access.token_file) if self._access.token_file else self._access.token)

    def series(self, reference: Reference) -> Series:
        if reference.kind == "dicomweb":
            return self.web.open(DicomPath.parse(reference.url), self.authorization)
        return FileSeries(reference.paths)

    def fingerprint(self, reference: Reference) -> str:
        """Changes with the slide's content, and not when it is moved or copied."""
        match reference.kind:
            case "unusable":
                raise SlideError(reference.problem)
            case "dicomweb":
                return series_fingerprint(self.series(reference), reference.photograph_uid)
            case "object":
                with _object(reference) as blob:
                    blob.reload()
                return digest(blob.size, blob.crc32c or blob.generation)
        return digest(reference.photograph_uid, sorted(map(_file_fingerprint, reference.paths)))

    @contextlib.contextmanager
    def open(self, reference: Reference) -> Iterator[Slide]:
        with contextlib.ExitStack() as stack:
            if reference.kind in ("dicomweb", "dicom files"):
                yield dicom_slide(self.series(reference), reference.photograph_uid)
                return
            path = reference.paths[0] if reference.paths else stack.enter_context(_downloaded(reference))
            if is_dicom(path):
                yield dicom_slide(FileSeries([path]))
            elif path.suffix.lower() in SLIDE_SUFFIXES or (_require_one_plain_plane(path) and _is_for_openslide(path)):
                yield _scanner_file(path)
            else:
                yield _plain_image(path)


def series_fingerprint(series: Series, photograph_uid: str | None = None) -> str:
    return digest(photograph_uid, sorted(each.uid for each in series.instances))


def dicom_slide(series: Series, named_uid: str | None = None) -> Slide:
    pyramid = pyramid_of(series.instances, named_uid)
    base = pyramid.levels[0]
    levels = [SlideLevel(DicomSource(series, level), level.downsample_from(base), level) for level in pyramid.levels]
    spacing = base.first.spacing
    return Slide(levels, spacing and (round(spacing[0] * 1000, 9), round(spacing[1] * 1000, 9)), pyramid.warnings)


def _scanner_file(path: Path) -> Slide:
    """The file closes with its last reference. Closed any sooner, under a read that runs ahead, OpenSlide aborts."""
    try:
        file = openslide.OpenSlide(path)
    except openslide.OpenSlideError as error:
        raise SlideError(f"OpenSlide cannot open {path.name}: {error}. Check that it was copied whole.") from error
    (width, height), levels = file.dimensions, []
    for source in (OpenSlideSource(file, level) for level in range(file.level_count)):
        # In a generic TIFF, any smaller tiled page passes for a level, even a label.
        if abs(width / source.size[0] * source.size[1] / height - 1) <= 0.01 + 2 / min(source.size):
            levels.append(SlideLevel(source, (source.downsample, source.downsample)))
    across, down = (file.properties.get(f"openslide.mpp-{axis}") for axis in "xy")
    left, top = (int(file.properties.get(f"openslide.bounds-{axis}", 0)) for axis in "xy")
    return Slide(levels, (float(across), float(down or across)) if across else None, scanned_origin=(left, top))


def _require_one_plain_plane(path: Path) -> bool:
    """Readers take a TIFF's first page and top 8 bits, whatever else it holds. Gives whether it has only 8."""
    try:
        with TiffImagePlugin.TiffImageFile(path) as tiff:
            size, depth = tiff.size, max(tiff.tag_v2.get(TiffImagePlugin.BITSPERSAMPLE, (1,)))
            is_stack = tiff.is_animated and tiff.seek(1) is None and tiff.size == size  # type: ignore[func-returns-value]
    except Exception:  # not a TIFF that Pillow knows; the reader that follows will say what is wrong
        return True
    if is_stack:
        raise SlideError(f"{path.name} has several channels or focal planes as pages. Export one plane as RGB.")
    return bool(depth <= 8)


def _is_for_openslide(path: Path) -> bool:
    """It also claims some tiled TIFF files whose tiles it cannot read, and Pillow can."""
    if not openslide.OpenSlide.detect_format(path):
        return False
    is_small = False
    try:
        with openslide.OpenSlide(path) as file:
            is_small = file.dimensions[0] * file.dimensions[1] <= DEFAULT_MAX_PIXELS
            file.read_region((0, 0), 0, (1, 1))
    except openslide.OpenSlideError:
        return not is_small
    return True


def _plain_image(path: Path) -> Slide:
    """It has no scale: a resolution in dots per inch is about printing."""
    if path.stat().st_size > _MAX_IMAGE_BYTES:
        raise SlideError(f"{path.name} is not a tiled slide, and is too large to read whole. Convert it to tiled TIFF.")
    try:
        return Slide([SlideLevel(decode_image(path.read_bytes()), (1, 1))], None)
    except ImageError as error:
        if path.suffix.lower() in IMAGE_SUFFIXES:
            raise
        raise SlideError(f"{path.name} is not DICOM, a slide that OpenSlide reads, or an image.") from error


def _file_fingerprint(path: Path) -> str:
    """Slides reach many gigabytes, so only blocks spread over the file are read."""
    size, sample = path.stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        if size <= 64 * _SAMPLED_BLOCKS * _BLOCK_BYTES:
            return hashlib.file_digest(file, "sha256").hexdigest()
        for index in range(_SAMPLED_BLOCKS + 1):
            file.seek((size - _BLOCK_BYTES) * index // _SAMPLED_BLOCKS)
            sample.update(file.read(_BLOCK_BYTES))
    return f"{size}:{sample.hexdigest()}"


@contextlib.contextmanager
def _object(reference: Reference) -> Iterator[Any]:
    from google.api_core.exceptions import GoogleAPIError
    from google.auth.exceptions import GoogleAuthError

    path = ObjectPath.parse(reference.location)
    try:
        with contextlib.closing(operators_storage_client()) as client:
            yield client.bucket(path.bucket).blob(path.name)
    except (GoogleAPIError, GoogleAuthError) as error:
        raise SlideError(
            f"{path} cannot be read ({type(error).__name__}). Check the name, and for a private bucket run "
            "`gcloud auth application-default login`."
        ) from error


@contextlib.contextmanager
def _downloaded(reference: Reference) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="pathembed-slide-") as folder:
        path = Path(folder, reference.name + Path(reference.location).suffix[:16])
        with _object(reference) as blob:
            blob.download_to_filename(path)
        yield path
