"""Tell from its columns how a data set holds its conversations."""

import logging
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.config.reward import load_functions
from zo_precond.finetune.config.task import CHAT_COLUMNS, TaskConfig
from zo_precond.finetune.config.template import Template
from zo_precond.finetune.data.fields.head_rows import settle_scores, settle_tags
from zo_precond.finetune.data.fields.labels import name_words
from zo_precond.finetune.data.fields.messages import NO_PICTURES, read_messages
from zo_precond.finetune.data.fields.preferences import may_rate, read_feedback, with_form_of
from zo_precond.finetune.data.fields.row_error import RowError
from zo_precond.finetune.data.fields.rows import check_reward_columns, each_row
from zo_precond.finetune.data.fields.screening import screen
from zo_precond.finetune.data.request import MissingColumnError
from zo_precond.finetune.data.sampling import hash_rows
from zo_precond.finetune.data.splits import Splits, load_rows, load_splits
from zo_precond.settings.errors import UserError, shorten

logger = logging.getLogger(__name__)

_GUESSED_FORMATS = ("prompt_completion", "messages", "sharegpt", "alpaca")
# A column of prompts comes last: some data sets have one beside the whole conversation.
_PROMPT_FORMATS = ("messages", "sharegpt", "alpaca", "prompt_completion")
# OpenAI's and LlamaFactory's names for the columns that TRL has.
_ALIASES = {"tools": ("functions",)}
_ALIASES_OF_PREFERENCES = _ALIASES | {
    "prompt": ("conversations", "messages", "instruction"),
    "chosen": ("preferred_output",),
    "rejected": ("non_preferred_output",),
    "completion": ("output",),
    "label": ("kto_tag",),
}
_MEDIA = ("image", "images", "video", "videos", "audio", "audios")


def load_task_splits(task: TaskConfig, data: DataConfig, seed: int) -> tuple[TaskConfig, Splits]:
    """The rows, and `task` with what it leaves to them, such as the chat format."""
    batched = [f for f in load_functions(task.functions, ahead=True).values() if f.is_batched]
    keeps_records = bool(batched or task.figures) or task.kind == "reward"
    is_preference = task.kind == "preference"

    def load(form: TaskConfig) -> Splits:
        labels = {task.label_column: [*task.label_words, *task.labels, *task.label_aliases]}
        by_prompt = is_preference and data.split_by == "prompt"
        return load_splits(
            data,
            form.columns(),
            seed,
            form.optional_columns(),
            labels=labels if task.has_labels else None,
            content=form.content_columns(),
            groups=partial(prompt_hashes, form) if by_prompt else None,
            keep_records=keeps_records,
            aliases=_ALIASES_OF_PREFERENCES if is_preference else _ALIASES,
            joined=_joined_columns(task),
        )

    found, splits = _first_that_loads(_forms(task), load)
    check_reward_columns(batched, splits.train)
    if task.kind == "regression":
        return settle_scores(task, splits, skips=data.incomplete_rows == "skip")
    if task.kind == "multi_label":
        return settle_tags(task, splits), splits
    first, columns = next(each_row(splits.train)), splits.train.origins.columns
    if is_preference:
        if found.chat_format == "auto" and columns.get("instruction"):
            found = found.model_copy(update={"chat_format": "prompt_completion"})
        found = with_form_of(found, first)
    # These two columns hold plain text as often as messages.
    is_guess = task.chat_format == "auto" and found.chat_format == "prompt_completion"
    may_be_plain = is_guess and task.kind == "completion" and not task.chat_template
    if may_be_plain and not any(map(_has_messages, each_row(splits.train))):
        found = task.model_copy(update={"chat_format": "none"})
    if task.kind in ("completion", "preference", "reward"):
        unread = [name for name, is_read in columns.items() if name.strip() and not is_read]
        if not found.is_chat:
            unread += [name for name in ("system", "tools", "history") if name in first]
        _check_unread(found, unread, is_quiet=keeps_records)
    if is_preference or (found.is_chat and found.chat_format != "rendered"):
        return screen(found, splits, data.incomplete_rows)
    return found, splits


def prompt_hashes(task: TaskConfig, rows: Any) -> np.ndarray:
    """Of each preference's prompt, which may stand only within its replies."""

    def text(row: Any) -> str:
        try:
            prompt = read_feedback(with_form_of(task, row), row).prompt
        except RowError:  # Screening will name it.
            return str(row)
        return prompt if isinstance(prompt, str) else " ".join(map(str, prompt.messages))

    return hash_rows([text(row)] for row in each_row(rows))


def settled_task(config: RunConfig) -> TaskConfig:
    """Only the training rows can say whether a plain prompt is a message."""
    task = config.task
    if task.chat_format != "auto":
        return task
    if not (config.data.train or config.data.name):  # A model's file was named, with no rows.
        return task.model_copy(update={"chat_format": "prompt_completion"})
    found = load_task_splits(task.without_functions(), config.data, config.train.seed)[0]
    return found.model_copy(update={"reward": task.reward})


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


def _forms(task: TaskConfig) -> list[TaskConfig]:
    """The ways in which the columns may hold the task's rows, in the order to try them."""
    forms: list[dict[str, str]] = [{}]
    if task.kind == "preference":
        forms = [{"feedback": name} for name in ("pairs", "ratings")]
        if task.chat_format == "auto":
            forms += [{"feedback": "ratings", "chat_format": f} for f in ("messages", "sharegpt")]
        forms = [form for form in forms if task.feedback in (None, form["feedback"])]
    elif task.chat_format == "auto":
        forms = [{"chat_format": name} for name in _GUESSED_FORMATS]
    return [task.model_copy(update=form) for form in forms]


def _joined_columns(task: TaskConfig) -> list[str]:
    """Those of a plain prompt and its reply, if nothing stands between them but their spaces."""
    prompt, reply = task.prompt, Template.parse(task.completion)
    if task.is_chat or prompt.literals[-1] or reply.literals[0]:
        return []
    replies = {"completion": reply.slots[:1], "preference": ("chosen", "rejected", "completion")}
    return [*prompt.slots[-1:], *replies[task.kind]] if task.kind in replies else []


def _has_messages(row: Any) -> bool:
    try:
        return any(read_messages(row[name]) for name in CHAT_COLUMNS["prompt_completion"])
    except RowError:  # They are meant as such, and screening will name the row.
        return True


def _check_unread(task: TaskConfig, names: list[str], *, is_quiet: bool) -> None:
    """`is_quiet` where a function of the user's own may read them."""
    if task.is_chat and (media := [name for name in names if name_words(name) in _MEDIA]):
        raise UserError(
            f"The data has the column {_listed(media)}. {NO_PICTURES}. To learn from the text "
            "alone, remove that column."
        )
    ratings = [name for name in names if may_rate(name_words(name))]
    if ratings and not task.states("kind"):
        raise UserError(
            f"The column {_listed(ratings)} may rate the replies, and this job would learn the bad "
            "ones too. To learn from the ratings, let `zo-precond init` write the config. To "
            "learn every reply, set task.kind=completion."
        )
    if names and not is_quiet:
        logger.warning("These columns are not read: %s.", _listed(names))


def _listed(names: Iterable[str]) -> str:
    return shorten(", ".join(repr(shorten(name, 40)) for name in names), 400)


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
    known = "; ".join(" and ".join(CHAT_COLUMNS[name]) for name in _GUESSED_FORMATS)
    if candidates[0].kind == "preference" and candidates[0].feedback != candidates[1].feedback:
        known = "chosen and rejected, with or without prompt; prompt, completion and label"
    raise UserError(f"{furthest} These columns need no setting: {known}.")
