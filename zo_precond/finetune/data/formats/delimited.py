"""CSV and TSV."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import groupby, islice, takewhile
from operator import countOf
from typing import Any, NamedTuple

from zo_precond.finetune.data.formats.decoding import TextFile
from zo_precond.finetune.data.formats.headers import HEADER_SEARCH_ROWS, choose_header
from zo_precond.finetune.data.formats.tables import PADDING, table_rows
from zo_precond.finetune.data.request import Request, Rows

_DELIMITERS = "\t,;|"
_NO_DELIMITER = "\x1f"
_FENCE = re.compile(r"\s*```+\w*\s*")


class Header(NamedTuple):
    cells: list[str]
    delimiter: str
    first_line: int
    last_line: int


def read_delimited(file: TextFile, request: Request) -> Rows:
    # The module's limit is process-wide and smaller than ours, which is checked as lines are read.
    csv.field_size_limit(max(csv.field_size_limit(), request.options.max_row_length + 1))
    header = _find_header(file, request)
    if header is None:
        return
    for line in range(1, header.first_line):
        request.skip("line(s) above the header", line)
    body = _body(file, header, request)
    yield from table_rows(header.cells, header.first_line, body, request, header.delimiter)


def _lines(file: TextFile) -> Iterator[str]:
    """If a code fence opens near the top, as in a chatbot's reply, all outside fences is blank."""
    top = takewhile(lambda line: '"' not in line, islice(file.lines(), 5))
    if not any(map(_FENCE.fullmatch, top)):
        yield from file.lines()
        return
    if (note := "only what is inside code fences is read") not in file.request.notes:
        file.request.notes.append(note)
    is_inside, quotes = False, 0
    for line in file.lines():
        is_fence = quotes % 2 == 0 and bool(_FENCE.fullmatch(line))
        is_inside ^= is_fence
        quotes += line.count('"') * is_inside
        yield line if is_inside and not is_fence else "\n"


def _find_header(file: TextFile, request: Request) -> Header | None:
    lines = list(islice(_lines(file), HEADER_SEARCH_ROWS))
    delimiters = request.options.delimiter or _DELIMITERS
    if request.is_survey:
        delimiters = request.options.delimiter or _steadiest_delimiter(lines)
        readings: Iterable[Header | None] = _rows(lines, delimiters)
    else:
        readings = (_read_as_header(lines, at, delimiters, request) for at in range(len(lines)))
    candidates = [header for header in readings if header and "".join(header.cells).strip(PADDING)]
    if not candidates:
        return None
    best = candidates[choose_header([header.cells for header in candidates], request)]
    # With one column nothing separates cells, and a comma is part of the text.
    return best._replace(delimiter=_NO_DELIMITER) if len(best.cells) == 1 else best


def _rows(lines: list[str], delimiter: str) -> Iterator[Header]:
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    with suppress(csv.Error):
        for cells in reader:
            yield Header(cells, delimiter, start, reader.line_num)
            start = reader.line_num + 1


def _steadiest_delimiter(lines: list[str]) -> str:
    """The one that cuts the most rows into as many cells, if it does so for most of them."""

    def steadiness(delimiter: str) -> tuple[float, int]:
        widths = [len(row.cells) for row in _rows(lines, delimiter) if row.cells]
        counts = Counter(width for width in widths if width > 1)
        width, count = counts.most_common(1)[0] if counts else (0, 0)
        # Rows may leave out their last cells, but then the first row has them all.
        is_table = count > 0.7 * len(widths) or (widths and widths[0] == max(widths) > 1)
        return (count / len(widths), width) if is_table else (0, 0)

    best = max(_DELIMITERS, key=steadiness)
    return best if steadiness(best)[0] else _NO_DELIMITER


def _read_as_header(
    lines: list[str], start: int, delimiters: str, request: Request
) -> Header | None:
    """The row at `start`, under the delimiter that gives the most of the columns asked for."""
    readings = []
    for delimiter in delimiters:
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            readings.append(Header(next(reader), delimiter, start + 1, start + reader.line_num))
    return max(readings, key=lambda h: (request.count_present(h.cells), len(h.cells)), default=None)


def _body(file: TextFile, header: Header, request: Request) -> Iterator[tuple[int, list[str]]]:
    limit = request.options.max_row_length
    start, length = header.last_line + 1, 0
    text: list[str] = []
    blank = header.delimiter + "\n"

    def lines() -> Iterator[str]:
        nonlocal start, length
        # Excel exports every row that has a format, so a million blank ones are skipped at once.
        for line, run in groupby(islice(_lines(file), header.last_line, None)):
            if not text and not line.lstrip(blank):
                request.skip("blank row(s)", start, count := countOf(run, line))
                start += count
                continue
            for _ in run:
                length += len(line)
                if length > limit + 1:
                    raise request.too_long(start, "Is a closing quote missing?")
                text.append(line)
                yield line

    # A space after each delimiter is a habit that the header shows, and no part of a cell.
    names = "".join(islice(_lines(file), header.first_line - 1, header.last_line))
    is_spaced = names.count(f"{header.delimiter} ") >= len(header.cells) - 1 > 0
    keeps_spaces = (request.keeps_records or request.joined) and not is_spaced
    quoting = request.options.quoting
    if quoting is None:
        quoting = header.delimiter != "\t" or not _quotes_are_text(file, header)
    reader = csv.reader(
        lines(),
        delimiter=header.delimiter,
        quoting=csv.QUOTE_MINIMAL if quoting else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=True,
    )
    try:
        for cells in reader:
            yield start, _with_spaces(cells, text, reader.dialect) if keeps_spaces else cells
            start, length = start + len(text), 0
            text.clear()
    except csv.Error:
        raise request.error(
            start,
            "a cell opens with a double quote but does not end with one. Quote the whole cell "
            'and double the quotes inside it (""), or set data.quoting=false.',
        ) from None


def _with_spaces(cells: list[str], lines: list[str], dialect: Any) -> list[str]:
    """`cells` with their leading spaces, unless those are only the gap before a quote."""
    if not lines[0].startswith(" ") and f"{dialect.delimiter} " not in "".join(lines):
        return cells
    spaced = next(csv.reader(lines, dialect, skipinitialspace=False, strict=False), [])
    is_same = [cell.lstrip(" ") for cell in spaced] == [cell.lstrip(" ") for cell in cells]
    return spaced if is_same else cells


def _quotes_are_text(file: TextFile, header: Header) -> bool:
    """Whether each line is a whole row, and some line makes no sense as quoted cells.

    Many tab-separated corpora quote nothing, whereas spreadsheets quote as they do in CSV.
    """
    stray_quote = False
    for line in islice(_lines(file), header.last_line, None):
        if line.strip() and line.count("\t") != len(header.cells) - 1:
            return False
        if not stray_quote and '"' in line:
            try:
                next(csv.reader([line], delimiter="\t", skipinitialspace=True, strict=True))
            except csv.Error:
                stray_quote = True
    return stray_quote
