"""What a user names, as a list of slides with distinct names."""

import dataclasses
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import openslide

from dicom_io.address import DicomPath
from dicom_io.errors import DicomError
from dicom_io.files import is_dicom, read_instance
from dicom_io.instance import MICROSCOPY_CLASSES, Instance
from dicom_io.pyramid import is_slide_image
from pathology.cloud_storage import ObjectPath
from pathology.errors import PathologyError, SlideError
from pathology.image_files import IMAGE_SUFFIXES
from pathology.slides.manifest import MANIFEST_SUFFIXES, read_manifest
from pathology.slides.opening import SLIDE_SUFFIXES, UNREADABLE_SUFFIXES, Opener
from pathology.slides.slide import Reference, digest, file_name
from pathology.slides.workspace import is_preview


def find_slides(inputs: Sequence[str], opener: Opener, out: Path | None = None) -> list[Reference]:
    """An input that cannot be used becomes an unusable reference, so that the rest go on."""
    manifests = [each for each in inputs if "://" not in each and _is_manifest(Path(each))]
    references = _find([each for each in inputs if each not in manifests], opener, out)
    for manifest in manifests:
        references += _from_manifest(Path(manifest).absolute(), opener, out)
    return _with_distinct_names(list(dict.fromkeys(references)))


def _is_manifest(path: Path) -> bool:
    return path.suffix.lower() in MANIFEST_SUFFIXES and path.is_file() and not is_dicom(path)


def _from_manifest(path: Path, opener: Opener, out: Path | None) -> Iterator[Reference]:
    try:
        rows = read_manifest(path)
    except SlideError as error:
        yield Reference.unusable(str(path), error)
        return
    # Rows with the same settings are taken together, so that the files of one DICOM series meet.
    groups = defaultdict(list)
    for row in rows:
        if row.problem:
            yield Reference.unusable(_shown(row.slide), row.problem)
        else:
            groups[row.slide_mpp, row.mask, row.name].append(row.slide)
    for (slide_mpp, mask, name), slides in groups.items():
        for found in _find(slides, opener, out):
            yield dataclasses.replace(
                found, slide_mpp=slide_mpp, mask=mask, name=file_name(name) if name else found.name
            )


def _find(inputs: Sequence[str], opener: Opener, out: Path | None) -> list[Reference]:
    references: list[Reference] = []
    files: dict[Path, bool] = {}
    for text in inputs:
        try:
            if text.lower().startswith("gs://"):
                references.append(_in_bucket(text))
            elif "://" in text:
                references += _in_store(text, opener)
            else:
                files |= _files(Path(os.path.expanduser(text)), out)  # noqa: PTH111  (never raises)
        except (PathologyError, DicomError, OSError) as error:
            references.append(Reference.unusable(_shown(text), error))
    references += _on_disk(files)
    return references


def _shown(text: str) -> str:
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", text) if "://" in text else text


def _in_bucket(uri: str) -> Reference:
    path = ObjectPath.parse(uri)
    if not path.name or path.name.endswith(("/", ".mrxs")):
        raise SlideError(f"{path} is not a slide in one object. Name each object, or copy the folder to disk.")
    return Reference("object", str(path), file_name(Path(path.name).stem))


def _in_store(url: str, opener: Opener) -> list[Reference]:
    def reference(series: DicomPath, photograph_uid: str | None = None) -> Reference:
        address = url if path.series else f"{url.strip().rstrip('/')}/series/{series.series}"
        name = file_name(photograph_uid or series.series or "")
        return Reference("dicomweb", str(series), name, url=address, photograph_uid=photograph_uid)

    path = DicomPath.parse(url)
    if path.series:
        return [reference(path)]
    found = []
    for series in opener.web.series_of(path, opener.authorization):
        try:
            found += [
                reference(series, uid) for uid in slides_among(opener.web.open(series, opener.authorization).instances)
            ]
        except DicomError as error:
            found.append(dataclasses.replace(Reference.unusable(str(series), error), name=reference(series).name))
    if not found:
        raise SlideError(f"There is no microscopy series in the study {path}. Check its UID.")
    return found


def slides_among(instances: Sequence[Instance]) -> list[str | None]:
    """Of one series: None for its pyramid, and the UID of each separate photograph."""
    images = [each for each in instances if is_slide_image(each)]
    return list(dict.fromkeys(None if each.is_whole_slide else each.uid for each in images))


def _files(path: Path, out: Path | None) -> dict[Path, bool]:
    """Each file, and whether the user named it."""
    path = path.absolute().parent.resolve() / path.name if path.name not in ("", "..") else path.resolve()
    if not path.exists():
        raise SlideError(f"{path} does not exist.")
    if not path.is_dir():
        return {path: True}
    found: dict[Path, bool] = {}
    unreadable: list[OSError] = []
    seen = {out.resolve()} - {path.resolve()} if out else set()
    for parent, folders, names in os.walk(path, followlinks=True, onerror=unreadable.append):
        seen.add(Path(parent).resolve())
        companions = {Path(name).stem for name in names if name.lower().endswith(".mrxs")} | {"__MACOSX"}
        folders[:] = sorted(
            f for f in folders if f[0] != "." and f not in companions and Path(parent, f).resolve() not in seen
        )
        found |= {
            Path(parent, name): False for name in sorted(names) if name[0] != "." and not is_preview(Path(parent, name))
        }
    found |= {Path(error.filename): True for error in unreadable}  # so that they are reported
    if not any(map(_may_be_slide, found)):
        raise SlideError(f"There is no slide, image or DICOM microscopy file in {path}.")
    return found


def _may_be_slide(path: Path) -> bool:
    try:
        if path.is_file() and is_dicom(path):
            instance = read_instance(path)
            return is_slide_image(instance) or _is_cut_short(instance)
    except (OSError, DicomError):
        return True  # so that it is reported
    suffixes = (*SLIDE_SUFFIXES, *UNREADABLE_SUFFIXES, *IMAGE_SUFFIXES, ".dcm")
    return path.suffix.lower() in suffixes or (path.is_file() and bool(openslide.OpenSlide.detect_format(path)))


def _is_cut_short(instance: Instance) -> bool:
    sop_class = instance.text("SOPClassUID") or instance.dataset.file_meta.get("MediaStorageSOPClassUID")
    return not sop_class or (sop_class in MICROSCOPY_CLASSES and not instance.text("Columns"))


def _on_disk(files: dict[Path, bool]) -> list[Reference]:
    references, series, passed_over = [], defaultdict(list), []
    for path, named in files.items():
        try:
            if not path.is_dir() and not path.is_file() and not named and not path.is_symlink():
                continue
            if not is_dicom(path):
                if named or _may_be_slide(path):
                    references.append(Reference("file", str(path), file_name(path.stem), (path,)))
            elif _is_cut_short(instance := read_instance(path)):
                raise SlideError(f"The DICOM file {path} is cut off in its header. Copy it again.")
            elif is_slide_image(instance):
                series[instance.text("SeriesInstanceUID"), slides_among([instance])[0]].append(path)
            elif named:
                passed_over.append((path, instance.text("SeriesInstanceUID")))
        except (PathologyError, DicomError, OSError) as error:
            references.append(Reference.unusable(str(path), error))
    for path, uid in passed_over:
        if not any(key[0] == uid for key in series):
            references.append(Reference.unusable(str(path), f"{path.name} is a label, an overview or not microscopy."))

    slides_in = Counter(folder for paths in series.values() for folder in {path.parent for path in paths})
    slides_in.update(each.paths[0].parent for each in references if each.paths)
    for (uid, photograph_uid), paths in series.items():
        folder = paths[0].parent
        has_folder = all(path.parent == folder for path in paths) and slides_in[folder] == 1
        if has_folder and not any(files[path] for path in paths):
            location, name = str(folder), folder.name
        elif len(paths) == 1:
            location, name = str(paths[0]), paths[0].name if paths[0].suffix[1:].isdigit() else paths[0].stem
        else:
            location, name = f"{os.path.commonpath(paths)} (series {uid})", uid
        references.append(
            Reference(
                "dicom files", location, file_name(name), tuple(paths), photograph_uid=photograph_uid, series_uid=uid
            )
        )
    return sorted(references, key=lambda each: each.location)


def _with_distinct_names(references: list[Reference]) -> list[Reference]:
    """Without regard to case, as on macOS and Windows."""
    names, places = Counter(each.name.casefold() for each in references), Counter(each.identity for each in references)

    def distinct(slide: Reference) -> Reference:
        if places[slide.identity] > 1:  # one slide, listed with several scales or masks
            return dataclasses.replace(
                slide, name=f"{slide.name}-{digest(slide.identity, slide.slide_mpp, slide.mask)[:8]}"
            )
        return dataclasses.replace(slide, name=f"{slide.name}-{slide.identity[:8]}", plain_name=slide.name)

    return [distinct(each) if names[each.name.casefold()] > 1 else each for each in references]
