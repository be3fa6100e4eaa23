"""Point a command at the model that a run saved."""

import logging
import os
from collections.abc import Sequence

from zo_precond.finetune.config import RunConfig, load_config
from zo_precond.finetune.outputs import saved_model
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.records import DamagedError
from zo_precond.settings.errors import UserError

logger = logging.getLogger(__name__)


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
    config = load_config(folder.config, overrides)
    if not any(override.startswith("model.name=") for override in overrides):
        _check_model(folder)
        config.model.name, config.model.revision = str(folder.model.absolute()), None
    return config


def _check_model(folder: RunFolder) -> None:
    command = f"zo-precond train {folder.config}"
    if not (folder.model.is_dir() or folder.summary.exists()):
        raise UserError(
            f"The run in {folder.path} has not saved a model yet. Finish it with: {command}"
        )
    try:
        summary = folder.read_summary() or {}
    except DamagedError as error:
        logger.warning("%s", error)
        summary = {}
    if fault := saved_model.find_fault(folder.model, summary.get("model_files")):
        raise UserError(f"{fault}. Restore the model from its checkpoint with: {command}")
