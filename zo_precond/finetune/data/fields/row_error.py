"""The error about a row that has been read."""

from typing import Any

from zo_precond.settings.errors import UserError


class RowError(Exception):
    """What is wrong with a row. Whoever catches it knows which row it was."""

    def located(self, rows: Any, name: str, number: int) -> UserError:
        """The error about row `number` of `rows`."""
        return UserError(f"{row_place(rows, name, number)}: {self}")


class IncompleteRowError(RowError):
    """`data.incomplete_rows` decides what becomes of such a row."""


def row_place(rows: Any, name: str, number: int) -> str:
    """Row `number` of `rows`, by its file and line if it was read from one."""
    origins = getattr(rows, "origins", None)
    return origins.describe(number - 1) if origins else f"Row {number} of the {name} data"
