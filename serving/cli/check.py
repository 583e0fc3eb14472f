"""`pathembed check`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dicom_io.files import FileSeries, is_dicom, read_instance
from dicom_io.report import describe
from dicom_io.series import Series
from pathology.errors import SlideError
from pathology.slides.inputs import find_slides
from pathology.slides.opening import Opener
from serving.settings import StoreSettings

_VERDICTS = {True: "met", False: "NOT MET", None: "not checked"}


def run_check(settings: StoreSettings, slide: str, as_json: bool) -> None:
    with Opener(settings.store_access()) as opener:
        report = describe(_series(slide, opener))
    print(json.dumps(report, indent=2) if as_json else "\n".join(_lines(report)))


def _series(slide: str, opener: Opener) -> Series:
    if "://" in slide:
        references = find_slides([slide], opener)
        if references[0].kind != "dicomweb":
            raise SlideError(references[0].problem or f"{slide} is not a DICOMweb URL. Copy the files to disk.")
        _require_one(slide, {each.location for each in references})
        return opener.series(references[0])
    path = Path(slide).expanduser()
    if not path.exists():
        raise SlideError(f"{path} does not exist.")
    files = [
        each for each in (sorted(path.rglob("[!.]*")) if path.is_dir() else [path]) if each.is_file() and is_dicom(each)
    ]
    _require_one(slide, {read_instance(each).text("SeriesInstanceUID") for each in files} - {""})
    return FileSeries(files)


def _require_one(slide: str, series: set[str]) -> None:
    if len(series) != 1:
        raise SlideError(f"{slide} holds {len(series)} DICOM series. Name one series: its URL, its folder or its file.")


def _lines(report: dict[str, Any]) -> Iterator[str]:
    yield f"Series {report['series_uid']}"
    for index, level in enumerate(report["levels"]):
        profile = level["icc_profile"]
        yield f"\nLevel {index}: {' '.join(level['instance_uids'])}"
        yield f"  size         {level['width']} x {level['height']}"
        yield f"  tiles        {level['tile_width']} x {level['tile_height']}, {level['tiling'] or 'no stated tiling'}"
        yield f"  scale        {level['mpp']} µm a pixel" if level["mpp"] else "  scale        not stated"
        yield f"  compression  {level['compression'] or level['transfer_syntax'] or 'unknown'}, {level['photometric']}"
        yield (
            f"  ICC profile  {profile['description']}, {profile['bytes']:,} bytes" if profile else "  ICC profile  none"
        )
    if report["other_instances"]:
        yield f"\nNot tissue: {', '.join(each['kind'] or 'unknown' for each in report['other_instances'])}"
    yield "\nRequirements of :predict"
    for requirement in report["requirements"]:
        yield f"  {requirement['number']}. {requirement['name']:<27}{_VERDICTS[requirement['met']]}"
        yield from (f"       {problem}" for problem in requirement["problems"])
