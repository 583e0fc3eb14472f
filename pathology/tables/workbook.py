"""Excel workbooks, with each cell as the text that it stands for."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

from pathembed.pathology.errors import SlideError
from pathembed.pathology.tables.sheet import Sheet, padded_among, tidy

NOT_CALCULATED = "#NOT CALCULATED"  # a formula that a program wrote, and that no spreadsheet has opened since
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLE))


def sheets_of(path: Path, data: bytes) -> list[Sheet]:
    import openpyxl

    if data.startswith(_OLE) or b"vnd.oasis.opendocument" in data[:100]:
        raise SlideError(f"{path} is an .xls or .ods workbook, or has a password. Save it as plain .xlsx, or as CSV.")
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles and extensions
            values, formulas = (openpyxl.load_workbook(io.BytesIO(data), data_only=each) for each in (True, False))
    except Exception as error:  # its errors have no common base
        raise SlideError(f"{path} is not a readable workbook ({error}). Save it again, or as CSV.") from error
    return [
        Sheet(
            _rows(each, formulas[each.title]),
            each.title,
            each is values.active,
            each.sheet_state != "visible",
            padded=padded_among(cell for row in each.values for cell in row),
        )
        for each in values.worksheets
    ]


def _rows(values: Any, formulas: Any) -> list[list[str]]:
    rows = [
        [_text(cell, formulas.cell(cell.row, cell.column).data_type == "f") for cell in row]
        for row in values.iter_rows()
    ]
    for merged in values.merged_cells.ranges:  # a cell that spans rows holds for each of them
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return rows


def _text(cell: Any, is_formula: bool) -> str:
    value = cell.value
    if value is None:
        return NOT_CALCULATED if is_formula and cell.data_type == "n" else ""
    if type(value) in (int, float) and float(value).is_integer():
        digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0  # 7, shown as 0007
        return str(int(value)).zfill(digits)
    return tidy(str(value))
