"""Folds that split no patient and no slide."""

import warnings as python_warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from pathembed.analysis.errors import AnalysisError, listed
from pathembed.analysis.labels.examples import Example, folded

Numbers = NDArray[np.intp]


def groups_of(examples: Sequence[Example]) -> Numbers:
    """Equal for those that share a patient or a slide, or are joined through others that do."""
    nodes: dict[tuple[str, str], int] = {}
    edges = [
        (index, nodes.setdefault((kind, folded(name)), len(examples) + len(nodes)))
        for index, each in enumerate(examples)
        for kind, name in (("patient", each.patient), ("slide", each.slide))
        if name
    ]
    count, ends = len(examples) + len(nodes), np.array(edges, np.intp).reshape(-1, 2).T
    components = connected_components(coo_array((np.ones(len(edges)), tuple(ends)), shape=(count, count)))[1]
    return np.asarray(components[: len(examples)], np.intp)


def groups_in_each_class(classes: Numbers, groups: Numbers) -> Numbers:
    return np.bincount(np.unique(np.stack([classes, groups]), axis=1)[0])


def deal(classes: Numbers, groups: Numbers, count: int, seed: int) -> Numbers:
    """Each example's fold, with the classes spread as evenly as their groups allow."""
    has_groups = len(np.unique(groups)) < len(groups)
    splitter = (StratifiedGroupKFold if has_groups else StratifiedKFold)(count, shuffle=True, random_state=seed)
    folds = np.zeros(len(classes), np.intp)
    with python_warnings.catch_warnings(action="ignore", category=UserWarning):  # of small classes, which we report
        for fold, (_, held_out) in enumerate(splitter.split(classes, classes, groups if has_groups else None)):
            folds[held_out] = fold
    return folds


def given_folds(examples: Sequence[Example], groups: Numbers) -> Numbers | None:
    """Those of a table's `fold` column."""
    if not any(each.fold for each in examples):
        return None
    if missing := [each.name for each in examples if not each.fold]:
        raise AnalysisError(f"The column fold is empty for {listed(missing)}. Fill it in, or remove it.")
    folds = np.unique([folded(each.fold) for each in examples], return_inverse=True)[1]
    firsts: dict[int, int] = {}
    for index, group in enumerate(groups.tolist()):
        if folds[first := firsts.setdefault(group, index)] != folds[index]:
            raise AnalysisError(
                f"The column fold splits a patient or a slide: {examples[first].name!r} is in {examples[first].fold}, "
                f"and {examples[index].name!r} in {examples[index].fold}. Mend it, or remove it."
            )
    if not folds.any():
        raise AnalysisError("The column fold has only one value. Give several, or remove it.")
    return folds
