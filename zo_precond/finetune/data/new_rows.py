"""The rows to predict for, which need not have been saved as the training rows were."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.chat_formats import load_prompts
from zo_precond.finetune.data.compression import extension
from zo_precond.finetune.data.reader import RECORD
from zo_precond.finetune.data.rows import each_row
from zo_precond.settings.errors import UserError
from zo_precond.settings.overrides import parse_override


@dataclass(frozen=True)
class Records:
    """Every cell of each row as the user gave it. It may be gone through more than once."""

    rows: Any
    task_columns: Sequence[str]
    """Columns to add under the task's name, where the user's name for them is another."""

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for row in each_row(self.rows):
            record = json.loads(row[RECORD])
            yield record | {n: row[n] for n in self.task_columns if n in row and n not in record}


def load_input(
    config: RunConfig, source: str | os.PathLike[str], overrides: Sequence[str]
) -> tuple[TaskConfig, Any, Records]:
    """The task, its columns of `source`, and the same rows whole.

    How the training file was saved is tried only if `source` cannot be read by itself.
    """
    options = _own_options(config.data, os.fspath(source), overrides)
    try:
        task, rows = load_prompts(config, source, options)
    except UserError as error:
        if options == config.data:
            raise
        try:
            task, rows = load_prompts(config, source, config.data)
        except UserError:
            raise error from None
    # Programs that read the output of a version 1 config look for the task's names.
    task_columns = ["id", *task.columns()] if config.version == 1 else []
    return task, rows.remove_columns(RECORD), Records(rows, task_columns)


def _own_options(data: DataConfig, source: str, overrides: Sequence[str]) -> DataConfig:
    """`data` without what describes the training files alone."""
    given = [data.train or [], data.validation or []]
    known = [name for names in given for name in ([names] if isinstance(names, str) else names)]
    if os.path.abspath(os.path.expanduser(source)) in map(os.path.abspath, known):
        return data
    keys = {"delimiter", "quoting", "sheet"}
    # A format says what an extension means, and holds for other files that have it.
    if extension(source) not in map(extension, known):
        keys.add("format")
    stated = {parse_override(text, RunConfig).dotted for text in overrides}
    return data.model_copy(update={k: None for k in keys if not {"data", f"data.{k}"} & stated})
