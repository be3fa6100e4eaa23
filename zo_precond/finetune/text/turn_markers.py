"""The tokens with which a chat template separates turns, learned from a made-up conversation."""

import contextlib
from collections.abc import Collection
from typing import Any, NamedTuple

from jinja2 import TemplateError

from zo_precond.finetune.text.tokens import any_of
from zo_precond.settings.errors import UserError

PLACEHOLDER = "8046213597"
"""A message's text that a template has no reason to change."""
_QUESTION = "9157324608"

TEMPLATE_ERRORS = (TemplateError, TypeError, ValueError, LookupError, AttributeError)
"""A template is a program, and fails as one does."""


class TurnMarkers(NamedTuple):
    end: str | None
    """The token that ends the assistant's turn."""
    around: frozenset[str]
    """Every added token around the messages, whether or not it is marked as special."""


def require_chat_template(tokenizer: Any) -> None:
    if not tokenizer.chat_template:
        raise UserError(
            "A conversation needs a chat template, and this model's tokenizer has none. Choose a "
            "chat model, give this one task.chat_template, or give it plain prompts, with "
            "task.template and `predict --text`."
        )


def find_turn_markers(tokenizer: Any, ends: Collection[int]) -> TurnMarkers:
    """`ends` are the tokens at which the model stops already."""
    added = any_of(text for text in tokenizer.get_added_vocab() if text.strip())
    question = {"role": "user", "content": _QUESTION}
    reply = {"role": "assistant", "content": PLACEHOLDER}
    for system in ([], [{"role": "system", "content": "a"}]):
        with contextlib.suppress(*TEMPLATE_ERRORS):
            last, earlier = (
                tokenizer.apply_chat_template([*system, question, reply, *more], tokenize=False)
                for more in ([], [question])
            )
            # What closes only the whole text is no end of a turn.
            closing = added.findall(last.partition(PLACEHOLDER)[2])
            repeated = added.findall(earlier.partition(PLACEHOLDER)[2].partition(_QUESTION)[0])
            known = [
                t for t in closing if t in repeated and tokenizer.convert_tokens_to_ids(t) in ends
            ]
            around = frozenset([*added.findall(earlier), *closing])
            return TurnMarkers(next(iter(known + closing), None), around)
    return TurnMarkers(None, frozenset())
