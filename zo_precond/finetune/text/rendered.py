"""Finding the replies in a text that a chat template has written already."""

import re
from contextlib import suppress
from dataclasses import replace

from zo_precond.finetune.data.fields.conversations import Conversation
from zo_precond.finetune.data.fields.row_error import RowError
from zo_precond.finetune.text.chat_template import ChatTemplate, shared_length
from zo_precond.finetune.text.dialect import calling
from zo_precond.finetune.text.turn_markers import PLACEHOLDER

_QUESTION = {"role": "user", "content": PLACEHOLDER}
_REPLY = {"role": "assistant", "content": "2748193056"}


class Rendered:
    """What stands before a reply is learned from made-up conversations."""

    def __init__(self, template: ChatTemplate) -> None:
        self._template, asked = template, Conversation([_QUESTION])
        prompt = template.render(asked, prompt=True).partition(PLACEHOLDER)[2]
        earlier = self._before_reply(Conversation([_QUESTION, _REPLY, _QUESTION]))
        # A reply may follow a tool's result, so what ends the question is no part of its header.
        ended = shared_length(template.render(asked).partition(PLACEHOLDER)[2], prompt)
        ended *= ended < len(prompt)
        self._opening = prompt[ended:]
        headers = [prompt[ended : shared_length(earlier, prompt)]]
        if template.dialect.has_calls:
            chat = calling(("a", {}))
            result = _QUESTION | {"role": "tool", "tool_call_id": "call00000"}
            with suppress(RowError):
                after = self._before_reply(replace(chat, messages=[*chat.messages, result, _REPLY]))
                # Some templates go on in the same turn, after the result's closing mark.
                headers += [] if headers[0] in after else re.findall("<[^<>]+>", after)[-1:]
        self._header = re.compile("|".join(map(re.escape, filter(str.strip, headers))) or "(?!)")
        self._usual_header = headers[0]

    def replies(self, text: str) -> list[tuple[int, int]]:
        """Their spans. One that has no end is empty."""
        spans, is_as_in_use = [], True
        for found in self._header.finditer(text):
            is_opened = text.startswith(self._opening, found.start())
            start = found.start() + len(self._opening if is_opened else found[0])
            stop = self._template.stop.search(text, start)
            spans.append((start, stop.end() if stop and stop.start() > start else start))
            is_as_in_use = is_opened or found[0] != self._usual_header
        if not spans:
            raise RowError(
                f"no reply in it begins with {self._usual_header!r}, as in this model's chat "
                "template. Name the model that the text was written for."
            )
        if not is_as_in_use:
            raise RowError(
                f"its last reply does not begin with {self._opening!r}, as it would in use. If it "
                "thinks, set 'task.chat_template_kwargs={enable_thinking: true}'."
            )
        return spans

    def system(self, text: str) -> str | None:
        """The system message with which `text` begins."""
        chat = Conversation([_QUESTION | {"role": "system"}, _REPLY | {"role": "user"}])
        with suppress(RowError, ValueError):
            frame = self._template.render(chat).partition(_REPLY["content"])[0]
            before, after = frame.split(PLACEHOLDER)
            pattern = f"{re.escape(before)}(.+?){re.escape(after)}"
            found = re.match(pattern, text, re.DOTALL) if after.strip() else None
            return found[1] if found else None
        return None

    def _before_reply(self, chat: Conversation) -> str:
        text = self._template.render(chat).partition(_REPLY["content"])[0]
        return text.rpartition(PLACEHOLDER)[2]
