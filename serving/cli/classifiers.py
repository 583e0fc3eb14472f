"""`pathembed train` and `pathembed classify`."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pathembed.pathology.file_names import showable
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides
from pathembed.serving.cli.settings import ClassifySettings, TrainSettings


def run_train(settings: TrainSettings, features: Sequence[Path], as_json: bool) -> None:
    from pathembed.analysis.training.train import TrainOptions, train

    chosen = settings.model_dump(include={"out", "label_column", "annotations", "aggregate", "folds", "seed"})
    options = TrainOptions(labels=settings.labels or (), **chosen)
    with Opener(settings.store_access()) as opener:
        summary = train(features, options, RecordedSlides(opener, settings.slides or ()))
    print(json.dumps(summary, indent=2) if as_json else "\n".join(map(showable, _lines(summary))))


def _lines(summary: dict[str, Any]) -> list[str]:
    from pathembed.analysis.training.scores import NAMES, Score

    counts = ", ".join(f"{count:,} {name}" for name, count in summary["examples"].items())
    lines = [f"{'Patches' if summary['kind'] == 'patch' else 'Slides'}: {counts}"]
    if summary["folds"]:
        lines.append(f"Out of fold, in {summary['folds']} folds by {summary['folds_by']}, with 95% intervals:")
    lines += [f"  {NAMES[name]:<19}{Score(summary[name], *each)}" for name, each in summary["intervals"].items()]
    return [*lines, f"The classifier is {summary['classifier']}, and its report {summary['report']}"]


def run_classify(settings: ClassifySettings, features: Sequence[Path]) -> bool:
    """Whether every file succeeded."""
    from pathembed.analysis.classifiers.classify import classify

    with Opener(settings.store_access()) as opener:
        slides = RecordedSlides(opener, settings.slides or ())
        done = classify(features, settings.classifier, settings.out, slides, settings.format == "dicom")
    counts = Counter(each["label"] for each in done.rows)
    labels = ", ".join(f"{count:,} {name}" for name, count in sorted(counts.items())) or "none"
    print(showable(f"Classified {labels}; {len(done.failures)} failed; files are in {settings.out}"))
    return not done.failures
