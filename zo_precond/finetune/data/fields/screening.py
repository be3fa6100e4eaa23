"""One pass over rows of conversations or preferences: which can be used, and what all share."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.conversations import Conversation, read_conversation
from zo_precond.finetune.data.fields.messages import ROLES
from zo_precond.finetune.data.fields.preferences import read_feedback
from zo_precond.finetune.data.fields.row_error import IncompleteRowError, RowError, row_place
from zo_precond.finetune.data.fields.rows import each_row, without_rows
from zo_precond.finetune.data.splits import Splits
from zo_precond.settings.errors import UserError, shorten

logger = logging.getLogger(__name__)

_TIE = "the two replies are the same"
_INCOMPLETE = "the conversation is incomplete"


def screen(task: TaskConfig, splits: Splits, policy: str) -> tuple[TaskConfig, Splits]:
    """`task` takes the system message and the options that all training rows have."""
    train, shared = _screened(task, splits.train, "training", policy)
    validation, _ = _screened(task, splits.validation, "validation", policy)
    if task.is_chat and task.chat_format != "none":
        system = shared.pop(None, None)
        options = {k: v for k, v in shared.items() if isinstance(v, str | int | float)}
        found = {"system": system, "chat_template_kwargs": options or None}
        task = task.model_copy(update={k: v for k, v in found.items() if getattr(task, k) is None})
    return task, Splits(train, validation)


def conversations_of(task: TaskConfig, row: Mapping[str, Any]) -> list[Any]:
    """A chat's one, or a preference's for each reply, which may be plain texts."""
    if task.kind == "preference":
        return read_feedback(task, row).wholes
    return [read_conversation(task, row, labelled=task.kind != "reward")]


def _screened(task: TaskConfig, rows: Any, name: str, policy: str) -> tuple[Any, dict[Any, Any]]:
    """The rows to keep, and their common options, with the system message under None."""
    left_out: dict[str, list[int]] = defaultdict(list)
    shared: dict[Any, Any] | None = None
    for index, row in enumerate(each_row(rows)):
        try:
            first, *others = chats = conversations_of(task, row)
            for chat in chats if task.is_chat and policy != "keep" else ():
                _check_complete(chat)
        except RowError as error:
            if not isinstance(error, IncompleteRowError):
                raise error.located(rows, name, index + 1) from None
            if policy == "error":
                advice = "Mend it, or set data.incomplete_rows=skip to leave such rows out."
                raise UserError(f"{error.located(rows, name, index + 1)} {advice}") from None
            left_out[_INCOMPLETE].append(index)
            continue
        if first in others:
            left_out[_TIE].append(index)
        elif task.is_chat and shared != {}:
            opening = first.messages[0]
            own = first.options | (
                {None: opening["content"]} if opening["role"] == "system" else {}
            )
            shared = {k: v for k, v in (shared or own).items() if k in own and own[k] == v}
    return _without(rows, name, left_out), shared or {}


def _check_complete(chat: Conversation) -> None:
    for at, message in enumerate(chat.messages):
        if message["role"] not in ROLES:
            raise IncompleteRowError(
                f"the role {shorten(message['role'])!r} is none of {', '.join(ROLES)}. With "
                "data.incomplete_rows=keep, the chat template gets it as it is."
            )
        if at in chat.replies and not (message["content"].strip() or message.get("tool_calls")):
            raise IncompleteRowError("one of its replies is empty.")


def _without(rows: Any, name: str, left_out: Mapping[str, list[int]]) -> Any:
    unwanted = np.zeros(len(rows), bool)
    for cause, indices in left_out.items():
        unwanted[indices] = True
        places = "; ".join(row_place(rows, name, at + 1) for at in indices[:3])
        problem = (
            f"In {len(indices):,} of the {len(rows):,} {name} rows, {cause} "
            f"({places}{'; …' * (len(indices) > 3)})."
        )
        if unwanted.all():
            raise UserError(f"{problem} No row is left, so check the columns.")
        logger.warning("%s They are left out.", problem)
    return without_rows(rows, unwanted) if left_out else rows
