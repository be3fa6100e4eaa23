"""`zo-precond init`: a config for a data file, which `train` runs as it stands."""

from zo_precond.finetune.commands.init.command import init
from zo_precond.finetune.commands.init.options import Options

__all__ = ["Options", "init"]
