"""From examples to a classifier, and to what each example was given by a classifier that never saw its patient."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pathembed.analysis.classifiers.classifier import Classifier, Floats, Kind
from pathembed.analysis.errors import AnalysisError, Warnings, listed
from pathembed.analysis.labels.examples import Example, in_order
from pathembed.analysis.provenance import Provenance
from pathembed.analysis.training.folds import Numbers, deal, given_folds, groups_in_each_class, groups_of
from pathembed.analysis.training.learners import Learner, learner_for
from pathembed.analysis.training.scores import Score, measure

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OutOfFold:
    folds: Numbers
    probabilities: Floats
    scores: dict[str, Score]


@dataclass(frozen=True)
class Training:
    classifier: Classifier
    examples: Sequence[Example]
    classes: Numbers  # of each example
    group_count: int
    group_kind: str  # what no fold splits
    out_of_fold: OutOfFold | None


def cross_validate(
    examples: Sequence[Example],
    kind: Kind,
    provenance: Provenance,
    fold_count: int,
    seed: int,
    warnings: Warnings,
    first_classes: Sequence[str] = (),
) -> Training:
    """With no `fold_count`, or where one slide has all of a class's patches, there are no scores."""
    names = in_order({each.label for each in examples}, first_classes)
    if len(names) < 2:
        raise AnalysisError(
            f"A classifier needs two classes, and the labels that match give {listed(names) or 'none'}."
        )
    numbers = {name: index for index, name in enumerate(names)}
    classes, groups = np.array([numbers[each.label] for each in examples]), groups_of(examples)
    folds = _folds(examples, names, classes, groups, fold_count, seed, warnings) if fold_count else None
    learner, out_of_fold = learner_for(kind, examples), None
    if folds is not None:
        probabilities = _held_out(learner, names, classes, groups, folds, seed, warnings)
        out_of_fold = OutOfFold(folds, probabilities, measure(classes, probabilities, groups, seed))
        log.info("Fitting on all %s", f"{len(examples):,}")
    head, attention = learner.fit(np.arange(len(examples)), classes, groups, seed)
    scores = {name: round(each.value, 4) for name, each in out_of_fold.scores.items()} if out_of_fold else {}
    classifier = Classifier(kind, tuple(names), provenance, head, attention, scores)
    return Training(classifier, examples, classes, int(groups.max()) + 1, _group_kind(examples), out_of_fold)


def _group_kind(examples: Sequence[Example]) -> str:
    if any(each.patient for each in examples):
        return "patient"
    return "slide" if any(each.slide for each in examples) else "tile"


def _folds(
    examples: Sequence[Example],
    names: list[str],
    classes: Numbers,
    groups: Numbers,
    count: int,
    seed: int,
    warnings: Warnings,
) -> Numbers | None:
    sizes, unit = groups_in_each_class(classes, groups), _group_kind(examples)
    if lone := [name for name, size in zip(names, sizes, strict=True) if size < 2]:
        cause = f"Only one {unit} has each of the classes {listed(lone)}, which is too few for folds"
        if examples[0].row is None or examples[0].entry.is_tiles:
            raise AnalysisError(f"{cause}. Check the labels' spelling, add examples, or remove that class.")
        warnings.add(f"{cause}, so the classifier has no scores. Annotate each class on more slides.")
        return None
    if unit == "tile":
        warnings.add(
            "The tiles' patients and slides are not known, so folds may split them, and the scores may be too high. "
            "Give --labels with a column patient."
        )
    elif unknown := dict.fromkeys(each.slide or each.name for each in examples if not getattr(each, unit)):
        warnings.add(f"Each of these has no {unit}, and counts as one of its own: {listed(unknown)}.")
    if (given := given_folds(examples, groups)) is not None:
        return given
    if small := [name for name, size in zip(names, sizes, strict=True) if size < count]:
        warnings.add(f"The classes {listed(small)} have too few {unit}s for {count} folds, so there are {sizes.min()}.")
    return np.unique(deal(classes, groups, min(count, int(sizes.min())), seed), return_inverse=True)[1]


def _held_out(
    learner: Learner, names: list[str], classes: Numbers, groups: Numbers, folds: Numbers, seed: int, warnings: Warnings
) -> Floats:
    probabilities = np.zeros((len(classes), len(names)), np.float32)
    for fold in range(count := folds.max() + 1):
        log.info("Fold %d of %d", fold + 1, count)
        taught, held = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        present, renumbered = np.unique(classes[taught], return_inverse=True)
        if absent := [name for index, name in enumerate(names) if index not in present]:
            warnings.add(
                f"One fold has all examples of {listed(absent)}. They cannot be learnt, and count as mistakes."
            )
        fitted = learner.fit(taught, renumbered, groups[taught], seed) if len(present) > 1 else None
        probabilities[np.ix_(held, present)] = learner.probabilities(fitted, held) if fitted else 1
    return probabilities
