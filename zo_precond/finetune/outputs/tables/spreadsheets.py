"""Cells that a spreadsheet shows as they are, and never runs."""

import json
import re
from typing import Any

SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
# In any country's spelling, as an amount or a share. A lone sign stands for a missing number.
_NUMBER = re.compile(
    r" *[-+＋－] ?([$€£¥₹] ?)?"
    r"((\d+|\d{1,3}([.,'’ \xa0\u202f]\d{2,3})*[.,'’ \xa0\u202f]\d{3})([.,]\d*)?|[.,]\d+)?"
    r"((?<=\d)[eE][-+]?\d+)?([ \xa0\u202f]?[%$€£¥₹])? *"
)
# What XML cannot hold, and an underscore that a workbook would take for the start of an escape.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9a-fA-F]{4}_)")
_FIRST_ROUNDED = 10**15


def csv_cell(value: Any) -> Any:
    """A spreadsheet runs text that begins like a formula, unless an apostrophe comes first."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def xlsx_value(value: Any) -> Any:
    """What a workbook stores for `value`. A number that it would round becomes text."""
    if isinstance(value, list | dict) or (isinstance(value, int) and abs(value) >= _FIRST_ROUNDED):
        value = json.dumps(value, ensure_ascii=False)
    if isinstance(value, str):
        return _NEEDS_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", value)
    return value


def fill_xlsx_cell(cell: Any, value: Any) -> Any:
    """Give an openpyxl cell its value. Left to itself, it would take `=1+1` for a formula."""
    cell.value = value = xlsx_value(value)
    if isinstance(value, str):
        cell.data_type = "s"
    return cell
