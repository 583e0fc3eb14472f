"""`pathembed check`."""

import json
from collections.abc import Iterator
from typing import Any

from pathembed.dicom_io.report import describe
from pathembed.model.options import PATCH_SIZE
from pathembed.pathology.errors import SlideError
from pathembed.pathology.file_names import showable
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.inspection import inspect_slide, only_series
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.serving.cli.settings import CheckSettings

_VERDICTS = {True: "met", False: "NOT MET", None: "not checked"}


def run_check(settings: CheckSettings, text: str, as_json: bool) -> None:
    options = settings.slide_options().for_encoder(PATCH_SIZE)
    with Opener(settings.store_access()) as opener:
        references = find_slides([text], opener)
        series = only_series(text, references, opener)
        if not series and len(references) == 1 and references[0].problem:
            raise SlideError(references[0].problem)
        slides = [inspect_slide(each, opener, options) for each in references]
        dicom = describe(series) if series else {}
    if as_json:
        print(json.dumps({"slides": slides} | dicom, indent=2))
        return
    parts = [*map(_slide_lines, slides), *([_series_lines(dicom)] if dicom else [])]
    print("\n\n".join("\n".join(map(showable, lines)) for lines in parts))


def _slide_lines(slide: dict[str, Any]) -> Iterator[str]:
    yield f"{slide['name']}: {slide['source']}"
    if slide["reader"]:
        yield f"  format       {slide['format']}, read by {slide['reader']}"
        yield f"  series       scene {slide['scene']['number']} {slide['scene']['title']}".rstrip()
    if slide["not_embedded"]:
        yield f"  left out     {', '.join(slide['not_embedded'])}"
    for index, level in enumerate(slide["levels"]):
        yield f"  level {index:<7}{level['width']} x {level['height']}, downsample {level['downsample']:g}"
    if slide["mpp"]:
        yield f"  scale        {slide['mpp'][0]:g} µm a pixel, from {slide['mpp_source']}"
    elif slide["levels"]:
        yield "  scale        not stated"
    yield from (f"  warning      {each}" for each in slide["warnings"])
    if plan := slide["plan"]:
        how = "as it is" if plan["shrink"] == 1 else f"shrunk {plan['shrink']:g} times"
        patches = f"among {plan['grid_patches']:,} patches" if plan["grid_patches"] != 1 else "in its one patch"
        yield (
            f"  embed        would read level {plan['level']} {how}, at {plan['mpp']:g} µm a pixel, and take the "
            f"tissue {patches}"
        )
    else:
        yield f"  embed        would refuse it: {slide['problem']}"


def _series_lines(report: dict[str, Any]) -> Iterator[str]:
    yield f"Series {report['series_uid']}"
    for index, level in enumerate(report["levels"]):
        profile = level["icc_profile"]
        yield ""
        yield f"Level {index}: {' '.join(level['instance_uids'])}"
        yield f"  size         {level['width']} x {level['height']}"
        yield f"  tiles        {level['tile_width']} x {level['tile_height']}, {level['tiling'] or 'no stated tiling'}"
        yield f"  scale        {level['mpp']} µm a pixel" if level["mpp"] else "  scale        not stated"
        yield f"  compression  {level['compression'] or level['transfer_syntax'] or 'unknown'}, {level['photometric']}"
        yield (
            f"  ICC profile  {profile['description']}, {profile['bytes']:,} bytes" if profile else "  ICC profile  none"
        )
    if report["other_instances"]:
        yield ""
        yield f"Not tissue: {', '.join(each['kind'] or 'unknown' for each in report['other_instances'])}"
    yield ""
    yield "Requirements of :predict"
    for requirement in report["requirements"]:
        yield f"  {requirement['number']}. {requirement['name']:<27}{_VERDICTS[requirement['met']]}"
        yield from (f"       {problem}" for problem in requirement["problems"])
