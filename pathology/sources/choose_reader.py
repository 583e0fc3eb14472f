"""The one place that decides what a file is, and which reader takes it. Its first bytes count before its name."""

import configparser
import enum
import re

from pathembed.dicom_io.files import begins_as_dicom
from pathembed.pathology.errors import SlideError
from pathembed.pathology.sources import czi
from pathembed.pathology.sources.ome_zarr.metadata import is_zarr
from pathembed.pathology.sources.ome_zarr.scenes import zarr_contents
from pathembed.pathology.sources.openslide import TO_OME_TIFF, openslide_contents
from pathembed.pathology.sources.picture.decoding import IMAGE_SUFFIXES
from pathembed.pathology.sources.picture.slide import TO_TILED_TIFF, picture_contents
from pathembed.pathology.sources.slide import Contents
from pathembed.pathology.sources.tiff import pages
from pathembed.pathology.sources.tiff.dialects import tiff_contents
from pathembed.pathology.sources.tiff.ome import OmeTiff
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath
from pathembed.pathology.storage.zips import ZIP_SUFFIXES


class Kind(enum.Enum):
    DICOM = enum.auto()  # a file of a series, which other files may belong to
    DICOMDIR = enum.auto()
    ZIP = enum.auto()
    TIFF = enum.auto()
    OME_COMPANION = enum.auto()
    ZARR = enum.auto()
    BARE_ZARR = enum.auto()  # without OME's metadata
    CZI = enum.auto()
    MRXS = enum.auto()
    VMS = enum.auto()
    SAKURA = enum.auto()
    PICTURE = enum.auto()
    FOREIGN = enum.auto()  # a slide that we cannot read
    UNKNOWN = enum.auto()


_BY_BIOFORMATS = {
    ".vsi": "Olympus VSI",
    ".ets": "Olympus VSI",
    ".oir": "Olympus OIR",
    ".oib": "Olympus OIB",
    ".nd2": "Nikon ND2",
    ".lif": "Leica LIF",
    ".lsm": "Zeiss LSM",
    ".zvi": "Zeiss ZVI",
    ".ims": "Imaris",
    ".im3": "Akoya IM3",
}
_BY_ITS_MAKER = {
    ".kfb": "KFBio",
    ".sdpc": "Sqray",
    ".mds": "Motic",
    ".mdsx": "Motic",
    ".tmap": "UNIC",
    ".vmic": "PreciPoint",
    ".dmetrix": "DMetrix",
    ".tron": "Intemedic",
    ".rts": "Mikroscan",
    ".sws": "Objective Imaging",
    ".zif": "Zoomify",
}
_ARCHIVES = (".tar", ".tgz", ".7z", ".rar")
_FOREIGN = {  # what it is, and the remedy
    **{suffix: (f"in the {name} format", TO_OME_TIFF) for suffix, name in _BY_BIOFORMATS.items()},
    **{
        suffix: (f"in {name}'s format", "Export it as SVS or TIFF with its maker's converter.")
        for suffix, name in _BY_ITS_MAKER.items()
    },
    **dict.fromkeys(
        (".isyntax", ".i2syntax"),
        ("in Philips's iSyntax format", "Convert it with isyntax2raw and raw2ometiff, or export it as TIFF."),
    ),
    **dict.fromkeys(
        (".afi", ".ndpis"), ("a list of fluorescence channels", "The encoder knows only bright-field slides.")
    ),
    **dict.fromkeys(_ARCHIVES, ("an archive other than zip", "If it holds slides, unpack it.")),
    **dict.fromkeys((".heic", ".avif", ".jxl", ".dzi"), ("a picture", TO_TILED_TIFF)),
}
_TIFF_SUFFIXES = (".svs", ".ndpi", ".scn", ".bif", ".avs", ".btf", ".tf2", ".tf8", ".qptiff", ".ptif", ".ptiff")
SLIDE_SUFFIXES = {*_TIFF_SUFFIXES, *IMAGE_SUFFIXES, *ZIP_SUFFIXES, *_FOREIGN}
SLIDE_SUFFIXES |= {".czi", ".dcm", ".dicom", ".mrxs", ".vms", ".vmu", ".svslide", ".ome", ".zarr"}
_PICTURES = re.compile(rb"\x89PNG|\xff\xd8\xff|BM|RIFF....WEBP|GIF8|\0\0\0\x0cjP  |\xff\x4f\xff\x51", re.DOTALL)
_PACKED = re.compile(r"(?i)(.*(\.\w+))\.(gz|bz2|xz|zst)")


def kind_of(place: StoragePath) -> Kind:
    if not place.is_file() or place.is_folder():
        return Kind.ZARR if is_zarr(place) else Kind.UNKNOWN
    if isinstance(place, DiskPath) and not place.path.exists():
        raise SlideError(f"{place} is a link to {place.path.readlink()}, which does not exist. Is that disk mounted?")
    start = place.read(0, 512)
    if place.suffix == ".mrxs":  # itself only a small picture
        return Kind.MRXS
    if begins_as_dicom(start):
        return Kind.DICOMDIR if re.search(rb"1\.2\.840\.10008\.1\.3\.10(?![\d.])", start) else Kind.DICOM
    if place.suffix in (".vsi", ".lsm"):  # TIFF by their first bytes, with little but a preview in their pages
        return Kind.FOREIGN
    if start.startswith(pages.MAGIC):
        return Kind.TIFF
    if start.startswith(czi.MAGIC):
        return Kind.CZI
    if start.startswith(b"PK") and place.suffix in ZIP_SUFFIXES:
        return Kind.ZIP
    if place.name.lower().endswith((".ome", ".companion.ome.xml")) and b"<" in start:
        return Kind.OME_COMPANION
    if place.suffix in (".vms", ".vmu", ".svslide"):
        return Kind.SAKURA if place.suffix == ".svslide" else Kind.VMS
    if _PICTURES.match(start):
        return Kind.PICTURE
    return Kind.FOREIGN if _foreign(place) else Kind.UNKNOWN


def has_slide_suffix(place: StoragePath) -> bool:
    return place.suffix in SLIDE_SUFFIXES


def could_be_slide(place: StoragePath, kind: Kind) -> bool:
    """For what a search finds. Caches and databases also begin as pictures do."""
    return kind not in (Kind.UNKNOWN, Kind.PICTURE) or has_slide_suffix(place)


def is_archive(place: StoragePath) -> bool:
    """One that we cannot look into, and that may hold anything."""
    packed = _PACKED.fullmatch(place.name)
    return (packed[2].lower() if packed else place.suffix) in _ARCHIVES


def companion_folders(file: StoragePath) -> list[str]:
    """Those beside it that belong to it."""
    return {".mrxs": [file.stem], ".vsi": [f"_{file.stem}_"]}.get(file.suffix, [])


def contents_of(place: StoragePath, kind: Kind) -> Contents:
    """From headers, and at most a few tiles. DICOM files and zips are not slides by themselves."""
    match kind:
        case Kind.TIFF:
            return tiff_contents(place)
        case Kind.OME_COMPANION:
            return OmeTiff(place).contents()
        case Kind.ZARR | Kind.BARE_ZARR:
            return zarr_contents(place)
        case Kind.CZI:
            return czi.czi_contents(place)
        case Kind.MRXS:
            if not ((folder := place.parent / place.stem) / "Slidedat.ini").is_file() or not folder.is_folder():
                raise SlideError(f"{place.name} needs its folder {place.stem} beside it, on disk or in a bucket.")
            return openslide_contents("3DHISTECH MRXS", (place, folder))
        case Kind.VMS:
            return openslide_contents("Hamamatsu VMS", (place, *_listed_in_vms(place)))
        case Kind.SAKURA:
            return openslide_contents("Sakura", (place,))
        case Kind.PICTURE:
            return picture_contents(place)
        case Kind.ZIP:
            raise SlideError(f"{place.name} is a zip within a zip. Unpack the outer one.")
    raise SlideError(_refusal(place))


def _foreign(place: StoragePath) -> tuple[str, str] | None:
    if (packed := _PACKED.fullmatch(place.name)) and packed[2].lower() in SLIDE_SUFFIXES:
        return "packed", "If it holds slides, unpack it."
    return _FOREIGN.get(place.suffix)


def _refusal(place: StoragePath) -> str:
    if known := _foreign(place):
        return f"{place.name} is {known[0]}, which is not read here. {known[1]}"
    if not place.size:
        return f"{place.name} is empty. Copy it again."
    if place.read(0, 23) == b"version https://git-lfs":
        return f"{place.name} is a Git LFS pointer, and not the file itself. Run `git lfs pull`."
    if has_slide_suffix(place):
        return f"{place.name} does not begin as a {place.suffix} file does, so it is another kind of file, or damaged."
    return f"{place.name} is not DICOM, a slide file or a picture. If it is a slide: {TO_OME_TIFF}"


def _listed_in_vms(place: StoragePath) -> list[StoragePath]:
    settings = configparser.ConfigParser(interpolation=None, strict=False)
    try:
        settings.read_string(place.read(0, 1 << 20).decode("utf-8-sig", "replace"))
    except configparser.Error as error:
        raise SlideError(f"{place.name} is not a Hamamatsu VMS or VMU file. Check where it came from.") from error
    names = (
        value for group in settings.values() for key, value in group.items() if "file" in key or key == "macroimage"
    )
    return [file for name in names if (file := place.parent.below(name)).is_file()]
