"""Excel workbooks."""

import warnings
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils.escape import unescape

from zo_precond.finetune.data.cells import as_text
from zo_precond.finetune.data.labels import fold
from zo_precond.finetune.data.request import Request, Rows
from zo_precond.finetune.data.tables import HEADER_SEARCH_ROWS, choose_header, table_rows
from zo_precond.settings.errors import suggest

MAX_UNPACKED_BYTES = 1 << 30
_ROWS_TO_COMPARE = 2000


def read_workbook(path: Path, request: Request) -> Rows:
    request.empty_hint = "An error such as #N/A, or a formula never calculated, is no value."
    try:
        # An open file, because openpyxl judges a path by its extension.
        with path.open("rb") as file:
            workbook = _open(file, request)
            sheet = _choose_sheet(workbook.worksheets, request)
            if len(workbook.worksheets) > 1:
                request.source += f", sheet {sheet.title!r}"
            place, header = _header(sheet, request)
            if any(header):
                for row in range(1, place):
                    request.skip("row(s) above the header", row)
                yield from table_rows(header, place, islice(_cells(sheet), place, None), request)
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, ValueError) as error:
        problem = f"this is not a whole xlsx workbook ({error}). Save it again, or as CSV."
        raise request.error(None, problem) from None


def locate_table(path: Path, request: Request) -> tuple[str, int]:
    """The title of the sheet that `read_workbook` reads, and the number of its header's row."""
    with path.open("rb") as file:
        sheet = _choose_sheet(_open(file, request).worksheets, request)
        return sheet.title, _header(sheet, request)[0]


def _open(file: Any, request: Request) -> Any:
    if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > MAX_UNPACKED_BYTES:
        raise request.error(None, "the workbook unpacks to more than 1 GiB. Save it as CSV.")
    with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
        return openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)


def _choose_sheet(sheets: list[Any], request: Request) -> Any:
    if not sheets:
        raise request.error(None, "the workbook has no sheet of cells.")
    if (name := request.options.sheet) is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(name):
                return sheet
        hint = suggest(name, (sheet.title for sheet in sheets))
        raise request.error(None, f"there is no sheet {name!r} (data.sheet). {hint}")
    sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if request.is_survey:
        return max(sheets, key=_count_rows)
    present = [request.count_present(_header(sheet, request)[1]) for sheet in sheets]
    whole = [s.title for s, n in zip(sheets, present, strict=True) if n == len(request.required)]
    if len(whole) > 1:
        raise request.error(
            None,
            f"the sheets {', '.join(map(repr, whole))} all have the task's columns. "
            "Choose one with data.sheet.",
        )
    return sheets[present.index(max(present))]


def _count_rows(sheet: Any) -> int:
    return sum(any(cells) for _, cells in islice(_cells(sheet), _ROWS_TO_COMPARE))


def _header(sheet: Any, request: Request) -> tuple[int, list[str]]:
    rows = [row for row in islice(_cells(sheet), HEADER_SEARCH_ROWS) if any(row[1])]
    return rows[choose_header([cells for _, cells in rows], request)] if rows else (1, [])


def _cells(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows off
    for number, row in enumerate(sheet.iter_rows(), 1):
        yield number, [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    if cell.value is None or cell.data_type == "e":  # "e" is an error, such as #N/A
        return ""
    if isinstance(cell.value, str):
        return unescape(cell.value).replace("\r\n", "\n")
    return as_text(cell.value) or ""
