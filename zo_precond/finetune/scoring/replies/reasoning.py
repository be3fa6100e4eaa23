"""Telling a reply's answer from the reasoning before it."""

from contextlib import suppress
from typing import Any, NamedTuple

from zo_precond.finetune.data.fields.messages import END_THINK, REASONING_FIELDS, THINK
from zo_precond.finetune.text.turn_markers import PLACEHOLDER, TEMPLATE_ERRORS

_THOUGHT = "6024193875"


class ReplyFormat(NamedTuple):
    """What a chat template writes around a reply's parts."""

    gap: str = ""
    """The white space between the prompt and the reply."""
    opening: str = ""
    closing: str = ""
    """What ends the reasoning. Empty if the template knows none."""

    def split(self, text: str) -> tuple[str, str]:
        """The reasoning and the answer. Reasoning that was cut off leaves no answer."""
        if self.closing and self.closing in text:
            reasoning, _, answer = text.partition(self.closing)
        elif self.opening and text.lstrip().startswith(self.opening):
            reasoning, answer = text, ""
        else:
            return "", text
        return reasoning.strip().removeprefix(self.opening).strip(), answer


def find_reply_format(tokenizer: Any) -> ReplyFormat:
    """Learned from a made-up conversation, with reasoning under each name that templates read."""
    question = [{"role": "user", "content": "a"}]
    reply = {"role": "assistant", "content": PLACEHOLDER}
    reply |= dict.fromkeys(REASONING_FIELDS, _THOUGHT)
    with suppress(*TEMPLATE_ERRORS):
        prompt = tokenizer.apply_chat_template(question, tokenize=False, add_generation_prompt=True)
        head = tokenizer.apply_chat_template([*question, reply], tokenize=False)
        head = head.rpartition(PLACEHOLDER)[0]
        before, has_reasoning, closing = head.partition(_THOUGHT)
        added = before[len(prompt) :] if before.startswith(prompt) else ""
        if has_reasoning:
            return ReplyFormat("", added.strip(), closing.strip())
        gap = "" if added.strip() else added
        if END_THINK in tokenizer.get_chat_template():
            return ReplyFormat(gap, THINK, END_THINK)
        return ReplyFormat(gap)
    return ReplyFormat()


def without_reasoning(text: str) -> str:
    """For a text that spells its reasoning out in the usual tags."""
    return ReplyFormat("", THINK, END_THINK).split(text)[1]
