"""Every spelling of a message, a call and a tool, as transformers' chat templates take it."""

import ast
import re
import warnings
from collections.abc import Mapping
from typing import Any

from zo_precond.finetune.config.template import cell_text
from zo_precond.finetune.data.cells import nested
from zo_precond.finetune.data.fields.labels import fold
from zo_precond.finetune.data.fields.row_error import IncompleteRowError, RowError
from zo_precond.settings.errors import shorten

Message = dict[str, Any]
"""`role` and `content`, which is text, with any `reasoning_content` and `tool_calls`."""

ROLES = ("system", "developer", "user", "assistant", "tool")
_ROLE_OF = {
    **{role: role for role in ROLES},
    "human": "user",
    **dict.fromkeys(["gpt", "chatgpt", "bot", "model", "function_call"], "assistant"),
    **dict.fromkeys(["function", "ipython", "observation", "function_response"], "tool"),
}
_CONTENTS = ("content", "value", "text", "message", "refusal")
REASONING_FIELDS = ("reasoning_content", "reasoning", "thinking")
THINK, END_THINK = "<think>", "</think>"
NO_PICTURES = "Pictures, sound and files cannot be trained on from a config"

_PRINTED = re.compile(r"""\s*(\[\s*)?(\{\s*'|\[\s*['"]|array\()""")
_PART = re.compile(r"((input|output)_)?(text|image|audio|video)(_url)?$")
_MEANT_AS_MESSAGES = re.compile(r"""\s*\[\s*\{\s*(['"])(role|from|content)\1\s*:""")


def structure(cell: Any) -> Any:
    """The list or object in a cell, which may be JSON or, as pandas saves it, Python's print."""
    value = nested(cell)
    if not (isinstance(value, str) and _PRINTED.match(value)):
        return value
    try:
        with warnings.catch_warnings(action="ignore"):
            # NumPy parts its items with line breaks, and no printed text holds a bare one.
            return _literal(
                ast.parse(re.sub(r"\}\n\s*\{", "}, {", value.strip()), mode="eval").body
            )
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return value


def holds_messages(cell: Any) -> bool:
    return _listed(structure(cell)) is not None


def read_messages(cell: Any) -> list[Message] | None:
    """None if the cell holds something else, such as text."""
    value = structure(cell)
    if (messages := _listed(value)) is not None:
        return list(map(_message, messages))
    if isinstance(value, str) and _MEANT_AS_MESSAGES.match(value):
        raise RowError(f"its messages are cut short or are not JSON: {shorten(value)!r}.")
    return None


def read_tools(cell: Any) -> list[Any] | None:
    """Each as `{"type": "function", "function": {...}}`, which is how clients send them."""
    if not (value := structure(cell)) or (isinstance(value, str) and not value.strip()):
        return None
    if (tools := _objects(value)) is None:
        raise RowError("'tools' must be a JSON object, or a list of them.")
    return [
        {"type": "function", "function": _function(tool)} if _has_name(tool) else tool
        for tool in map(without_nulls, tools)
    ]


def without_nulls(value: Any) -> Any:
    """Parquet gives every object of a column the keys of all the others, with null."""
    if isinstance(value, dict):
        return {key: without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(without_nulls, value)) if isinstance(value, list) else value


def reasoning_of(message: Message) -> tuple[str, str]:
    """A reply's reasoning and its answer, also where the content holds both."""
    content = message["content"]
    if END_THINK in content and "reasoning_content" not in message:
        reasoning, _, answer = content.lstrip().removeprefix(THINK).partition(END_THINK)
        return reasoning.strip(), answer.lstrip()
    return message.get("reasoning_content", ""), content


def _listed(value: Any) -> list[Any] | None:
    if isinstance(value, dict):
        # A JSON reply may have a "role" too, so one that stands alone must be known.
        is_message = _speaker(value) in _ROLE_OF and value.keys() & {*_CONTENTS, "tool_calls"}
        value = [value] if is_message else value.get("messages")
    if not (isinstance(value, list) and all(map(_speaker, value))):
        return None
    speaks = (_speaker(one) in _ROLE_OF or one.keys() & {"content", "value"} for one in value)
    return value if any(speaks) else None


def _speaker(value: Any) -> str | None:
    if not isinstance(value, dict):
        return None
    name = value.get("role") or (value.get("from") if "value" in value else None)
    return (name if name in _ROLE_OF else fold(name)) if isinstance(name, str) else None


def _message(given: Mapping[str, Any]) -> Message:
    if len(given) == 2 and given.get("role") in ROLES and type(given.get("content")) is str:
        return {"role": given["role"], "content": given["content"]}  # As most are.
    rest = {key: value for key, value in given.items() if value is not None}
    speaker, name = _speaker(given), rest.pop("role" if rest.get("role") else "from")
    message = {"role": _ROLE_OF.get(speaker or "", name)}
    content = _take(rest, _CONTENTS)
    reasoning = cell_text(_take(rest, REASONING_FIELDS))
    calls = _take(rest, ("tool_calls", "function_call"))
    if speaker == "function_call":
        content, calls = "", content
    calls = structure(calls)
    if content is None and not (calls or reasoning):
        raise IncompleteRowError(f'a message of the role {shorten(name)!r} has no "content".')
    if _is_parts(content, message["role"]):
        parts = [_part(without_nulls(part)) for part in content]
        content = "".join(text for is_thought, text in parts if not is_thought)
        reasoning += "".join(text for is_thought, text in parts if is_thought)
    message["content"] = cell_text(content)
    if reasoning.strip():
        message["reasoning_content"] = reasoning.strip()
    if calls:
        if (objects := _objects(calls)) is None:
            raise IncompleteRowError(f"its call is not JSON: {shorten(cell_text(calls))!r}.")
        message["tool_calls"] = list(map(_call, objects))
    return message | {key: value for key, value in rest.items() if value not in ("", [])}


def _take(fields: dict[str, Any], names: tuple[str, ...]) -> Any:
    """Remove the first of `names` that holds something, or else the first that is there."""
    present = [name for name in names if name in fields]
    return fields.pop(next(filter(fields.get, present), present[0])) if present else None


def _is_parts(content: Any, role: str) -> bool:
    """A tool's result may be any list of objects that have a type."""
    return isinstance(content, list) and all(
        isinstance(part, dict)
        and "type" in part
        and (role != "tool" or _PART.match(str(part["type"])))
        for part in content
    )


def _part(part: dict[str, Any]) -> tuple[bool, str]:
    """Whether it is reasoning, and its text."""
    kind = part.get("type", "text")
    text = _take(part, (*_CONTENTS, *REASONING_FIELDS))
    is_text = kind in ("text", "input_text", "output_text", "refusal", *REASONING_FIELDS)
    if not (is_text and isinstance(text, str)):
        raise RowError(f"it has a part of the type {kind!r} that is not text. {NO_PICTURES}.")
    return kind in REASONING_FIELDS, text


def _call(given: dict[str, Any]) -> dict[str, Any]:
    if not _has_name(given):
        raise IncompleteRowError(f"its call names no function: {shorten(cell_text(given))!r}.")
    function = dict(_function(given))
    arguments = _take(function, ("arguments", "parameters"))
    if not isinstance(value := structure(arguments or {}), dict):
        raise IncompleteRowError(
            f"the arguments of its call of {shorten(function['name'])!r} are not a JSON object: "
            f"{shorten(cell_text(arguments))!r}."
        )
    call = {"type": "function", "function": {"name": function["name"], "arguments": value}}
    return call | {"id": given["id"]} if given.get("id") else call


def _function(given: dict[str, Any]) -> dict[str, Any]:
    inner = given.get("function")
    return inner if isinstance(inner, dict) else {k: v for k, v in given.items() if k != "type"}


def _has_name(given: dict[str, Any]) -> bool:
    return isinstance(name := _function(given).get("name"), str) and bool(name.strip())


def _objects(value: Any) -> list[dict[str, Any]] | None:
    items = list(map(structure, value)) if isinstance(value, list) else [value]
    return items if all(isinstance(item, dict) for item in items) else None


def _literal(node: ast.expr | None) -> Any:
    """As `ast.literal_eval`, with NumPy's arrays. Nothing is run."""
    match node:
        case ast.Call(func=ast.Name(id="array"), args=[items]):
            return _literal(items)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return list(map(_literal, items))
        case ast.Dict(keys=keys, values=values):
            return dict(zip(map(_literal, keys), map(_literal, values), strict=True))
        case ast.Name(id="nan"):
            return None
    if not isinstance(value := ast.literal_eval(node), str | int | float | None):  # type: ignore[arg-type]
        raise ValueError(value)
    return value
