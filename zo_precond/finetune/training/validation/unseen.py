"""Keep the rows that a model is or was trained on out of its validation figures."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from zo_precond.finetune.config import RunConfig, load_config
from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data import Splits
from zo_precond.finetune.data.fields.chat_formats import load_task_splits, prompt_hashes
from zo_precond.finetune.data.fields.row_error import row_place
from zo_precond.finetune.data.fields.rows import without_rows
from zo_precond.finetune.data.sampling import hash_rows
from zo_precond.finetune.data.store import cells_of
from zo_precond.finetune.outputs import identity
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.stored_settings import settings_of
from zo_precond.finetune.outputs.trained_rows import read_trained_rows
from zo_precond.settings.errors import UserError

logger = logging.getLogger(__name__)


def content_hashes(task: TaskConfig, rows: Any, *, by_prompt: bool = True) -> np.ndarray:
    """[ways, rows]: two rows that agree in any way belong on one side of a split."""
    cells = hash_rows(cells_of(rows.with_format("arrow").iter(1000), task.content_columns()))
    by_prompt &= task.kind == "preference"
    return np.stack([cells, prompt_hashes(task, rows)] if by_prompt else [cells])


def with_split_of_run(config: RunConfig) -> RunConfig:
    """A run's own config, with the run's model, chooses the rows as that run did."""
    if (run := _run_of_model(config)) is None or not _is_own(config, run):
        return config
    return config.model_copy(update={"data": _split_as(run, config.data)})


def start_of_run(config: RunConfig, *, or_folder: bool = False) -> RunConfig | None:
    """`config` with the model that began its model's run, `or_folder` the run in `output_dir`."""
    run = _run_of_model(config) or (RunFolder(config.output_dir) if or_folder else None)
    if run is None or not run.config.is_file():
        return None
    return config.starting_as(load_config(run.config))


def without_seen_rows(config: RunConfig, splits: Splits) -> Splits:
    """`splits` with no validation row that is a training row, now or of the run of its model."""
    by_prompt, leaves_out = config.data.split_by == "prompt", config.data.split_by != "position"
    trained, hashes = (content_hashes(config.task, rows, by_prompt=by_prompt) for rows in splits)
    seen = _among(hashes, trained)
    is_intended = seen.all() or config.data.validation or config.data.validation_split
    run = _run_of_model(config)
    if run and _is_own(config, run):
        digests, stored = identity.hash_splits(splits), identity.read_identity(run)["rows"]
        # Its own validation rows must give the figures that it reported.
        leaves_out |= digests != stored
        if digests["train"] != stored["train"]:
            seen |= _among(hashes, _trained_rows(run, config))
    elif run and leaves_out:
        seen |= _among(hashes, _trained_rows(run, config))
    if not seen.any():
        return splits

    first = row_place(splits.validation, "validation", int(seen.argmax()) + 1)
    overlap = f"{seen.sum():,} of the {len(seen):,} validation rows are also training rows"
    if leaves_out and not seen.all():
        logger.warning("%s, and are left out of the figures (first at %s).", overlap, first)
        return splits._replace(validation=without_rows(splits.validation, seen))
    if leaves_out and not is_intended:
        raise UserError(
            f"The model {config.model.name} was trained on every validation row. "
            "Give other rows with data.validation."
        )
    logger.warning("%s, so the figures overstate how well the model does on new rows.", overlap)
    return splits


def _among(hashes: np.ndarray, known: np.ndarray) -> Any:
    # NumPy 2.0's other method overflows on 64 bits.
    return np.isin(hashes, known, kind="sort").any(0)


def _run_of_model(config: RunConfig) -> RunFolder | None:
    model = Path(os.path.realpath(os.path.expanduser(config.model.name)))
    run = RunFolder(model.parent)
    return run if model in (run.model, run.collapsed_model) and run.identity.is_file() else None


def _is_own(config: RunConfig, run: RunFolder) -> bool:
    return os.path.realpath(os.path.expanduser(config.output_dir)) == str(run.path)


def _split_as(run: RunFolder, data: DataConfig) -> DataConfig:
    stored = settings_of(run)
    keys = [key for key in ("split_by", "stream") if f"data.{key}" in stored]
    return data.model_copy(update={k: stored[f"data.{k}"] for k in keys if not data.states(k)})


def _trained_rows(run: RunFolder, config: RunConfig) -> np.ndarray:
    if (hashes := read_trained_rows(run)) is not None:
        return hashes
    # With no hash for each row, the rows are read again, and known by the hash of them all.
    with suppress(UserError):
        was = load_config(run.config)
        # Naming a run's model must not run its reward's code.
        task = was.task.model_copy(update={"reward": config.task.reward, "figures": None})
        task, splits = load_task_splits(task, _split_as(run, was.data), was.train.seed)
        if identity.hash_split(splits.train) == identity.read_identity(run)["rows"]["train"]:
            return content_hashes(task, splits.train)
    problem = (
        f"The data of the run in {run.path} has changed or moved, and the run has no record of "
        "each row that it was trained on."
    )
    if _is_own(config, run):
        raise UserError(
            f"{problem} Restore the data. Or, to score rows that you know to be new, give "
            "data.validation=FILE and another output_dir."
        )
    logger.warning("%s Make sure that no validation row is one of those.", problem)
    return np.zeros(0, np.uint64)
