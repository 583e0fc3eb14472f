"""Labelled patches or slides, and the classes that they have."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pathembed.analysis.errors import Warnings, listed
from pathembed.analysis.feature_sets import Entry


class Example(NamedTuple):
    name: str
    entry: Entry
    row: int | None  # None for the whole slide
    label: str
    slide: str = ""  # no fold splits those that share this, or a patient
    patient: str = ""
    fold: str = ""  # where the user chose it


def folded(text: str) -> str:
    """Equal for texts that differ in case or spaces, or as 1 and 1.0 do."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", "".join(unicodedata.normalize("NFKC", text).casefold().split()))


def in_order(labels: Iterable[str], first: Sequence[str]) -> list[str]:
    """Those among `first` in its order, and then the others in alphabetical order."""
    places = {folded(name): at for at, name in enumerate(first)}
    return sorted(labels, key=lambda each: (places.get(folded(each), len(first)), each))


def _tidied(label: str) -> str:
    """A folder's name or a file may hold bytes that are no text, and JSON cannot."""
    return " ".join(label.split()).encode(errors="backslashreplace").decode()


def with_one_spelling(examples: Sequence[Example], warnings: Warnings) -> list[Example]:
    """Of each label: the commonest."""
    spellings, counts = defaultdict(list), Counter(each.label for each in examples)
    for label in sorted(counts, key=lambda each: (-counts[each], len(each), each)):
        spellings[folded(label)].append(label)
    chosen = {each: _tidied(alike[0]) for alike in spellings.values() for each in alike}
    for alike in (each for each in spellings.values() if each[1:]):
        warnings.add(f"The labels {listed(alike)} differ only in case or spaces. All count as {chosen[alike[0]]!r}.")
    return [each._replace(label=chosen[each.label]) for each in examples]
