"""Columns of replies that were compared or rated. To imitate them would teach the bad ones."""

import json
import shlex
from collections.abc import Sequence
from itertools import permutations

from zo_precond.finetune.commands.init.columns import Column, called
from zo_precond.finetune.data.fields.labels import label_number
from zo_precond.finetune.data.fields.preferences import RATINGS, may_rate
from zo_precond.settings.errors import UserError, shorten

_CHOSEN, _REJECTED = {"chosen", "preferred", "accepted"}, {"rejected", "dispreferred", "non"}
# An `answer` with a label of 0 or 1 is more often a pair of texts to classify.
_RATED = ("completion", "response", "reply", "output", "messages", "conversations")
_RATINGS = ("label", "rating", "thumbs", "feedback", "kto_tag", "good")


def find_compared(columns: Sequence[Column]) -> list[Column]:
    """The chosen replies and the rejected ones, or nothing."""
    replies = [c for c in columns if (c.is_messages or c.is_wordy) and c.labels - RATINGS.keys()]
    words = {column: set(column.key.split("_")) for column in replies}
    sides = _CHOSEN | _REJECTED
    pairs = [
        [chosen, rejected]
        for chosen, rejected in permutations((c for c in replies if words[c] & sides), 2)
        if words[rejected] & _REJECTED and not words[chosen] & _REJECTED
        if words[chosen] - sides == words[rejected] - sides
    ]
    # `chosen_model` may stand beside `chosen_response`.
    return max(pairs, key=lambda pair: (pair[0].key in _CHOSEN, pair[0].length), default=[])


def find_rated(columns: Sequence[Column], rating: Column | None = None) -> list[Column]:
    """The replies and their ratings, or nothing."""
    replies = [column for column in columns if column.is_messages or column.is_wordy]
    reply = called(replies, (*_RATED, "answer") if rating else _RATED)
    rating = rating or called(filter(_says_yes_or_no, columns), _RATINGS)
    return [reply, rating] if reply and rating else []


def ask_about_ratings(unread: Sequence[Column], task: str) -> None:
    for column in unread:
        if len(column.labels) > 1 and (may_rate(column.key) or _says_yes_or_no(column)):
            raise UserError(
                f"The column {shorten(column.name)!r} may rate the replies, and the model would "
                f"learn the bad ones too. To learn every reply, add --task {task}. To learn from "
                f"the ratings, {_rating_options(column)}"
            )


def _rating_options(column: Column) -> str:
    options = f"add --task preference --label-column {shlex.quote(column.name)}"
    if _says_yes_or_no(column):
        return f"{options} if a yes marks a good reply."
    if len(column.labels) > 11:
        return "give the data a column `label` that is true or false."
    numbers = {label: float(label_number(label) or 0) for label in sorted(column.labels)}
    middle = (min(numbers.values()) + max(numbers.values())) / 2
    meanings = {label: "good" if n > middle else "bad" for label, n in numbers.items()}
    aliases = shlex.quote(f"task.label_aliases={json.dumps(meanings, ensure_ascii=False)}")
    return f"check which of these are good, and {options} {aliases}"


def _says_yes_or_no(column: Column) -> bool:
    return {*map(RATINGS.get, column.labels)} == {True, False}
