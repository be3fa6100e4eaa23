"""Find and add cells in a worksheet's XML as it streams by. All other bytes stay as they are."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, NamedTuple
from xml.sax.saxutils import escape

from openpyxl.utils import column_index_from_string, get_column_letter, range_boundaries

from zo_precond.finetune.outputs.tables.spreadsheets import SHEET_COLUMNS, SHEET_ROWS, xlsx_value

_BLOCK = 1 << 20
_ROW = re.compile(rb"<(\w+:|)row\b([^>]*?)(?:/>|>(.*?)</\1row\s*>)", re.DOTALL)
_CELL = re.compile(rb"<(\w+:|)c\b([^>]*?)(?:/>|>(.*?)</\1c\s*>)", re.DOTALL)
_UP_TO_LAST_ROW = re.compile(rb".*(?=<(?:\w+:)?row\b)", re.DOTALL)
_COLUMN = re.compile(rb"""\sr\s*=\s*["']([A-Z]+)""")
_NUMBER = re.compile(rb"""\sr\s*=\s*["'](\d+)""")
_STYLE = re.compile(rb"""\ss\s*=\s*["']\d+["']""")
_SPANS = re.compile(rb"""\sspans\s*=\s*["'][^"']*["']""")


class Range(NamedTuple):
    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def parse(cls, reference: str) -> "Range":
        left, top, right, bottom = range_boundaries(reference)
        return cls(left or 1, top or 1, right or SHEET_COLUMNS, bottom or SHEET_ROWS)

    def __str__(self) -> str:
        left, right = map(get_column_letter, (self.left, self.right))
        return f"{left}{self.top}:{right}{self.bottom}"


def references(tag: str) -> re.Pattern[bytes]:
    """Matches a tag up to its `ref`, and then the range in that."""
    return re.compile(
        rf"""({tag}(?<=[<:]{tag})\s(?:[^>]*?\s)?ref\s*=\s*["'])([$A-Z0-9:]+)""".encode()
    )


def edited_blocks(
    file: IO[bytes], last_row: int, edit: Callable[[int, re.Match[bytes]], bytes]
) -> Iterator[bytes]:
    """The XML in blocks of whole rows, in which `edit` has replaced each row up to `last_row`."""
    number, rest = 0, b""
    while (more := file.read(max(_BLOCK, len(rest)))) or rest:
        block = rest + more
        whole_rows = _UP_TO_LAST_ROW.match(block)
        end = len(block) if not more else whole_rows.end() if whole_rows else 0
        block, rest, pieces, done = block[:end], block[end:], [], 0
        for row in _ROW.finditer(block) if number < last_row else ():
            stated = _NUMBER.search(row[2])
            number = int(stated[1]) if stated else number + 1
            if number > last_row:
                break
            pieces += [block[done : row.start()], edit(number, row)]
            done = row.end()
        yield b"".join([*pieces, block[done:]])


def filled_columns(row: re.Match[bytes]) -> Iterator[int]:
    """Those with a value or a formula, and not just a format."""
    body = row[3] or b""
    last = max(body.rfind(b"<%s%s" % (row[1], tag)) for tag in (b"v", b"f", b"is"))
    for column, cell in _cells(body):
        if cell.start() > last:
            return
        if cell[3] and cell[3].strip():
            yield column


def with_cells(
    row: re.Match[bytes], number: int, first: int, values: Sequence[Any], *, is_header: bool
) -> bytes:
    """The row with `values` from the column `first` on, in place of any empty cells there."""
    prefix, body = row[1], row[3] or b""
    start = end = 0
    styles: dict[int, bytes] = {}
    for column, cell in _cells(body):
        if column >= first + len(values):
            break
        end = cell.end()
        start = end if column < first else start
        styles[column] = style[0] if (style := _STYLE.search(cell[2])) else b""
    added = []
    for column, value in enumerate(values, first):
        # A new name looks like the one before it.
        like = styles.get(first - 1 if is_header else column, b"").decode()
        added.append(
            _cell(prefix.decode(), f'r="{get_column_letter(column)}{number}"{like}', value)
        )
    body = body[:start] + "".join(added).encode() + body[end:]
    return b"<%srow%s>%s</%srow>" % (prefix, _SPANS.sub(b"", row[2]), body, prefix)


def _cells(body: bytes) -> Iterator[tuple[int, re.Match[bytes]]]:
    column = 0
    for cell in _CELL.finditer(body):
        stated = _COLUMN.search(cell[2])
        column = column_index_from_string(stated[1].decode()) if stated else column + 1
        yield column, cell


def _cell(prefix: str, attributes: str, value: Any) -> str:
    value = xlsx_value(value)
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return f"<{prefix}c {attributes}/>"
    if isinstance(value, str):
        text = f'<{prefix}t xml:space="preserve">{escape(value)}</{prefix}t>'
        kind, content = "inlineStr", f"<{prefix}is>{text}</{prefix}is>"
    else:
        kind, content = "b" if isinstance(value, bool) else "n", f"<{prefix}v>{+value}</{prefix}v>"
    return f'<{prefix}c {attributes} t="{kind}">{content}</{prefix}c>'
