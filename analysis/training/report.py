"""A training's report: one page that needs no other file, and a table of what each example was given out of fold."""

import contextlib
import importlib.resources
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from sklearn.metrics import auc, confusion_matrix, roc_curve

from pathembed.analysis.classifiers.classifier import RESEARCH_ONLY, class_colour
from pathembed.analysis.classifiers.predictions_table import class_headings, table_of
from pathembed.analysis.training.cross_validation import OutOfFold, Training
from pathembed.analysis.training.scores import NAMES

_WORST = 10
_METHODS = {
    "patch": "Logistic regression on patches",
    "mean": "Logistic regression on each slide's mean vector",
    "attention": "Gated attention over each slide's patches",
}


def report_page(training: Training, name: str, warnings: Sequence[str]) -> bytes:
    source = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    classifier, held = training.classifier, training.out_of_fold
    page = template.render(
        name=name,
        training=training,
        method=_METHODS[classifier.kind],
        unit="patches" if classifier.kind == "patch" else "slides",
        classes=list(zip(classifier.classes, np.bincount(training.classes).tolist(), strict=True)),
        held=held and _about(training, held),
        warnings=warnings,
        notice=RESEARCH_ONLY,
    )
    return page.encode(errors="replace")


def is_report(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return "· training report</title>".encode() in file.read(2000)
    return False


def _about(training: Training, held: OutOfFold) -> dict[str, Any]:
    names, classes, given = training.classifier.classes, training.classes, held.probabilities.argmax(axis=1)
    curves = []
    for index in range(len(names) == 2, len(names)):  # two classes' curves mirror each other
        false, true, _ = roc_curve(classes == index, held.probabilities[:, index])
        points = dict.fromkeys(f"{x * 200:.1f},{(1 - y) * 200:.1f}" for x, y in zip(false, true, strict=True))
        colour = f"#{bytes(class_colour(index)).hex()}"
        curves.append({"name": names[index], "colour": colour, "points": " ".join(points), "auc": auc(false, true)})
    wrong = np.flatnonzero(given != classes)
    worst = wrong[np.argsort(held.probabilities[wrong, classes[wrong]], kind="stable")[:_WORST]]
    return {
        "folds": held.folds.max() + 1,
        "scores": {NAMES[name]: each for name, each in held.scores.items()},
        "confusion": confusion_matrix(classes, given).tolist(),
        "curves": curves,
        "mistakes": len(wrong),
        "worst": [(training.examples[at], names[given[at]], held.probabilities[at].max()) for at in worst],
    }


def out_of_fold_table(training: Training) -> bytes:
    held = training.out_of_fold
    assert held
    classes, fixed = training.classifier.classes, ["name", "patient", "fold", "label", "predicted"]
    rows = (
        [each.name, each.patient, each.fold or fold, each.label, classes[np.argmax(row)], *np.round(row, 6).tolist()]
        for each, fold, row in zip(training.examples, held.folds.tolist(), held.probabilities.tolist(), strict=True)
    )
    return table_of([class_headings(fixed, classes), *rows])
