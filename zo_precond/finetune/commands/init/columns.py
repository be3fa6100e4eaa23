"""What each column of a sample looks like: prose, labels, choices or messages."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any

from zo_precond.finetune.config.template import cell_text
from zo_precond.finetune.data.cells import nested
from zo_precond.finetune.data.fields.labels import canonical_label, fold, name_words
from zo_precond.finetune.data.fields.messages import holds_messages
from zo_precond.settings.errors import UserError, suggest

MAX_LABELS = 200
_MAX_LABEL_LENGTH = 60
# Scripts that put no spaces between words: Thai to Myanmar, kana, and Chinese characters.
_UNSPACED = re.compile("[\u0e00-\u109f\u3040-\u30ff\u3400-\u9fff]")


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: list[Any]
    """Those that are not empty."""
    by_row: list[str]
    """The text of each row's cell."""

    @property
    def has_gaps(self) -> bool:
        return len(self.cells) < len(self.by_row)

    @cached_property
    def key(self) -> str:
        return name_words(self.name)

    @cached_property
    def texts(self) -> list[str]:
        return [cell_text(cell) for cell in self.cells]

    @cached_property
    def labels(self) -> set[str]:
        return set(map(canonical_label, self.texts))

    @cached_property
    def length(self) -> float:
        return fmean(map(len, self.texts))

    @cached_property
    def is_messages(self) -> bool:
        return _most(map(holds_messages, self.cells))

    @cached_property
    def is_nested(self) -> bool:
        return _most(isinstance(nested(cell), list | dict) for cell in self.cells)

    @cached_property
    def is_choices(self) -> bool:
        def is_list(cell: Any) -> bool:
            items = cell.get("text") if isinstance(cell, dict) else cell
            return isinstance(items, list) and len(items) > 1

        return not self.is_messages and _most(is_list(nested(cell)) for cell in self.cells)

    @cached_property
    def is_prose(self) -> bool:
        """Whether its cells have several words, which dates, codes and people's names have not."""
        return not self.is_nested and fmean(map(_count_words, self.texts)) >= 2.5

    @cached_property
    def is_wordy(self) -> bool:
        """Whether its cells are mostly letters."""
        return not self.is_nested and _most(c.isalpha() for t in self.texts for c in t[:50])

    @cached_property
    def could_be_labels(self) -> bool:
        is_short = self.length <= _MAX_LABEL_LENGTH
        return is_short and not self.is_nested and 2 <= len(self.labels) <= MAX_LABELS

    @cached_property
    def is_labels(self) -> bool:
        """Whether a few short values recur."""
        return self.could_be_labels and len(self.labels) <= len(self.cells) / 3

    def is_called(self, names: Collection[str]) -> bool:
        """Whether its name, or the last word of that, is one of `names`."""
        bare = self.key.rstrip("_0123456789")
        return bare in names or bare.rpartition("_")[2] in names


def profile(sample: Sequence[dict[str, Any]]) -> list[Column]:
    """The columns that have a name and hold something, in their order."""
    columns = []
    for name in dict.fromkeys(name for row in sample for name in row if name.strip()):
        cells = [row[name] for row in sample if cell_text(row.get(name)).strip()]
        if cells:
            columns.append(Column(name, cells, [cell_text(row.get(name)) for row in sample]))
    return columns


def find(columns: Sequence[Column], name: str, flag: str) -> Column:
    """The column that the user named with `flag`."""
    exact = (column for column in columns if column.name == name)
    alike = (column for column in columns if fold(column.name) == fold(name))
    if found := next(exact, None) or next(alike, None):
        return found
    hint = suggest(name, (column.name for column in columns))
    raise UserError(f"{flag}: the data has no column {name!r} with anything in it. {hint}")


def called(columns: Iterable[Column], names: Sequence[str]) -> Column | None:
    """The column with the earliest of `names`. A whole name comes before a name's last word."""
    columns = list(columns)
    whole = (column for name in names for column in columns if column.key == name)
    partly = (column for name in names for column in columns if column.is_called([name]))
    return next(whole, None) or next(partly, None)


def _most(flags: Iterable[bool]) -> bool:
    return fmean(flags) > 0.5


def _count_words(text: str) -> float:
    words = sum(any(map(str.isalpha, word)) for word in text.split(maxsplit=20))
    return words + len(_UNSPACED.findall(text[:100])) / 2
