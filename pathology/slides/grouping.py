"""From files to slides: DICOM files join into series, and other files part into scenes."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from dicom_io.files import read_instance
from dicom_io.instance import MICROSCOPY_CLASSES, Instance
from dicom_io.pyramid import is_slide_image, region_uids
from pathology.errors import NotBrightFieldError, SlideError
from pathology.parallel import map_in_threads
from pathology.places.place import Place
from pathology.places.zips import ZipPlace
from pathology.slides.reference import Reference, file_name
from pathology.slides.search import FAILURES, HEADERS_AT_ONCE, Found
from pathology.sources.formats import Kind, contents_of
from pathology.sources.slide import Contents, Scene


@dataclass(frozen=True)
class Surveyed:
    found: Found
    references: list[Reference] = field(default_factory=list)
    series_uid: str | None = None  # for a DICOM file
    photograph_uid: str | None = None
    is_tissue: bool = False  # for a DICOM file


def survey(files: Sequence[Found]) -> list[Surveyed]:
    return list(map_in_threads(_survey, files, HEADERS_AT_ONCE))


def _survey(found: Found) -> Surveyed:
    place = found.place
    try:
        if found.problem:
            raise SlideError(found.problem)
        if found.kind is not Kind.DICOM:
            return Surveyed(found, list(_scenes(place, contents_of(place, found.kind))))
        if _is_cut_short(instance := read_instance(place)):
            raise SlideError(f"The DICOM file {place} is cut off in its header. Copy it again.")
        photograph = None if instance.is_whole_slide else instance.uid
        return Surveyed(found, [], instance.text("SeriesInstanceUID"), photograph, is_slide_image(instance))
    except FAILURES as error:
        return Surveyed(found, [Reference.unusable(str(place), error)])


def _is_cut_short(instance: Instance) -> bool:
    sop_class = instance.text("SOPClassUID") or instance.dataset.file_meta.get("MediaStorageSOPClassUID")
    return not sop_class or (sop_class in MICROSCOPY_CLASSES and not instance.text("Columns"))


def _scenes(place: Place, contents: Contents) -> Iterator[Reference]:
    """Each goes by the file that holds its first plane, so any file of a set leads to the same slide."""
    by_home = defaultdict(list)
    for index, scene in enumerate(contents.scenes):
        by_home[scene.files[0]].append((index, scene))
    if not by_home:
        raise SlideError(f"{place.name} holds no scan of tissue, only: {', '.join(contents.asides) or 'metadata'}.")
    for home, scenes in by_home.items():
        first = next((each for each in scenes if len(scenes) == 1 or _is_bright_field(each[1], contents)), scenes[0])
        for number, (index, scene) in enumerate([first, *(each for each in scenes if each is not first)], 1):
            if place in scene.files or all(place not in each.files for each in contents.scenes):
                yield Reference("file", str(home), file_name(home.stem), scene.files, index=index).as_scene(number)


def _is_bright_field(scene: Scene, contents: Contents) -> bool:
    """The scenes of a CZI share their channels, and opening one may download it."""
    try:
        if contents.reader != "pylibCZIrw":
            with scene.open(0):
                pass
    except FAILURES as error:
        return not isinstance(error, NotBrightFieldError)
    return True


def references_of(files: Sequence[Surveyed]) -> list[Reference]:
    references = list(dict.fromkeys(reference for each in files for reference in each.references))
    # A scanner's set may include pictures, which are no slides of their own.
    parts = {file for each in references for file in each.files[1:]} - {
        each.files[0] for each in references if each.files[1:]
    }
    references = [each for each in references if len(each.files) != 1 or each.files[0] not in parts]
    series: dict[tuple[str, str | None], dict[Place, bool]] = defaultdict(dict)
    for each in (each for each in files if each.is_tissue):
        members = series[each.series_uid or "", each.photograph_uid]
        members[each.found.place] = members.get(each.found.place, False) or each.found.is_named
    with_tissue = {uid for uid, _ in series}
    references += [
        Reference.unusable(str(each.found.place), f"{each.found.place.name} is a label, an overview or not microscopy.")
        for each in files
        if each.found.is_named and each.series_uid is not None and each.series_uid not in with_tissue
    ]

    slides_in = Counter(folder for members in series.values() for folder in set(map(_folder, members)))
    slides_in.update(_folder(each.files[0]) for each in references if each.files)
    firsts = [_series(*key, members, slides_in) for key, members in series.items()]
    references += [each for regions in map_in_threads(_regions, firsts, HEADERS_AT_ONCE) for each in regions]
    return sorted(references, key=lambda each: each.location)


def _folder(place: Place) -> Place:
    """A zip names its slide better than the folders in it do."""
    return ZipPlace(place.archive) if isinstance(place, ZipPlace) else place.parent


def _series(uid: str, photograph_uid: str | None, members: dict[Place, bool], slides_in: Counter[Place]) -> Reference:
    first, *others = members
    folder = _folder(first)
    if all(_folder(each) == folder for each in others) and slides_in[folder] == 1 and not any(members.values()):
        location, name = str(folder), folder.stem if isinstance(folder, ZipPlace) else folder.name
    elif not others:
        location, name = str(first), first.name if first.suffix[1:].isdigit() else first.stem
    else:
        common = first.parent
        while (
            not all(str(each).startswith(f"{str(common).rstrip('/')}/") for each in others) and common != common.parent
        ):
            common = common.parent
        location, name = f"{common} (series {uid})", uid
    return Reference(
        "dicom files", location, file_name(name), tuple(members), instance_uid=photograph_uid, series_uid=uid
    )


def _regions(series: Reference) -> list[Reference]:
    """Headers are read again, since a cohort's would not fit in memory."""
    try:
        instances = {each.uid: each for each in map(read_instance, series.files)} if series.files[1:] else {}
    except FAILURES as error:
        return [Reference.unusable(series.location, error)]
    return series.with_regions(region_uids(list(instances.values())) if instances and not series.instance_uid else [])
