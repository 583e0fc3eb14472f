"""What a slide is and what a run would do with it, found without a model."""

import dataclasses
from typing import Any

from pathembed.dicom_io.files import FileSeries
from pathembed.dicom_io.series import Series
from pathembed.pathology.errors import FAILURES
from pathembed.pathology.slides.grid import plan_grid, scale_warnings
from pathembed.pathology.slides.inputs.grouping import survey
from pathembed.pathology.slides.inputs.list_files import search
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.sources.choose_reader import Kind
from pathembed.pathology.sources.slide import Slide


def inspect_slide(reference: Reference, opener: Opener, options: SlideOptions) -> dict[str, Any]:
    """What cannot be found out stays None. `problem` is why a run would refuse the slide."""
    report: dict[str, Any] = {"name": reference.name, "source": reference.location}
    report |= dict.fromkeys(("format", "reader", "scene", "mpp", "mpp_source", "plan", "problem"))
    report |= {"not_embedded": [], "levels": [], "warnings": []}
    if reference.problem:
        return report | {"problem": reference.problem}
    try:
        report |= {"format": "DICOM", "reader": "DICOMweb" if reference.kind == "dicomweb" else "pydicom"}
        report["scene"] = {"number": reference.scene, "title": ""}
        if reference.kind == "file":
            contents = opener.contents(reference)
            report |= {"format": contents.format, "reader": contents.reader, "not_embedded": contents.asides}
            report["scene"]["title"] = contents.scenes[reference.index].title
        with opener.open(reference, options.plane) as slide:
            report |= {"mpp": slide.mpp, "mpp_source": slide.mpp_source or None, "warnings": slide.warnings}
            report["levels"] = [
                {
                    "width": each.source.size[0],
                    "height": each.source.size[1],
                    "downsample": round(each.downsample[0], 4),
                }
                for each in slide.levels
            ]
            report["plan"] = _plan(
                slide, dataclasses.replace(options, slide_mpp=reference.slide_mpp or options.slide_mpp)
            )
    except FAILURES as error:
        report["problem"] = str(error)
    return report


def _plan(slide: Slide, options: SlideOptions) -> dict[str, Any]:
    """It reads the patch in the middle, to show that the pixels can be decoded."""
    grid = plan_grid(slide, options)
    slide.warnings.extend(scale_warnings(slide, grid))
    (across, down), cut = grid.shape, grid.cut(slide, grid.side)
    list(cut.view(slide).patches([(across // 2 * grid.step, down // 2 * grid.step)]))
    return {
        "level": cut.level,
        "shrink": round(grid.level.source.size[0] / grid.size[0], 4),
        "slide_mpp": grid.slide_mpp[0],
        "mpp": grid.mpp,
        "patch_size_level0": grid.patch_size_level0,
        "grid_patches": across * down,
    }


def only_series(text: str, references: list[Reference], opener: Opener) -> Series | None:
    """The DICOM series that an input holds, with its labels; None if it holds none, or several."""
    if any(each.kind == "dicomweb" for each in references):
        is_one = len({each.url for each in references}) == 1
        return opener.series(references[0]) if is_one else None
    if len({each.series_uid for each in references} - {""}) > 1:
        return None
    try:
        files = survey([each for each in search(opener.place(text)) if each.kind is Kind.DICOM])
        is_one = len({each.series_uid for each in files} - {"", None}) == 1
        return FileSeries([each.found.place for each in files if each.series_uid]) if is_one else None
    except FAILURES:  # which a reference reports
        return None
