"""Two columns, of an input and the text wanted for it, whatever they are called."""

import re
from collections.abc import Sequence
from itertools import pairwise

from zo_precond.finetune.commands.init.columns import Column
from zo_precond.finetune.data.cells import nested

_BOOKKEEPING = ("id", "idx", "index", "uuid", "url", "source", "meta", "metadata", "timestamp")
_FRACTION = re.compile(r"[-+]?\d*\.\d+(e[-+]?\d+)?")


def find_pair(
    columns: Sequence[Column], asked: Sequence[str], read: Sequence[str]
) -> tuple[Column, Column] | None:
    """The input and the output. `asked` are the sure names of an input, and `read` the likely."""
    kept = [column for column in columns if not _is_bookkeeping(column, columns)]
    if len(kept) != 2 or any(column.is_messages or _holds_measures(column) for column in kept):
        return None
    # Failing any sign, the input comes first.
    given, wanted = sorted(
        kept, key=lambda c: (not c.is_called(asked), not c.is_called(read), c.is_nested)
    )
    return given, wanted


def holds_answers(column: Column, passage: Column | None) -> bool:
    """Whether a cell quotes its passage, or lists accepted answers and is no JSON to be written."""
    if not column.is_nested:
        pairs = zip(column.by_row, passage.by_row, strict=True) if passage else ()
        return sum(a.casefold() in b.casefold() for a, b in pairs) > len(column.by_row) / 4

    def is_list(cell: object) -> bool:
        items = cell.get("text") if isinstance(cell, dict) else cell
        return isinstance(items, list) and all(isinstance(item, str) for item in items)

    return column.is_called(("answer", "answers")) and all(is_list(nested(c)) for c in column.cells)


def _is_bookkeeping(column: Column, columns: Sequence[Column]) -> bool:
    if len(column.labels) == 1 and len(columns) > 2:
        return True
    if column.is_prose or (column.key == "source" and column is columns[0] and column.is_wordy):
        return False
    numbers = sorted(int(text) for text in column.texts if text.isdecimal() and len(text) < 20)
    counts_rows = len(numbers) == len(column.texts) and all(
        a + 1 == b for a, b in pairwise(numbers)
    )
    return counts_rows or column.is_called(_BOOKKEEPING)


def _holds_measures(column: Column) -> bool:
    """Such numbers call for regression."""
    return sum(bool(_FRACTION.fullmatch(text)) for text in column.texts) > len(column.texts) / 2
