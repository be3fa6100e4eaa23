"""What is asked of a reader, and how it reports on its source."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.data.fields.labels import fold
from zo_precond.settings.errors import UserError, closest, shorten

Rows = Iterator[tuple[int, list[Any]]]
"""What a reader yields: a row's place in its source, and a value for each of `Request.columns`."""


class MissingColumnError(UserError):
    """The source lacks a column that was asked for. It may be in another format."""

    def __init__(self, message: str, place: int = 0) -> None:
        super().__init__(message)
        self.place = place


@dataclass
class Request:
    """One reading of one source."""

    source: str
    required: Sequence[str]
    optional: Sequence[str]
    options: DataConfig
    labels: Mapping[str, Collection[str]] = field(default_factory=dict)
    """The task's labels, by the column that holds them."""
    keeps_records: bool = False
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The other names of a column, for a source that lacks its own."""
    joined: Collection[str] = ()
    """The columns whose texts run on into each other, so that a table's spaces belong to them."""
    seen: dict[str, bool] = field(default_factory=dict)
    """Each of the source's columns, and whether it is read."""
    record: Mapping[str, Any] = field(default_factory=dict)
    """If records are kept, every cell of the latest row, untouched, by its own column's name."""
    unit: str = "row"
    """What a place in this source is called."""
    notes: list[str] = field(default_factory=list)
    skipped: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For each kind of row left out, how many there were and the place of the first."""

    empty_hint: str = ""
    """Why a cell of this format may be empty although it does not look so."""
    cells: Sequence[str] = ()
    """The whole of a table's latest row, to quote in a message."""

    @property
    def columns(self) -> list[str]:
        return [*self.required, *self.optional]

    @property
    def is_survey(self) -> bool:
        """Whether no column is asked for, so that the source's shape must show what it holds."""
        return not self.required

    @property
    def sole_column(self) -> str:
        """The name of the column in a source that has bare texts for rows."""
        return "text" if self.is_survey else self.required[0]

    def skip(self, kind: str, place: int, rows: int = 1) -> None:
        count, first = self.skipped.get(kind, (0, place))
        self.skipped[kind] = (count + rows, first)

    def remarks(self) -> list[str]:
        """All that the user should know about how the source was read."""
        return self.notes + [
            f"skipped {count:,} {kind.replace('(s)', 's' * (count > 1))} "
            f"({'first at ' * (count > 1)}{self.unit} {first})"
            for kind, (count, first) in self.skipped.items()
        ]

    def error(self, place: int | None, problem: str) -> UserError:
        where = "" if place is None else f", {self.unit} {place}"
        return UserError(f"{self.source}{where}: {problem}")

    def missing(self, place: int | None, problem: str) -> MissingColumnError:
        return MissingColumnError(str(self.error(place, problem)), place or 0)

    def too_long(self, place: int, hint: str = "") -> UserError:
        return self.error(
            place,
            f"the row is longer than the limit of {self.options.max_row_length:,} characters. "
            f"Shorten it, or raise data.max_row_length. {hint}".rstrip(),
        )

    def count_present(self, names: Sequence[str]) -> int:
        """How many of the required columns are among `names`."""
        names = list(filter(None, names))
        return sum(bool(self._matches(column, names)) for column in self.required)

    def find_columns(
        self, names: Sequence[str], place: int | None, *, strict: bool = True
    ) -> list[int | None]:
        """Where each column is in `names`."""
        positions: list[int | None] = []
        for column in self.columns:
            matches = self._matches(column, names)
            if column not in self.required:
                matches = [match for match in matches if match not in positions]
            if len(matches) > 1:
                numbers = " and ".join(str(match + 1) for match in matches)
                raise self.error(place, f"columns {numbers} are both {column!r}. Rename one.")
            if not matches and strict and column in self.required:
                raise self._no_column(self.options.columns.get(column, column), names, place)
            positions.append(matches[0] if matches else None)
        for at, name in enumerate(names):
            self.seen[name] = self.seen.get(name, False) or at in positions
        return positions

    def _matches(self, column: str, names: Sequence[str]) -> list[int]:
        """An exact match wins over one that differs in letter case or spaces."""
        own = self.options.columns.get(column, column)
        for wanted in (own, column, *self.aliases.get(column, ())):
            exact = [i for i, name in enumerate(names) if name == wanted]
            alike = (i for i, name in enumerate(names) if name and fold(name) == fold(wanted))
            if matches := exact or list(alike):
                return matches
        return []

    def _no_column(self, column: str, names: Sequence[str], place: int | None) -> UserError:
        present = [shorten(name.strip(), 40) for name in names if name.strip()]
        listing = ", ".join(map(repr, present[:20])) + (", …" if len(present) > 20 else "")
        match = closest(column, (name for name in present if name not in self.columns))
        return self.missing(
            place,
            f"there is no column {column!r}, only {listing or 'empty cells'}. "
            + (f"Did you mean {match!r}? " if match else "")
            + "Use the data's names in the task (task.template, task.label_column, …), or map "
            "them with data.columns.",
        )
