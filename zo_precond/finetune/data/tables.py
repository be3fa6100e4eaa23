"""What delimited files and workbooks share: a header, then rows of cells."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import count, zip_longest

from zo_precond.finetune.data.labels import fold
from zo_precond.finetune.data.request import Request, Rows

HEADER_SEARCH_ROWS = 50
PADDING = " \t\n\r\0\xa0\u3000"

_fold = lru_cache(maxsize=1024)(fold)  # Short cells are mostly the same few labels.


def choose_header(rows: Sequence[Sequence[str]], request: Request) -> int:
    """Which of a table's first non-blank rows is its header: the first with the most columns."""
    if request.is_survey:
        return _first_full_row(rows)
    present = [request.count_present(row) for row in rows]
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    best = present.index(max(present))
    # A title may be the very name of the one column that is wanted.
    below = best + 1
    if (
        below < len(rows)
        and present[below] == present[best] > 0
        and widths[best] == 1 < widths[below]
    ):
        return below
    return best


def _first_full_row(rows: Sequence[Sequence[str]]) -> int:
    """The first row that spans the table and could name its columns. A title is narrower."""
    widths = [max((i for i, c in enumerate(row, 1) if c.strip()), default=0) for row in rows]
    usual = max(Counter(widths).items(), key=lambda item: item[::-1])[0]
    full = [i for i, width in enumerate(widths) if width >= usual]
    # Above a narrow table, a line such as "Exported, 2024-05-01" is as wide as the header.
    named = (i for i in full[:3] if all(map(_could_be_name, rows[i])))
    return next(named, full[0])


def _could_be_name(cell: str) -> bool:
    return not cell.strip() or any(map(str.isalpha, cell))


def table_rows(
    header: Sequence[str],
    place: int,
    body: Iterable[tuple[int, Sequence[str]]],
    request: Request,
    delimiter: str | None = None,
) -> Rows:
    """The wanted cells of each row in `body`, trimmed. Text is cut into cells at a `delimiter`."""
    layout = _Layout(header, place, request)
    for place, cells in body:
        width = len(cells)
        values = [
            None if i is None else cells[i].strip(PADDING) if i < width else ""
            for i in layout.positions
        ]
        if not any(values) and not "".join(cells).strip(PADDING):
            request.skip("blank row(s)", place)
        elif layout.is_header(cells, values, request):
            # Where files were joined, the rows below follow their own header.
            layout = _Layout(cells, place, request)
            request.skip("repeated header(s)", place)
        else:
            if delimiter and width > layout.named and "".join(cells[layout.named :]).strip(PADDING):
                raise request.error(place, layout.describe_overflow(width, delimiter))
            request.cells = cells
            if request.keeps_records:
                request.record = layout.record(cells)
            yield place, values


class _Layout:
    """Where a header puts the columns."""

    def __init__(self, header: Sequence[str], place: int, request: Request) -> None:
        self.names = [name.strip(PADDING) for name in header]
        self.positions = request.find_columns(self.names, place)
        self.named = max(i for i, name in enumerate(self.names, 1) if name)
        self._folded = sorted(filter(None, map(fold, self.names)))
        self._longest = max(map(len, self.names)) + 8

    def is_header(self, cells: Sequence[str], values: list[str | None], request: Request) -> bool:
        """Whether a row has the same names in any order, or else all of several that are needed."""
        # In a table of one column, a text may well equal the column's name.
        if len(self.names) == 1 or not any(
            value and len(value) <= self._longest and _fold(value) in self._folded
            for value in values
        ):
            return False
        if sorted(filter(None, map(fold, cells))) == self._folded:
            return True
        return request.count_present(cells) == len(request.required) > 1

    def describe_overflow(self, width: int, delimiter: str) -> str:
        quote = f"Put double quotes around a text that holds {delimiter!r}"
        if width > len(self.names):
            return f"the row has {width} cells, but the header has {len(self.names)}. {quote}."
        return f"the row has a cell under an empty header. {quote}, or give that column a name."

    def record(self, cells: Sequence[str]) -> dict[str, str]:
        record: dict[str, str] = {}
        taken: set[str] = set()
        for name, cell in zip_longest(self.names, cells, fillvalue=""):
            is_kept = name or cell
            if name in taken:
                others = (f"{name}_{number}" for number in count(2))
                name = next(n for n in others if n not in taken and n not in self.names)
            # An empty cell takes its name too, so that a column has the same one in every row.
            taken.add(name)
            if is_kept:
                record[name] = cell
        return record
