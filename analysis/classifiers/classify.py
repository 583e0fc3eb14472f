"""`classify`, from feature files and a classifier to a table of predictions and each slide's heatmap."""

import contextlib
import io
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pathembed.analysis.classifiers.classifier import Classifier, Floats, Prediction
from pathembed.analysis.classifiers.classifier_file import load_classifier
from pathembed.analysis.classifiers.earlier_results import PREDICTIONS, clear_earlier_results, result_path
from pathembed.analysis.classifiers.predictions_table import class_headings, table_of
from pathembed.analysis.errors import AnalysisError, Warnings
from pathembed.analysis.feature_sets import Entry, find_features
from pathembed.analysis.heatmaps.picture import heatmap_png
from pathembed.analysis.heatmaps.tiles_geojson import tiles_geojson
from pathembed.analysis.labels.tiles import tiles_of
from pathembed.analysis.placement import needs_slide, place, require_on_slide, slide_at_hand, squares_of
from pathembed.analysis.provenance import require_alike
from pathembed.analysis.thumbnails import thumbnail_of
from pathembed.pathology.errors import FAILURES
from pathembed.pathology.features.feature_file import FeatureFile
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides
from pathembed.pathology.sources.slide import Slide
from pathembed.pathology.whole_files import make_folder, write_whole

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Classified:
    rows: list[dict[str, Any]]  # with name, label and probabilities
    failures: list[str]


def classify(
    features: Sequence[Path], classifier_path: Path, out: Path, slides: RecordedSlides, with_dicom: bool = False
) -> Classified:
    """Each file fails alone. Raises PathologyError for what concerns all."""
    classifier, warnings, out = load_classifier(classifier_path.expanduser()), Warnings(), out.expanduser()
    cohort = find_features(features)
    named = {f"the classifier {classifier_path}": classifier.provenance}
    require_alike(named | {str(each.path): each.provenance for each in cohort.entries}, warnings)
    make_folder(out)
    clear_earlier_results(out, cohort, with_dicom, warnings)
    rows, failures = [], list(cohort.problems.values())
    for each in failures:
        log.error("%s", each)
    tile_names = {(each.entry.path, each.row): each.name for each in tiles_of(cohort.entries)}
    for number, entry in enumerate(cohort.entries, 1):
        try:
            prediction = classifier.predict((file := entry.read()).features)
            if entry.is_tiles and classifier.kind == "patch":
                rows += [
                    _row(tile_names[entry.path, at], each, classifier) for at, each in enumerate(prediction.patches)
                ]
                continue
            rows.append(_row(entry.name, prediction.slide, classifier))
            log.info("Slide %d of %d, %s: %s", number, len(cohort.entries), entry.name, rows[-1]["label"])
            if entry.is_tiles:
                warnings.add("The classifier learnt from whole slides, so each file of tiles is taken as one slide.")
            else:
                _draw(entry, file, prediction, classifier, out, slides, with_dicom, warnings)
        except FAILURES as error:
            failures.append(f"{entry.name}: {error}")
            log.error("%s", failures[-1])
    table = ([each["name"], each["label"], *each["probabilities"].values()] for each in rows)
    write_whole(out / PREDICTIONS, table_of([class_headings(["name", "label"], classifier.classes), *table]))
    return Classified(rows, failures)


def _row(name: str, probabilities: Floats, classifier: Classifier) -> dict[str, Any]:
    by_class = {each: round(value, 6) for each, value in zip(classifier.classes, probabilities.tolist(), strict=True)}
    return {"name": name, "label": classifier.classes[probabilities.argmax()], "probabilities": by_class}


def _draw(
    entry: Entry,
    file: FeatureFile,
    prediction: Prediction,
    classifier: Classifier,
    out: Path,
    slides: RecordedSlides,
    with_dicom: bool,
    warnings: Warnings,
) -> None:
    kept, squares = thumbnail_of(entry), squares_of(file)
    opens_slide = with_dicom or not kept or needs_slide(entry, slides)
    with slide_at_hand(entry, slides, warnings) if opens_slide else contextlib.nullcontext() as slide:
        if not (placement := place(entry, squares, slides, slide, warnings)):
            warnings.add("Some files do not say where their patches lie, so they have no heatmap.")
            return
        if slide and squares and placement.qupath_origin and not entry.slide_size:
            require_on_slide(entry, squares, slide)
        levels = [kept.level()] if kept else slide.levels if slide and placement.qupath_origin else []
        if not levels:
            warnings.add("Some heatmaps have no thumbnail under them. Say where the slides are with --slides.")
        write_whole(
            result_path(out, entry.name, ".png"), heatmap_png(entry.name, levels, placement, prediction, classifier)
        )
        if placement.qupath_origin:
            write_whole(result_path(out, entry.name, ".geojson"), tiles_geojson(placement, prediction, classifier))
        else:
            warnings.add("Files with coordinates in microns alone get no GeoJSON without their slides.")
        if with_dicom:
            write_whole(result_path(out, entry.name, ".seg.dcm"), _segmentation(slide, file, prediction, classifier))


def _segmentation(slide: Slide | None, file: FeatureFile, prediction: Prediction, classifier: Classifier) -> bytes:
    from pathembed.analysis.classifiers.dicom_results import segmentation_of

    if not slide:
        raise AnalysisError("A Segmentation needs its slide's header. Say where the slides are with --slides.")
    if not (slide.header and slide.header.text("StudyInstanceUID")):
        raise AnalysisError("Only a DICOM slide can have a Segmentation. Its other files were written.")
    segmentation_of(slide.header, file, prediction, classifier).save_as(data := io.BytesIO(), enforce_file_format=True)
    return data.getvalue()
