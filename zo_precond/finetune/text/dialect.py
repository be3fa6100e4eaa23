"""How one chat template wants a message's parts spelt, found by trying each way."""

import json
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from zo_precond.finetune.data.fields.conversations import Conversation
from zo_precond.finetune.data.fields.messages import (
    END_THINK,
    REASONING_FIELDS,
    THINK,
    Message,
    reasoning_of,
)
from zo_precond.finetune.text.turn_markers import PLACEHOLDER, TEMPLATE_ERRORS

_QUESTION = {"role": "user", "content": "a"}


def calling(*functions: tuple[str, dict[str, Any]]) -> Conversation:
    """A made-up conversation whose reply is these calls, as names with their arguments."""
    calls = [
        # Mistral's template wants an id of nine characters.
        {"type": "function", "id": f"call{n:05}", "function": {"name": name, "arguments": values}}
        for n, (name, values) in enumerate(functions)
    ]
    reply = {"role": "assistant", "content": "", "tool_calls": calls}
    return Conversation([_QUESTION, reply], [_tool("a")])


class Dialect:
    def __init__(self, render: Callable[[Conversation], str]) -> None:
        """`render` gives a conversation to the template as it stands."""
        self._render = render
        self._in_parts = self._arguments_as_text = False
        self._reasoning_field = cache(self._find_reasoning_field)
        asked = Conversation([_QUESTION | {"content": PLACEHOLDER}])
        if not self._shows(asked):
            self._in_parts = True
            self._in_parts = self._shows(asked)
        call = calling((PLACEHOLDER, {"a": "b"}))
        self._arguments_as_text = not self._shows(call)
        self.has_calls = self._shows(call)
        self.has_tools = self._shows(Conversation([_QUESTION], [_tool(PLACEHOLDER)]))
        rules = {"role": "developer", "content": PLACEHOLDER}
        self._has_developer = self._shows(Conversation([rules, _QUESTION]))

    def placed(self, message: Message) -> Message:
        """With its reasoning where the template reads it, or else in tags before the answer."""
        if message["role"] == "developer" and not self._has_developer:
            return message | {"role": "system"}
        reasoning, answer = reasoning_of(message)
        if message["role"] != "assistant" or not reasoning:
            return message
        if self._reasoning_field("tool_calls" in message):
            return message | {"content": answer, "reasoning_content": reasoning}
        if answer != message["content"]:
            return message
        rest = {key: value for key, value in message.items() if key != "reasoning_content"}
        return rest | {"content": f"{THINK}\n{reasoning}\n{END_THINK}\n\n{answer}"}

    def spelt(self, message: Message) -> Message:
        """A `placed` message, as it is handed to the template."""
        if len(message) == 2 and not self._in_parts:
            return message
        message, calls = dict(message), message.get("tool_calls")
        if reasoning := message.pop("reasoning_content", None):
            message[self._reasoning_field(bool(calls)) or "reasoning_content"] = reasoning
        if self._in_parts:
            message["content"] = [{"type": "text", "text": message["content"]}]
        if calls and self._arguments_as_text:
            message["tool_calls"] = list(map(_with_text_arguments, calls))
        return message

    def _find_reasoning_field(self, has_calls: bool) -> str | None:
        chat = calling(("a", {})) if has_calls else Conversation([])
        reply = self.spelt(chat.messages[-1] if has_calls else _QUESTION | {"role": "assistant"})
        for name in REASONING_FIELDS:
            messages = [self.spelt(_QUESTION), reply | {name: PLACEHOLDER}]
            with suppress(*TEMPLATE_ERRORS):
                thinking = Conversation(messages, chat.tools, {"enable_thinking": True})
                if PLACEHOLDER in self._render(thinking):
                    return name
        return None

    def _shows(self, chat: Conversation) -> bool:
        with suppress(*TEMPLATE_ERRORS):
            messages = list(map(self.spelt, chat.messages))
            return PLACEHOLDER in self._render(Conversation(messages, chat.tools))
        return False


def _tool(name: str) -> dict[str, Any]:
    schema = {"type": "object", "properties": {}}
    return {
        "type": "function",
        "function": {"name": name, "description": "a", "parameters": schema},
    }


def _with_text_arguments(call: dict[str, Any]) -> dict[str, Any]:
    function = call["function"]
    text = json.dumps(function["arguments"], ensure_ascii=False)
    return call | {"function": function | {"arguments": text}}
