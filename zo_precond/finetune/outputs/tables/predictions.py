"""The user's rows with their predictions, as JSON Lines, CSV or a workbook."""

import csv
import json
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any

from zo_precond.finetune.data.cells import as_text
from zo_precond.finetune.data.fields.labels import fold
from zo_precond.finetune.data.new_rows import Records
from zo_precond.finetune.outputs.tables.spreadsheets import (
    SHEET_COLUMNS,
    SHEET_ROWS,
    csv_cell,
    fill_xlsx_cell,
    xlsx_value,
)
from zo_precond.settings.errors import UserError

Row = dict[str, Any]

_CELL_CHARACTERS = 32_767


class Predictions:
    """Records and their results, to be gone through once.

    Where a result has the name of a user's column, it gets a number, as in `prediction_2`.
    """

    def __init__(self, records: Records, results: Iterator[Row]) -> None:
        self.records = records
        self.columns = dict.fromkeys(name for record in records for name in record)
        if (first := next(results, None)) is None:
            raise UserError(f"{records.source}: no row has every cell that the model reads.")
        self._results = chain([first], results)
        taken = set(map(fold, self.columns))
        endings = chain([""], (f"_{number}" for number in count(2)))
        ending = next(end for end in endings if taken.isdisjoint(fold(n + end) for n in first))
        self.added = [name + ending for name in first]

    def results(self) -> Iterator[list[Any]]:
        """For each record, its cells under `added`."""
        for index in range(len(self.records)):
            is_skipped = index in self.records.skipped
            yield [None] * len(self.added) if is_skipped else list(next(self._results).values())
        next(self._results, None)  # so that their maker finishes, and reports

    def rows(self, *, as_table: bool) -> Iterator[Row]:
        """In a table, every row has every column."""
        records: Iterable[Row] = self.records
        if as_table:
            records = (self.columns | record for record in records)
        pairs = zip(records, self.results(), strict=True)
        return (record | dict(zip(self.added, cells, strict=True)) for record, cells in pairs)


def check_fits_sheet(records: Records) -> None:
    """A workbook would silently drop what goes beyond its limits."""
    advice = "Write .csv or .jsonl."
    if len(records) >= SHEET_ROWS:
        raise UserError(f"A sheet cannot hold {len(records):,} rows. {advice}")
    for number, record in enumerate(records, 1):
        for name, cell in record.items():
            if len(str(xlsx_value(cell))) > _CELL_CHARACTERS:
                raise UserError(
                    f"In row {number:,}, {name!r} has more than the {_CELL_CHARACTERS:,} "
                    f"characters that a workbook's cell holds. {advice}"
                )


def _table(predictions: Predictions) -> Iterator[Iterable[Any]]:
    for number, row in enumerate(predictions.rows(as_table=True)):
        if number == 0:
            yield row.keys()
        yield row.values()


def _write_json_lines(predictions: Predictions, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="", errors="backslashreplace") as file:
        for row in predictions.rows(as_table=False):
            file.write(json.dumps(row, ensure_ascii=False) + "\n")


def _write_csv(predictions: Predictions, path: Path) -> None:
    # Without the byte-order mark, Excel would not read the file as UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="", errors="backslashreplace") as file:
        # Quoted throughout, so that a reader that splits at semicolons finds no cell inside a text.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for cells in _table(predictions):
            writer.writerow(as_text(c) if isinstance(c, bool) else csv_cell(c) for c in cells)


def _write_workbook(predictions: Predictions, path: Path, *, keeps_macros: bool = False) -> None:
    # openpyxl is slow to import.
    from zo_precond.finetune.outputs.tables.workbook_copy import NewColumns, copy_workbook

    records = predictions.records
    if (table := records.table()) is None:
        _write_new_workbook(predictions, path)
        return
    column = records.reader.request("").find_columns(table.header, None)[0] or 0
    rows = records.rows.origins.places.tolist()
    new = NewColumns(table, column + 1, predictions.added, rows, predictions.results())
    copy_workbook(records.source, path, new, keeps_macros=keeps_macros)


def _write_new_workbook(predictions: Predictions, path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    if (width := len(predictions.columns) + len(predictions.added)) > SHEET_COLUMNS:
        raise UserError(f"A sheet cannot hold {width:,} columns. Write .csv or .jsonl.")
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("Predictions")
    for cells in _table(predictions):
        sheet.append([fill_xlsx_cell(WriteOnlyCell(sheet), cell) for cell in cells])
    workbook.save(path)


WRITERS: dict[str, Callable[[Predictions, Path], None]] = {
    ".csv": _write_csv,
    ".jsonl": _write_json_lines,
    ".xlsx": _write_workbook,
    ".xlsm": partial(_write_workbook, keeps_macros=True),
}
