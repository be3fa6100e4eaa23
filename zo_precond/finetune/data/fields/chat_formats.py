"""Tell from its columns how a data set holds its conversations."""

import os
from collections.abc import Callable
from typing import Any

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.config.reward import load_functions
from zo_precond.finetune.config.task import CHAT_COLUMNS, TaskConfig
from zo_precond.finetune.data.fields.conversations import holds_messages
from zo_precond.finetune.data.fields.head_rows import settle_scores, settle_tags
from zo_precond.finetune.data.fields.preferences import settle_preferences
from zo_precond.finetune.data.fields.rows import check_reward_columns, each_row
from zo_precond.finetune.data.request import MissingColumnError
from zo_precond.finetune.data.splits import Splits, load_rows, load_splits
from zo_precond.settings.errors import UserError

# A column of prompts comes last: some data sets have one beside the whole conversation.
_PROMPT_FORMATS = ("messages", "sharegpt", "alpaca", "prompt_completion")


def load_task_splits(task: TaskConfig, data: DataConfig, seed: int) -> tuple[TaskConfig, Splits]:
    """The rows, and `task` with what it leaves to them, such as the chat format."""
    batched = [f for f in load_functions(task.rewards, ahead=True).values() if f.is_batched]

    def load(task: TaskConfig) -> Splits:
        labels = {task.label_column: [*task.label_words, *task.labels, *task.label_aliases]}
        columns, optional = task.columns(), task.optional_columns()
        return load_splits(
            data,
            columns,
            seed,
            optional,
            labels=labels if task.has_labels else None,
            content=task.content_columns(),
            keep_records=bool(batched) or task.kind == "reward",
        )

    if task.kind == "preference":
        forms = [task.feedback] if task.feedback else ["pairs", "ratings"]
        candidates = [task.model_copy(update={"feedback": form}) for form in forms]
        return settle_preferences(*_first_that_loads(candidates, load))
    candidates = [task]
    if task.chat_format == "auto":
        candidates = [task.model_copy(update={"chat_format": name}) for name in CHAT_COLUMNS]
    found, splits = _first_that_loads(candidates, load)
    check_reward_columns(batched, splits.train)
    if task.kind == "regression":
        return settle_scores(task, splits, skips=data.incomplete_rows == "skip")
    if task.kind == "multi_label":
        return settle_tags(task, splits), splits
    # These two columns hold plain text as often as messages.
    is_guess = task.chat_format == "auto" and found.chat_format == "prompt_completion"
    is_plain = is_guess and not holds_messages(next(each_row(splits.train))["prompt"])
    if is_plain and task.kind != "reward" and not task.chat_template:
        return task.model_copy(update={"chat_format": "none"}), splits
    return found, splits


def settled_task(config: RunConfig) -> TaskConfig:
    """Only the training rows can say whether a plain prompt is a message."""
    if config.task.chat_format != "auto":
        return config.task
    if not (config.data.train or config.data.name):  # A model's file was named, with no rows.
        return config.task.model_copy(update={"chat_format": "prompt_completion"})
    task = config.task.model_copy(update={"reward": None})  # Predicting runs no reward's file.
    found = load_task_splits(task, config.data, config.train.seed)[0]
    return found.model_copy(update={"reward": config.task.reward})


def load_prompts(
    config: RunConfig, source: str | os.PathLike[str], options: DataConfig
) -> tuple[TaskConfig, Any]:
    """The rows to predict for. A chat model takes any chat format, or a column of prompts."""

    def load(task: TaskConfig) -> Any:
        columns = task.input_columns()
        extra = ["id", *task.columns(), *task.optional_columns()]
        return load_rows(source, columns, options, optional=extra, keep_records=True)

    task = settled_task(config)
    others = [{"chat_format": name, "messages_column": None} for name in _PROMPT_FORMATS]
    candidates = [task.model_copy(update=other) for other in others if task.is_chat]
    return _first_that_loads([task, *candidates], load)


def _first_that_loads(
    candidates: list[TaskConfig], load: Callable[[TaskConfig], Any]
) -> tuple[TaskConfig, Any]:
    errors = []
    for task in candidates:
        try:
            return task, load(task)
        except MissingColumnError as error:
            errors.append(error)
    # A format that fitted the first rows is the one that was meant.
    furthest = max(errors, key=lambda error: error.place)
    if len(errors) == 1 or any(error.place < furthest.place for error in errors if error.place):
        raise furthest
    known = "; ".join(" and ".join(columns) for columns in CHAT_COLUMNS.values())
    if candidates[0].kind == "preference" and candidates[0].feedback != candidates[1].feedback:
        known = "chosen and rejected, with or without prompt; prompt, completion and label"
    raise UserError(f"{furthest} These columns need no setting: {known}.")
