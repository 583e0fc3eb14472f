"""What an earlier `classify` left in the output folder, which must not pass for this one's."""

import contextlib
import os
from pathlib import Path

from pathembed.analysis.classifiers.predictions_table import is_of_predictions
from pathembed.analysis.errors import AnalysisError, Warnings, listed
from pathembed.analysis.feature_sets import FeatureSet, name_of
from pathembed.analysis.heatmaps.picture import is_heatmap
from pathembed.analysis.heatmaps.tiles_geojson import is_of_tiles
from pathembed.dicom_io.files import read_instance
from pathembed.pathology.errors import FAILURES
from pathembed.pathology.file_names import as_file_name

PREDICTIONS = "predictions.csv"


def _is_segmentation(path: Path) -> bool:
    with contextlib.suppress(*FAILURES):
        instance = read_instance(path)
        return (instance.text("Modality"), instance.text("Manufacturer")) == ("SEG", "pathembed")
    return False


_IS_OURS = {".png": is_heatmap, ".geojson": is_of_tiles, ".seg.dcm": _is_segmentation}


def result_path(out: Path, name: str, suffix: str) -> Path:
    return out / as_file_name(name + suffix)


def clear_earlier_results(out: Path, cohort: FeatureSet, with_dicom: bool, warnings: Warnings) -> None:
    """Of all the cohort's slides at once, since a slide may now fail and the run may be stopped.

    Raises AnalysisError, having removed nothing, if the run would replace a file that is not its own: previews, slides
    that are pictures, and a user's annotations have the same names.
    """
    names = [each.name for each in cohort.entries] + [name_of(each) for each in cohort.problems]
    checks = {result_path(out, name, suffix): is_ours for name in names for suffix, is_ours in _IS_OURS.items()}
    earlier = {path for path, is_ours in (checks | {out / PREDICTIONS: is_of_predictions}).items() if is_ours(path)}
    suffixes = [each for each in _IS_OURS if with_dicom or each != ".seg.dcm"]
    written = [
        result_path(out, each.name, suffix) for each in cohort.entries if not each.is_tiles for suffix in suffixes
    ]
    for path in (out / PREDICTIONS, *written):
        if os.path.lexists(path) and path not in earlier:  # Path.exists raises for a name that is too long
            raise AnalysisError(f"{path} was not made by classify, and would be lost. Give --out a folder of its own.")
    for path in earlier:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise AnalysisError(f"{path} of an earlier run cannot be removed: {error.strerror}.") from error
    if others := sorted(each.name for each in out.glob("*.png") if is_heatmap(each)):
        warnings.add(f"{out} still holds an earlier run's heatmaps of other slides: {listed(others)}.")
