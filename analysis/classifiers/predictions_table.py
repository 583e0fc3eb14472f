"""CSV with a column of probabilities for each class."""

import codecs
import contextlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from pathembed.pathology.tables.write_table import as_csv


def class_headings(fixed: Sequence[str], classes: Sequence[str]) -> list[str]:
    """The classes' own names, unless one is that of another column."""
    is_taken = any(each.casefold() in fixed for each in classes)
    return [*fixed, *(f"p({each})" if is_taken else each for each in classes)]


def is_of_predictions(path: Path) -> bool:
    """Whether it has the headings that `classify` writes, with two classes or more."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        heading = file.readline(10_000).removeprefix(codecs.BOM_UTF8)
        return heading.startswith(b"name,label,") and heading.count(b",") > 2
    return False


def table_of(rows: Iterable[Sequence[str | float]]) -> bytes:
    """Excel needs the byte order mark for anything but ASCII. Python's csv takes it for part of the first heading."""
    data = as_csv(rows, "utf-8")
    return data if data.isascii() else codecs.BOM_UTF8 + data
