"""`train`, from feature files and labels to a classifier's file and its report."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pathembed.analysis.classifiers.classifier import Kind
from pathembed.analysis.classifiers.classifier_file import require_replaceable, save_classifier
from pathembed.analysis.errors import AnalysisError, Warnings
from pathembed.analysis.feature_sets import Entry, find_features
from pathembed.analysis.labels.examples import Example, with_one_spelling
from pathembed.analysis.labels.from_annotations import from_annotations
from pathembed.analysis.labels.from_tables import from_tables, patients_of
from pathembed.analysis.labels.tiles import from_folders
from pathembed.analysis.marks.mark_files import named_classes
from pathembed.analysis.training.cross_validation import Training, cross_validate
from pathembed.analysis.training.report import is_report, out_of_fold_table, report_page
from pathembed.analysis.training.scores import NAMES
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides
from pathembed.pathology.whole_files import make_folder, write_whole


@dataclass(frozen=True)
class TrainOptions:
    out: Path
    labels: Sequence[Path] = ()
    label_column: str | None = None
    annotations: Path | None = None
    aggregate: Literal["mean", "attention"] = "mean"
    folds: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        if self.aggregate not in ("mean", "attention"):
            raise AnalysisError(f"--aggregate is {self.aggregate!r}. Give mean or attention.")
        if isinstance(self.folds, float) or self.folds not in range(2, 1001):
            raise AnalysisError(f"--folds is {self.folds}. Give a whole number from 2 to 1000.")
        if isinstance(self.seed, float) or self.seed not in range(2**32):
            raise AnalysisError(f"--seed is {self.seed}. Give a whole number from 0 to {2**32 - 1}.")
        if self.label_column and (self.annotations or not self.labels):
            raise AnalysisError("--label-column is for labels from a table. Give --labels, and no --annotations.")


def train(features: Sequence[Path], options: TrainOptions, slides: RecordedSlides) -> dict[str, Any]:
    """What `--json` prints. Raises PathologyError."""
    out, warnings = Path(os.path.abspath(options.out.expanduser())), Warnings()  # noqa: PTH100  (keeps a link's name)
    require_replaceable(out)
    stem = out.name.removesuffix(".safetensors")
    if os.path.lexists(report := out.with_name(f"{stem}.html")) and not is_report(report):
        raise AnalysisError(f"{report} is no report of train, and would be lost. Give --out another name.")
    cohort = find_features(features).whole()
    provenance = cohort.provenance(warnings)
    examples = with_one_spelling(_examples(cohort.entries, options, slides, warnings), warnings)
    kind: Kind = "patch" if examples and examples[0].row is not None else options.aggregate
    if kind == "patch" and options.aggregate == "attention":
        raise AnalysisError("--aggregate is for labels of whole slides, and these are of patches. Leave it out.")
    make_folder(out.parent)
    marked = named_classes(options.annotations.expanduser()) if options.annotations else []  # they keep their colours
    training = cross_validate(examples, kind, provenance, options.folds, options.seed, warnings, marked)
    save_classifier(training.classifier, out)
    write_whole(report, report_page(training, stem, warnings))
    if training.out_of_fold:
        write_whole(out.with_name(f"{stem}.out-of-fold.csv"), out_of_fold_table(training))
    else:
        out.with_name(f"{stem}.out-of-fold.csv").unlink(missing_ok=True)  # of the classifier that this one replaces
    return _summary(training) | {"classifier": str(out), "report": str(report), "warnings": list(warnings)}


def _examples(entries: list[Entry], options: TrainOptions, slides: RecordedSlides, warnings: Warnings) -> list[Example]:
    tables = [each.expanduser() for each in options.labels]
    if options.annotations:
        patients = patients_of(entries, tables, slides, warnings)
        return from_annotations(entries, options.annotations.expanduser(), patients, slides, options.seed, warnings)
    if tables:
        return from_tables(entries, tables, options.label_column, slides, warnings)
    return from_folders(entries, warnings)


def _summary(training: Training) -> dict[str, Any]:
    scores = training.out_of_fold.scores if training.out_of_fold else {}
    counts, classes = Counter(each.label for each in training.examples), training.classifier.classes
    return {
        "classes": list(classes),
        **{name: scores[name].value if scores else None for name in NAMES},
        "intervals": {name: [each.low, each.high] for name, each in scores.items()},
        "kind": training.classifier.kind,
        "examples": {each: counts[each] for each in classes},
        "folds": int(training.out_of_fold.folds.max()) + 1 if training.out_of_fold else 0,
        "folds_by": training.group_kind,
    }
