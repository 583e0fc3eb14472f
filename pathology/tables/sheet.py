"""Rows of text, before any is known to be the heading."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_TERMINAL_COLOURS = re.compile(r"\x1b\[[\d;]*m")


@dataclass(frozen=True)
class Sheet:
    rows: list[list[str]]
    title: str = ""
    is_active: bool = True  # the one that a workbook opens at
    is_hidden: bool = False
    problem: str = ""  # why some of its rows are lost
    padded: frozenset[str] = frozenset()  # the cells that had spaces around them somewhere


def tidy(cell: str) -> str:
    return _TERMINAL_COLOURS.sub("", cell).strip().strip("\u200b\u200e\u200f\u202a\u202c\ufeff\0").strip()


def padded_among(cells: Iterable[object]) -> frozenset[str]:
    return frozenset(tidy(each) for each in cells if isinstance(each, str) and each != each.strip())
