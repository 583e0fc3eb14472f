"""Rows of text, before any is known to be the heading."""

import re
from dataclasses import dataclass

_TERMINAL_COLOURS = re.compile(r"\x1b\[[\d;]*m")


@dataclass(frozen=True)
class Sheet:
    rows: list[list[str]]
    title: str = ""
    is_active: bool = True  # the one that a workbook opens at
    is_hidden: bool = False
    problem: str = ""  # why some of its rows are lost


def tidy(cell: str) -> str:
    return _TERMINAL_COLOURS.sub("", cell).strip().strip("\u200b\u200e\u200f\u202a\u202c\ufeff\0").strip()
