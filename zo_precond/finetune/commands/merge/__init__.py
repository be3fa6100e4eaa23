"""`zo-precond merge`."""

from zo_precond.finetune.commands.merge.command import merge

__all__ = ["merge"]
