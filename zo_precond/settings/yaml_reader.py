"""Read YAML into dicts, lists and text. Tags construct nothing, and the size is bounded."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from zo_precond.settings.encoding import marked_encoding
from zo_precond.settings.errors import UserError, shorten

MAX_BYTES = 256 * 1024
MAX_DEPTH = 20
MAX_ALIASES = 100
MAX_VALUES = 20_000
_TOO_DEEP = f"nesting is deeper than the limit of {MAX_DEPTH} levels"


class Bare(str):
    """An unquoted scalar. The schema decides if it is a number, a truth value or text."""


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in the file at `path`, with its unquoted scalars as `Bare`."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"Cannot read the config {path}: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise UserError(
            f"{path} is larger than the limit for a config, {MAX_BYTES // 1024} KiB. "
            "If it holds data, name it with data.train=FILE."
        )
    document = parse_yaml(_decode(raw, path), str(path))
    if not isinstance(document, dict):
        found = "is empty" if document in (None, "") else "is not a config"
        raise UserError(f"{path} {found}: expected lines of the form 'key: value'.")
    return document


def parse_yaml(text: str, source: str) -> Any:
    """The one document in `text`. `source` names it in messages."""
    try:
        nodes = [node for node in yaml.compose_all(text, yaml.BaseLoader) if node.value != ""]
        if len(nodes) > 1:
            raise _problem("a second document starts here; remove the '---'", nodes[1])
        aliases = [token for token in yaml.scan(text) if isinstance(token, yaml.AliasToken)]
        if len(aliases) > MAX_ALIASES:
            raise _problem(f"there are more aliases than the limit of {MAX_ALIASES}", aliases[-1])
        return _build(nodes[0], 0, itertools.count(1)) if nodes else None
    except RecursionError:
        raise UserError(f"{source}: {_TOO_DEEP}.") from None
    except yaml.MarkedYAMLError as error:
        raise UserError(_explain(error, text, source)) from None
    except yaml.YAMLError as error:
        raise UserError(f"{source} is not YAML text: {str(error).splitlines()[0]}.") from None


def _decode(raw: bytes, path: Path) -> str:
    encoding = marked_encoding(raw) or "utf-8"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(
            f"{path}, line {line}: the text is not {encoding.upper()}. Save the file as UTF-8."
        ) from None


def _problem(text: str, where: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=text, problem_mark=where.start_mark)


def _build(node: yaml.Node, depth: int, values: Iterator[int]) -> Any:
    """An alias is built anew each time, so the limits hold for what the file expands to."""
    if next(values) > MAX_VALUES:
        raise _problem(f"with aliases expanded, there are over {MAX_VALUES:,} values", node)
    if node.tag.removeprefix("tag:yaml.org,2002:") not in ("str", "seq", "map"):
        raise _problem("tags (!name) are not allowed; quote text that starts with '!'", node)
    if isinstance(node, yaml.ScalarNode):
        return node.value if node.style else Bare(node.value)
    if depth == MAX_DEPTH:
        raise _problem(_TOO_DEEP, node)
    if isinstance(node, yaml.SequenceNode):
        return [_build(item, depth + 1, values) for item in node.value]
    merged: dict[str, Any] = {}
    mapping: dict[str, Any] = {}
    for key_node, value_node in node.value:
        key, value = (_build(part, depth + 1, values) for part in (key_node, value_node))
        if not isinstance(key, str):
            raise _problem("a key must be a word; quote text that starts with '{'", key_node)
        if key == "<<" and isinstance(key, Bare):
            for base in reversed(value) if isinstance(value, list) else [value]:
                if not isinstance(base, dict):
                    raise _problem("only mappings can be merged with '<<'", key_node)
                merged |= base
        elif key in mapping:
            raise _problem(f"the key {shorten(key)!r} appears twice; keep one", key_node)
        else:
            mapping[key] = value
    return merged | mapping


def _explain(error: yaml.MarkedYAMLError, text: str, source: str) -> str:
    unclosed = (error.context or "").startswith(("while scanning", "while parsing a flow"))
    mark = (error.context_mark if unclosed else None) or error.problem_mark
    number = mark.line if mark else 0
    line = "".join(text.splitlines()[number : number + 1])
    message = f"{source}, line {number + 1}: {error.problem}."
    if type(error) is not yaml.MarkedYAMLError:  # the parser's own wording offers no fix
        if "\t" in line:
            message += " Use spaces, not tabs."
        elif "\xa0" in text:
            message += " The file has no-break spaces, as text from a web page does. Retype them."
        elif line.startswith("```"):
            message += " Remove the code fence."
        elif "alias" in str(error.context):
            message += " Put text that starts with '*' in quotes."
        elif "escape" in str(error.problem):
            message += " Put text with backslashes in single quotes."
        else:
            message += " Check the indentation, and quote text that holds '{', '[' or ': '."
    return f"{message}\n  {shorten(line.strip(), 100)}".rstrip()
