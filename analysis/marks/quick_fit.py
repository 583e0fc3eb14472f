"""A classifier that is fitted at once, so that the heatmap can follow each mark."""

import numpy as np

from pathembed.analysis.classifiers.classifier import Linear, Prediction, softmax
from pathembed.analysis.errors import Warnings
from pathembed.analysis.marks.teaching import Marks, Rows
from pathembed.analysis.provenance import require_alike
from pathembed.analysis.search.patches import Patches
from pathembed.analysis.training.logistic import fit_logistic

_MOST_OF_A_CLASS = 500
_VALUES_AT_ONCE = 250_000


def quick_prediction(marks: Marks, patches: Patches) -> tuple[list[str], Prediction] | None:
    """By `train`'s regression, untuned. None until two classes have marks. Raises MismatchError."""
    taught = {name: slides for name, slides in marks.classes.items() if slides}
    if len(taught) < 2:
        return None
    involved = [patches, *(each for slides in taught.values() for each in slides)]
    require_alike({each.entry.name: each.entry.provenance for each in involved}, Warnings())
    head = _fit(list(taught.values()))
    probabilities = np.concatenate([softmax(head(block)) for block in patches.stored.blocks(_VALUES_AT_ONCE)])
    return list(taught), Prediction(probabilities.mean(axis=0), probabilities)


def _fit(classes: list[dict[Patches, Rows]]) -> Linear:
    examples = []
    for slides in classes:
        stride = -(-sum(map(len, slides.values())) // _MOST_OF_A_CLASS)
        examples.append(np.concatenate([each.stored.take(rows[::stride]) for each, rows in slides.items()]))
    numbers = np.repeat(np.arange(len(examples)), [len(each) for each in examples])
    return fit_logistic(np.concatenate(examples), numbers, np.zeros_like(numbers), 0)  # one group cannot be tuned on
