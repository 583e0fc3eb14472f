"""CSV with a column of probabilities for each class."""

from collections.abc import Iterable, Sequence

from pathembed.pathology.tables.write_table import as_csv


def class_headings(fixed: Sequence[str], classes: Sequence[str]) -> list[str]:
    """The classes' own names, unless one is that of another column."""
    is_taken = any(each.casefold() in fixed for each in classes)
    return [*fixed, *(f"p({each})" if is_taken else each for each in classes)]


def table_of(rows: Iterable[Sequence[str | float]]) -> bytes:
    """Excel needs the byte order mark for anything but ASCII. Python's csv takes it for part of the first heading."""
    data = as_csv(rows, "utf-8")
    return data if data.isascii() else "".encode("utf-8-sig") + data
