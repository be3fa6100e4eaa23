"""Point a command at the model that a run saved."""

import os
from collections.abc import Sequence

from zo_precond.finetune.config import RunConfig, load_config
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.settings.errors import UserError


def load_run_or_config(source: str | None, overrides: Sequence[str]) -> RunConfig:
    """The config in a file, or that of the run in a folder with the run's saved model in it."""
    if source is None or not os.path.isdir(os.path.expanduser(source)):
        return load_config(source, overrides)
    folder = RunFolder(source)
    if not folder.config.exists():
        raise UserError(
            f"{source} is not a run's folder: it has no {folder.config.name}. Give a run's "
            "output_dir, or a config and model.name=FOLDER."
        )
    if not folder.model.is_dir():
        raise UserError(
            f"The run in {source} has not saved a model yet. Finish it with: "
            f"zo-precond train {folder.config}"
        )
    config = load_config(folder.config, overrides)
    if not any(override.startswith("model.name=") for override in overrides):
        config.model.name, config.model.revision = str(folder.model.absolute()), None
    return config
