"""`zo-precond export`."""

from zo_precond.finetune.commands.export.command import export

__all__ = ["export"]
