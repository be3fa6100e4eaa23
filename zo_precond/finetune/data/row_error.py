"""The error about a row that has been read."""

from typing import Any

from zo_precond.settings.errors import UserError


class RowError(Exception):
    """What is wrong with a row. Whoever catches it knows which row it was."""

    def located(self, rows: Any, name: str, number: int) -> UserError:
        """The error about row `number` of `rows`, by its file and line if it was read from one."""
        if origins := getattr(rows, "origins", None):
            return UserError(f"{origins.describe(number - 1)}: {self}")
        return UserError(f"Row {number} of the {name} data: {self}")
