"""The public name of the error that a run raises for input that the user can fix."""

from zo_precond.settings.errors import UserError

__all__ = ["UserError"]
