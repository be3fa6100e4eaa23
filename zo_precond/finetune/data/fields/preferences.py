"""A row of replies that were compared or rated. Needs no model."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.config.template import cell_text
from zo_precond.finetune.data.fields.conversations import (
    Conversation,
    question_text,
    read_conversation,
)
from zo_precond.finetune.data.fields.labels import canonical_label
from zo_precond.finetune.data.fields.messages import holds_messages, read_messages
from zo_precond.finetune.data.fields.row_error import IncompleteRowError, RowError
from zo_precond.settings.errors import shorten

RATINGS = dict.fromkeys(["true", "1", "yes", "good", "up", "thumbs_up", "thumbs up", "👍"], True)
RATINGS |= dict.fromkeys(["false", "0", "-1", "no", "bad", "down"], False)
RATINGS |= dict.fromkeys(["thumbs_down", "thumbs down", "👎"], False)
# The words with which people name a column that judges replies.
_RATING_WORDS = {"label", "rating", "score", "stars", "feedback", "thumbs", "kto", "reward", "vote"}
_RATING_WORDS |= {"good", "bad", "correct", "helpful", "helpfulness", "quality", "liked"}
_RATING_WORDS |= {"rejected", "approved", "accepted", "grade", "verdict", "rank"}


class Feedback(NamedTuple):
    """All texts, or all conversations."""

    prompt: Any
    wholes: list[Any]
    """The prompt with each reply. Of a pair, the chosen one is first."""
    is_good: bool
    """Whether the first reply is to become likelier."""


def may_rate(words: str) -> bool:
    """Whether a column of this name, as `name_words` gives it, may say how good a reply is."""
    return not _RATING_WORDS.isdisjoint(words.split("_"))


def read_feedback(config: TaskConfig, row: Mapping[str, Any]) -> Feedback:
    is_good, replies = True, [row[name] for name in config.reply_columns]
    if config.feedback == "ratings":
        rating = canonical_label(row[config.label_column])
        for alias, meaning in config.label_aliases.items():
            if canonical_label(alias) == rating:
                rating = canonical_label(meaning)
                break
        if rating not in RATINGS:
            raise RowError(
                f"its rating {shorten(rating)!r} must be true or false, or be named in "
                "task.label_aliases, as in {5: good, 1: bad}."
            )
        is_good = RATINGS[rating]
    read = _as_conversations if config.is_chat else _as_texts
    prompt, wholes = read(config, row, replies)
    return Feedback(prompt, wholes, is_good)


def with_form_of(task: TaskConfig, row: Mapping[str, Any]) -> TaskConfig:
    """As in TRL, messages go through the chat template and text does not."""
    if task.chat_format != "auto":
        return task
    is_chat = any(holds_messages(row.get(name)) for name in _text_columns(task))
    return task.model_copy(update={"chat_format": "prompt_completion" if is_chat else "none"})


def _text_columns(config: TaskConfig) -> list[str]:
    return ["prompt", "input", *config.reply_columns]


def _as_texts(
    config: TaskConfig, row: Mapping[str, Any], cells: list[Any]
) -> tuple[str, list[str]]:
    if any(read_messages(row.get(name)) for name in _text_columns(config)):
        raise RowError(
            "it holds messages among plain text. Set task.chat_format=prompt_completion."
        )
    prompt, replies = question_text(row, "prompt"), list(map(cell_text, cells))
    if prompt or len(replies) == 1:
        return prompt, [prompt + reply for reply in replies]
    shared = takewhile(lambda pair: pair[0] == pair[1], zip(*replies, strict=False))
    return "".join(first for first, _ in shared).removesuffix(" "), replies


def _as_conversations(
    config: TaskConfig, row: Mapping[str, Any], cells: list[Any]
) -> tuple[Conversation, list[Conversation]]:
    def with_reply(cell: Any) -> Conversation:
        roles = [message["role"] for message in read_messages(cell) or ()]
        # Such a reply repeats the prompt, even where that has a column too.
        if "user" in takewhile("assistant".__ne__, roles):
            as_whole = {"chat_format": "messages", "messages_column": None, "learn_replies": "all"}
            whole = config.model_copy(update=as_whole)
            return read_conversation(whole, {**row, "messages": cell}, labelled=True)
        if not question_text(row, "prompt"):
            raise IncompleteRowError("it has no prompt, either in a column or before its replies.")
        return read_conversation(config, {**row, "completion": cell}, labelled=True)

    chats = list(map(with_reply, cells))
    first, last = chats[0], chats[-1]
    start = first.replies[-1] if len(chats) == 1 else None
    for at in first.replies if start is None else ():
        if first.messages[:at] == last.messages[:at] and at in last.replies:
            start = at
    if start is None:
        raise RowError("its chosen and rejected conversations do not begin with the same prompt.")
    options = first.options | last.options
    chats = [
        replace(chat, options=options, replies=tuple(at for at in chat.replies if at >= start))
        for chat in chats
    ]
    return replace(chats[0], messages=first.messages[:start], replies=()), chats
