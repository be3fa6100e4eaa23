"""The error about a row that has been read."""

from zo_precond.settings.errors import UserError


class RowError(Exception):
    """What is wrong with a row. Whoever catches it knows which row it was."""

    def located(self, name: str, number: int) -> UserError:
        return UserError(f"Row {number} of the {name} data: {self}")
