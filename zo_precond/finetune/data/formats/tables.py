"""What delimited files and workbooks share: a header, then rows of cells."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

from zo_precond.finetune.data.fields.labels import fold
from zo_precond.finetune.data.request import Request, Rows

PADDING = " \t\n\r\0\xa0\u3000"

_fold = lru_cache(maxsize=1024)(fold)  # Short cells are mostly the same few labels.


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
        for at, i in layout.joined:
            values[at] = values[at] and cells[i]
        if not any(values) and not "".join(cells).strip(PADDING):
            request.skip("blank row(s)", place)
        elif layout.is_header(cells, values, request):
            # Where files were joined, the rows below follow their own header.
            layout = _Layout(cells, place, request)
            request.skip("repeated header(s)", place)
        else:
            if delimiter and width > layout.named:
                if "".join(cells[layout.named :]).strip(PADDING):
                    raise request.error(place, layout.describe_overflow(width, delimiter))
                cells = cells[: layout.named]
            request.cells = cells
            if request.keeps_records:
                named = zip(
                    layout.keys,
                    layout.names,
                    [*cells, *[""] * (layout.named - width)],
                    strict=False,
                )
                request.record = {key: cell for key, name, cell in named if name or cell}
            yield place, values


class _Layout:
    """Where a header puts the columns."""

    def __init__(self, header: Sequence[str], place: int, request: Request) -> None:
        self.names = [name.strip(PADDING) for name in header]
        self.positions = request.find_columns(self.names, place)
        self.joined = [
            (at, i)
            for at, i in enumerate(self.positions)
            if i is not None and request.columns[at] in request.joined
        ]
        self.named = max(i for i, name in enumerate(self.names, 1) if name)
        self.keys = _distinct(self.names)
        self._folded = Counter(map(fold, filter(None, self.names)))
        self._longest = max(map(len, self.names)) + 8

    def is_header(self, cells: Sequence[str], values: list[str | None], request: Request) -> bool:
        """Whether a row has the same names in any order, or else all of several that are needed."""
        # In a table of one column, a text may well equal the column's name.
        if len(self.names) == 1 or not any(
            value and len(value) <= self._longest and _fold(value) in self._folded
            for value in values or cells[: self.named]
        ):
            return False
        if Counter(filter(None, map(fold, filter(None, cells)))) == self._folded:
            return True
        # Where the names are numbers, as pandas' are, any row may hold them all.
        are_words = not all(map(str.isdecimal, request.required))
        return are_words and request.count_present(cells) == len(request.required) > 1

    def describe_overflow(self, width: int, delimiter: str) -> str:
        quote = f"Put double quotes around a text that holds {delimiter!r}"
        if width > len(self.names):
            return f"the row has {width} cells, but the header has {len(self.names)}. {quote}."
        return f"the row has a cell under an empty header. {quote}, or give that column a name."


def _distinct(names: Sequence[str]) -> list[str]:
    """A key for each column: a name that was taken gets a number, as in `note_2`."""
    taken, numbers = set(names), Counter[str]()
    keys = []
    for name in names:
        numbers[name] += 1
        while numbers[name] > 1 and f"{name}_{numbers[name]}" in taken:
            numbers[name] += 1
        keys.append(name if numbers[name] == 1 else f"{name}_{numbers[name]}")
    return keys
