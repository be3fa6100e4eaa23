"""What a chat template writes between two messages that are given to the model.

It is found by rendering made-up conversations, in which every value is a mark.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from zo_precond.finetune.commands.export.ollama.go import Piece, spellings
from zo_precond.finetune.text.turn_markers import TEMPLATE_ERRORS

_MARK = "qzxjv"
_SPELLINGS: dict[str, str] = {}
_EXPRESSIONS: dict[str, str] = {}


def _mark(expression: str, shape: Callable[[str], Any] = '\t{}"\t'.format) -> Any:
    """A value that stands for a Go expression. In a text, it shows any trimming or escaping."""
    value = shape(f"{_MARK}{len(_SPELLINGS):04}")
    _SPELLINGS.update(found := spellings(value, expression))
    _EXPRESSIONS.update(dict.fromkeys(found.values(), expression))
    return value


_SYSTEM, _CONTENT, _THOUGHT = map(_mark, ("$.System", "$reply.Content", "$reply.Thinking"))
_PREVIOUS, _NEXT = (
    {"content": _mark(f"{name}.Content"), "name": _mark(f"{name}.ToolName", str)}
    | {"tool_call_id": _mark(f"{name}.ToolCallID", str)}
    for name in ("$previous", "$next")
)
_TOOL_NAME, _DESCRIPTION = _mark("$tool.Function.Name", str), _mark("$tool.Function.Description")
_PROPERTIES = _mark("$tool.Function.Parameters.Properties", lambda key: {key: {"type": "string"}})
_REQUIRED = _mark("$tool.Function.Parameters.Required", lambda key: [key])
_CALL_NAME, _CALL_ID = _mark("$call.Function.Name", str), _mark("$call.ID", str)
# Where arguments are not JSON, each is written by itself.
_KEY, _VALUE = _mark("$key", str), _mark("$value")
_ARGUMENTS = _mark("$call.Function.Arguments", lambda _: {_KEY: _VALUE})
_SECOND_TOOL, _SECOND_CALL, _SECOND_KEY = (_mark(f"{n}2", str) for n in ("$tool", "$call", "$key"))
_ANY_MARK = re.compile(f"({'|'.join(map(re.escape, sorted(_SPELLINGS, key=len, reverse=True)))})")


@dataclass(frozen=True)
class Gap:
    previous: str = ""
    """The role of the message before it, `user` or `tool`, or nothing at the prompt's start."""
    next: str = ""
    """Likewise after it, or nothing at the prompt's end."""
    later: str = ""
    """The role of the conversation's last message, if that comes later still."""
    system: bool = False
    thinks_not: bool = False
    tools: int = 0
    description: bool = False
    required: bool = False
    reply: bool = False
    """Whether the assistant speaks in the gap. The other fields describe that reply."""
    content: bool = False
    thought: bool = False
    calls: int = 0
    arguments: int = 1


def piece_of(gap: Gap, render: Callable[..., str]) -> Piece | None:
    """The gap and the next message's content. None if the template refuses or mangles them."""
    options = {"enable_thinking": False} if gap.thinks_not else {}
    try:
        text = render(_messages(gap), tools=_tools(gap) or None, **options)
    except TEMPLATE_ERRORS:
        return None
    piece: Piece = []
    for part in _ANY_MARK.split(text):
        piece += [_SPELLINGS[part]] if part in _SPELLINGS else part
    start = place(piece, "$previous.Content") if gap.previous else -1
    end = place(piece, "$next.Content") if gap.next else len(piece)
    if start is None or end is None:
        return None
    piece = piece[start + 1 : end + 1]
    return None if _MARK in "".join(piece) else piece


def place(piece: Piece, expression: str) -> int | None:
    """Where the piece first writes this value."""
    return next((at for at, part in enumerate(piece) if _EXPRESSIONS.get(part) == expression), None)


def _messages(gap: Gap) -> list[dict[str, Any]]:
    def given(role: str, marks: dict[str, str]) -> dict[str, str]:
        return {"role": role} | (marks if role == "tool" else {"content": marks["content"]})

    calling = {"role": "assistant", "content": "", "tool_calls": [_call("f", {"a": "b"})]}
    messages: list[dict[str, Any]] = [{"role": "system", "content": _SYSTEM}] * gap.system
    messages += [{"role": "user", "content": "First"}, calling] * (gap.previous == "tool")
    messages += [given(gap.previous, _PREVIOUS)] * bool(gap.previous)
    messages += [_reply(gap)] * gap.reply
    messages += [given(gap.next, _NEXT)] * bool(gap.next)
    if gap.later == "tool":
        messages += [calling, {"role": "tool", "content": "Done", "tool_call_id": "a" * 9}]
    if gap.later == "user":
        messages += [{"role": "assistant", "content": "Yes"}, {"role": "user", "content": "Last"}]
    return messages


def _reply(gap: Gap) -> dict[str, Any]:
    reply: dict[str, Any] = {"role": "assistant", "content": _CONTENT * gap.content}
    if gap.thought:
        reply |= dict.fromkeys(("reasoning_content", "reasoning", "thinking"), _THOUGHT)
    if gap.calls:
        arguments = dict([*_ARGUMENTS.items(), (_SECOND_KEY, "b")][: gap.arguments])
        calls = [_call(_CALL_NAME, arguments, _CALL_ID), _call(_SECOND_CALL, {"a": "b"})]
        reply["tool_calls"] = calls[: gap.calls]
    return reply


def _call(name: str, arguments: dict[str, str], identity: str = "a" * 9) -> dict[str, Any]:
    return {"id": identity, "type": "function", "function": {"name": name, "arguments": arguments}}


def _tools(gap: Gap) -> list[dict[str, Any]]:
    schema = {"type": "object", "properties": _PROPERTIES}
    schema |= {"required": _REQUIRED} if gap.required else {}
    first = {"name": _TOOL_NAME} | ({"description": _DESCRIPTION} if gap.description else {})
    second = {"name": _SECOND_TOOL, "description": "b", "parameters": {"properties": {}}}
    functions = [first | {"parameters": schema}, second]
    return [{"type": "function", "function": function} for function in functions[: gap.tools]]
