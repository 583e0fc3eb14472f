"""`pathembed.train` and `pathembed.classify`."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from pathembed.analysis.classifiers import classify as classifying
from pathembed.analysis.errors import AnalysisError
from pathembed.analysis.training import train as training
from pathembed.api.places import Place, each_place
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import StoreAccess
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides


def train(
    features: Place | Iterable[Place],
    out: Place,
    *,
    labels: Place | Iterable[Place] = (),
    label_column: str | None = None,
    annotations: Place | None = None,
    aggregate: Literal["mean", "attention"] = training.TrainOptions.aggregate,
    folds: int = training.TrainOptions.folds,
    seed: int = training.TrainOptions.seed,
    slides: Place | Iterable[Place] = (),
) -> dict[str, Any]:
    """Does as `pathembed train` does, and returns what its `--json` prints. Raises PathologyError."""
    tables, regions = [Path(each) for each in each_place(labels)], Path(annotations) if annotations else None
    options = training.TrainOptions(Path(out), tables, label_column, regions, aggregate, folds, seed)
    with Opener(StoreAccess()) as opener:
        return training.train(
            [Path(each) for each in each_place(features)], options, RecordedSlides(opener, each_place(slides))
        )


def classify(
    features: Place | Iterable[Place],
    classifier: Place,
    out: Place,
    *,
    dicom: bool = False,
    slides: Place | Iterable[Place] = (),
    token: str | None = None,
) -> list[dict[str, Any]]:
    """Does as `pathembed classify` does. Returns each row's `name`, `label`, and `probabilities` by class.

    Raises PathologyError. If only some files fail, it does so after the others' results are written.
    """
    with Opener(StoreAccess(token)) as opener:
        paths, recorded = [Path(each) for each in each_place(features)], RecordedSlides(opener, each_place(slides))
        done = classifying.classify(paths, Path(classifier), Path(out), recorded, dicom)
    if done.failures:
        raise AnalysisError(f"{len(done.failures)} failed, and the rest are in {os.fspath(out)}. {done.failures[0]}")
    return done.rows
