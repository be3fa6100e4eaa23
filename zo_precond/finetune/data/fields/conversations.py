"""A row of any chat format, in the one form that chats, preferences and rewards all read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.config.template import cell_text
from zo_precond.finetune.data.fields.messages import (
    Message,
    read_messages,
    read_tools,
    reasoning_of,
    structure,
    without_nulls,
)
from zo_precond.finetune.data.fields.row_error import IncompleteRowError, RowError

# With any of these at 0 or false, a reply is read and not learned.
_WEIGHTS = ("weight", "train", "loss")


@dataclass(frozen=True)
class Conversation:
    messages: list[Message]
    tools: list[Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    """The template's own variables, such as `enable_thinking`."""
    replies: tuple[int, ...] = ()
    """The messages to learn. The conversation ends with the last of them."""
    is_begun: bool = False
    """Whether the last message is the beginning of the reply, which the model continues."""


def read_conversation(
    config: TaskConfig, row: Mapping[str, Any], *, labelled: bool
) -> Conversation:
    """A row to learn from or, if it is not `labelled`, one that awaits its reply."""
    column, *others = config.chat_columns()
    extras = {name: row.get(name) for name in config.optional_columns()}
    asked = structure(row.get(column) or extras.get("input")) if others else None
    if isinstance(asked, dict) and asked.get("tools"):  # OpenAI's pairs keep them there.
        extras["tools"] = asked["tools"]
    messages, context = _messages(config, row, extras, labelled)
    if (system := extras.get("system") or config.system) and messages[0]["role"] != "system":
        messages, context = [_said("system", system), *messages], context + 1
    tools, options = read_tools(extras.get("tools")), _options(extras.get("chat_template_kwargs"))
    weights = [[message.pop(name, 1) for name in _WEIGHTS] for message in messages]
    if any(weight not in (0, 1) for own in weights for weight in own):
        raise RowError("a message's weight must be 0 or 1, since a reply is learned or is not.")
    for message in messages:
        for call in message.get("tool_calls", ()):
            call["function"]["arguments"] = _own_arguments(call["function"], tools)
    if not labelled:
        has_reply = messages[-1]["role"] == "assistant"
        # A whole conversation ends in a finished reply, but a column of prompts holds none.
        is_prompt = config.kind == "reward" and column == "prompt"
        if has_reply and is_prompt and len(messages) > 1 and messages[-1]["content"]:
            return Conversation(messages, tools, options, is_begun=True)
        messages = messages[:-1] if has_reply else messages
        if not messages:
            raise IncompleteRowError("its messages hold no prompt for the assistant to reply to.")
        return Conversation(messages, tools, options)

    learns_all = config.learn_replies == "all" or config.chat_format == "prompt_completion"
    replies = [
        at
        for at in range(context if learns_all else len(messages) - 1, len(messages))
        if messages[at]["role"] == "assistant" and (0 not in weights[at] or not learns_all)
    ]
    if not any(replies):
        raise IncompleteRowError(
            "its messages must be a prompt and then the assistant's reply to learn."
        )
    if any(reasoning_of(messages[at])[0] for at in replies):
        # Some templates would otherwise close the reasoning in the prompt.
        options = {"enable_thinking": True} | options
    return Conversation(messages[: replies[-1] + 1], tools, options, tuple(replies))


def question_text(row: Mapping[str, Any], column: str) -> str:
    """Alpaca's input follows its instruction after a blank line."""
    parts = [cell_text(row.get(name)) for name in (column, "input")]
    return "\n\n".join(part for part in parts if part.strip())


def _messages(
    config: TaskConfig, row: Mapping[str, Any], extras: Mapping[str, Any], labelled: bool
) -> tuple[list[Message], int]:
    """The messages, and how many of them are only context."""
    column, *others = config.chat_columns()
    messages, more = read_messages(row.get(column)), extras.get("input")
    if not others:
        if messages is None:
            error = RowError if structure(row[column]) else IncompleteRowError
            raise error(
                f'{column!r} must be a list of {{"role": ..., "content": ...}}, or of '
                '{"from": ..., "value": ...}.'
            )
        return messages, 0
    if messages is None:
        question = question_text({column: row.get(column), "input": more}, column)
        messages = (not row.get(column) and read_messages(more)) or [_said("user", question)]
    elif cell_text(more).strip():
        messages.append(_said("user", more))
    prompt = _history(extras.get("history")) + messages
    cell = row[others[0]] if labelled else None
    reply = read_messages(cell) or [_said("assistant", cell)] * labelled
    return prompt + reply, len(prompt) * (config.chat_format == "prompt_completion")


def _said(role: str, cell: Any) -> Message:
    return {"role": role, "content": cell_text(cell)}


def _history(cell: Any) -> list[Message]:
    pairs = structure(cell) or []
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise RowError("'history' must be a list of [instruction, output].")
    return [
        _said(*turn) for pair in pairs for turn in zip(("user", "assistant"), pair, strict=True)
    ]


def _options(cell: Any) -> dict[str, Any]:
    if not isinstance(options := structure(cell) or {}, dict):
        raise RowError("'chat_template_kwargs' must be a JSON object.")
    return without_nulls(options)


def _own_arguments(call: Mapping[str, Any], tools: list[Any] | None) -> dict[str, Any]:
    """Without what a table does to them: it pads with null, and makes fractions of integers."""
    schemas = (tool.get("function", {}) for tool in tools or ())
    schema = next((s.get("parameters") for s in schemas if s.get("name") == call["name"]), None)
    schema = schema if isinstance(schema, dict) else {}
    declared = schema.get("properties")
    arguments = {}
    for name, value in call["arguments"].items():
        types = cell_text(declared.get(name)) if isinstance(declared, dict) else ""
        if isinstance(value, float) and value.is_integer() and '"integer"' in types:
            value = int(value)
        if value is not None or '"null"' in types or name in schema.get("required", ()):
            arguments[name] = without_nulls(value)
    return arguments
