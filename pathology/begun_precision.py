"""Finds the precision that an output was begun in, which `--precision auto` then continues in."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from pathembed.model.options import NAMED_PRECISIONS, ModelOptions, Precision
from pathembed.pathology.errors import FeatureFileError
from pathembed.pathology.features.readers import read_outline

_FILES_SAMPLED = 15


def continuing(options: ModelOptions, finished_files: Iterable[Path]) -> ModelOptions:
    """Return the options with the commonest precision of each model among the first few feature files."""
    if options.precision != "auto":
        return options
    counts = Counter[tuple[str, Precision]]()
    for path in itertools.islice(finished_files, _FILES_SAMPLED):
        with contextlib.suppress(FeatureFileError):
            features = read_outline(path).file
            for precision in NAMED_PRECISIONS:
                if features.model_sha256 and features.precision == precision:
                    counts[features.model_sha256, precision] += 1
    rarest_first = reversed(counts.most_common())
    return replace(options, begun_precisions={sha256: precision for (sha256, precision), _ in rarest_first})
