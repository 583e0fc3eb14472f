"""From files to slides: DICOM files join into series, and other files part into scenes."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from pathembed.dicom_io.files import read_instance
from pathembed.dicom_io.instance import MICROSCOPY_CLASSES, Instance
from pathembed.dicom_io.pyramid import is_slide_image, region_uids
from pathembed.pathology.errors import FAILURES, NotBrightFieldError, SlideError
from pathembed.pathology.parallel import map_in_threads
from pathembed.pathology.slides.inputs.list_files import HEADERS_AT_ONCE, Found
from pathembed.pathology.slides.inputs.reference import Reference, file_name
from pathembed.pathology.sources.choose_reader import Kind, contents_of
from pathembed.pathology.sources.slide import Contents, Scene
from pathembed.pathology.storage.paths import StoragePath
from pathembed.pathology.storage.zips import ZipPath

_NEIGHBOURS = set(Kind) - {Kind.DICOM, Kind.ZIP, Kind.ZARR, Kind.BARE_ZARR, Kind.OME_COMPANION}


@dataclass(frozen=True)
class Surveyed:
    found: Found
    references: list[Reference] = field(default_factory=list)
    series_uid: str | None = None  # this and the rest are for a DICOM file
    instance_uid: str = ""
    is_tissue: bool = False
    is_photograph: bool = False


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
        uids = instance.text("SeriesInstanceUID"), instance.uid
        return Surveyed(found, [], *uids, is_slide_image(instance), not instance.is_whole_slide)
    except FAILURES as error:
        return Surveyed(found, [Reference.unusable(str(place), error)])


def _is_cut_short(instance: Instance) -> bool:
    sop_class = instance.text("SOPClassUID") or instance.dataset.file_meta.get("MediaStorageSOPClassUID")
    return not sop_class or (sop_class in MICROSCOPY_CLASSES and not instance.text("Columns"))


def _scenes(place: StoragePath, contents: Contents) -> Iterator[Reference]:
    """Each goes by the file that holds its first plane, so any file of a set leads to the same slide."""
    by_home = defaultdict(list)
    for index, scene in enumerate(contents.scenes):
        by_home[scene.files[0]].append((index, scene))
    if not by_home:
        raise SlideError(f"{place.name} holds no scan of tissue, only: {', '.join(contents.asides) or 'metadata'}.")
    is_in_a_scene = any(place in each.files for each in contents.scenes)
    for home, scenes in by_home.items():
        if len(scenes) > 1 and contents.scenes_may_differ:  # the plain name goes to the first that can be embedded
            first = next((each for each in scenes if _is_bright_field(each[1])), scenes[0])
            scenes.sort(key=lambda each: each is not first)
        reference = Reference("file", str(home), file_name(home.stem), companion=contents.companion)
        for number, (index, scene) in enumerate(scenes, 1):
            if place in scene.files or not is_in_a_scene:
                yield replace(reference, files=scene.files, index=index).as_scene(number)


def _is_bright_field(scene: Scene) -> bool:
    try:
        with scene.open(0):
            return True
    except FAILURES as error:
        return not isinstance(error, NotBrightFieldError)


def references_of(files: Sequence[Surveyed]) -> list[Reference]:
    references = list(dict.fromkeys(reference for each in files for reference in each.references))
    # A file of a set may pass for a slide by itself: a channel that only a companion describes, or a scanner's map.
    in_sets = {file for each in references if len(each.files) > 1 for file in each.files}
    references = [each for each in references if len(each.files) != 1 or each.files[0] not in in_sets]

    series = _members_by_series(files)
    with_tissue = {uid for uid, _ in series}
    references += [
        Reference.unusable(str(each.found.place), f"{each.found.place.name} is a label, an overview or not microscopy.")
        for each in files
        if each.found.is_named and each.series_uid is not None and each.series_uid not in with_tissue
    ]
    # A series is named after a folder that it has to itself. Output folders rest on that, so what counts is fixed.
    slides_in = Counter(folder for members in series.values() for folder in set(map(_folder, members)))
    slides_in.update(_folder(each.found.place) for each in files if each.found.kind in _NEIGHBOURS)
    firsts = [_series(*key, members, slides_in) for key, members in series.items()]
    references += [each for regions in map_in_threads(_regions, firsts, HEADERS_AT_ONCE) for each in regions]
    return sorted(references, key=lambda each: each.location)


def _members_by_series(files: Sequence[Surveyed]) -> dict[tuple[str, str | None], dict[StoragePath, bool]]:
    """Each file, and whether the user named it. A zip that lies beside what was unpacked from it adds nothing."""
    images = [each for each in files if each.is_tissue]
    unpacked = {each.instance_uid for each in images if not isinstance(each.found.place, ZipPath)}
    series: dict[tuple[str, str | None], dict[StoragePath, bool]] = defaultdict(dict)
    for each in images:
        if not (isinstance(place := each.found.place, ZipPath) and each.instance_uid in unpacked):
            members = series[each.series_uid or "", each.instance_uid if each.is_photograph else None]
            members[place] = members.get(place, False) or each.found.is_named
    return series


def _folder(place: StoragePath) -> StoragePath:
    """A zip names its slide better than the folders in it do."""
    return ZipPath(place.archive) if isinstance(place, ZipPath) else place.parent


def _series(
    uid: str, photograph_uid: str | None, members: dict[StoragePath, bool], slides_in: Counter[StoragePath]
) -> Reference:
    first, *others = members
    folder = _folder(first)
    if all(_folder(each) == folder for each in others) and slides_in[folder] == 1 and not any(members.values()):
        location, name = str(folder), folder.stem if isinstance(folder, ZipPath) else folder.name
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
