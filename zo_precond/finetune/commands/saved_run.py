"""From what a command was given, a config or a run's folder, to its config."""

import logging
import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from zo_precond.finetune.config import RunConfig, load_config
from zo_precond.finetune.config.model import is_gguf
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.model import saved_model
from zo_precond.finetune.outputs.model.head_labels import head_task
from zo_precond.finetune.outputs.records import DamagedError
from zo_precond.settings.errors import UserError
from zo_precond.settings.loader import resolve
from zo_precond.settings.overrides import parse_override
from zo_precond.settings.paths import user_path
from zo_precond.settings.yaml_reader import read_yaml

logger = logging.getLogger(__name__)


def load_named_config(source: str | None, overrides: Sequence[str]) -> RunConfig:
    """The config in a file. Where data or a run was named in its place, the error says so."""
    try:
        return load_config(source, overrides)
    except UserError:
        if source is None:
            raise
        if (config := RunFolder(source).config).is_file():
            raise UserError(f"{source} is a folder. Name its config: {config}") from None
        if is_gguf(source):
            raise UserError(
                f"{source} is a model. Name a config, and model.name={source}"
            ) from None
        if not _is_data(user_path(source)):
            raise
        raise UserError(
            f"{source} is data, not a config. Write a config for it with: "
            f"zo-precond init {shlex.quote(source)} --output config.yaml"
        ) from None


def _is_data(path: Path) -> bool:
    from zo_precond.finetune.data.formats.compression import is_archive
    from zo_precond.finetune.data.formats.files import names_rows

    if path.is_dir():
        return any(names_rows(file.name) for file in path.glob("*"))
    if not path.is_file() or not (names_rows(path.name) or is_archive(path)):
        return False
    try:  # A config may be saved as .json or .txt.
        return not read_yaml(path).keys() & RunConfig.model_fields.keys()
    except UserError:
        return True


def load_run_or_config(source: str | None, overrides: Sequence[str]) -> RunConfig:
    """The config in a file, or that of a run's folder with its saved model, or of a GGUF file."""
    if source is not None and is_gguf(source):
        return _of_model(user_path(source).absolute(), {}, overrides)
    if source is None or not os.path.isdir(os.path.expanduser(source)):
        return load_named_config(source, overrides)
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
        if not any(override.startswith("task.chat_template=") for override in overrides):
            config.task.chat_template = None  # The saved model has it, and its file may be gone.
    return config


def load_saved(source: str, overrides: Sequence[str]) -> RunConfig:
    """As `load_run_or_config`, but `source` may also be a model's folder or an adapter's."""
    path = user_path(source).absolute()
    if run := _run_of(path):
        return load_run_or_config(str(run.path), overrides)
    if not any((path / name).is_file() for name in ("adapter_config.json", "config.json")):
        return load_run_or_config(source, overrides)
    return _of_model(path, head_task(path), overrides)


def _of_model(path: Path, task: dict[str, Any], overrides: Sequence[str]) -> RunConfig:
    document = {"model": {"name": str(path)}, "data": {}, "task": task}
    return resolve(RunConfig, document, [parse_override(text, RunConfig) for text in overrides])


def untouched(source: str, config: RunConfig) -> RunConfig:
    """`config`, which is from `load_saved`, with the model that its training began with."""
    from zo_precond.finetune.models.source import find_source

    if run := _run_of(user_path(source).absolute()):
        return config.starting_as(load_config(run.config))
    if not (found := find_source(config.model)).adapter:
        raise UserError(f"{source} does not record a base model. Name the run's folder.")
    base = {"name": found.base, "revision": found.options["revision"]}
    return config.model_copy(update={"model": config.model.model_copy(update=base)})


def longest_row(source: str) -> int:
    """In tokens, of the run that `load_saved` reads. It is 0 where that is not known."""
    run = _run_of(user_path(source).absolute())
    with suppress(DamagedError):
        return ((run and run.read_summary()) or {}).get("longest_row", 0)
    return 0


def _run_of(path: Path) -> RunFolder | None:
    """The run whose folder `path` is, or whose model."""
    for run in (RunFolder(path), RunFolder(path.parent)):
        if path in (run.path, run.model) and run.identity.exists():
            return run
    return None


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
