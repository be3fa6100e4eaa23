"""A row's tags, however they were saved. Needs no model."""

import ast
import json
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.cells import as_text
from zo_precond.finetune.data.fields.labels import canonical_label
from zo_precond.finetune.data.fields.row_error import RowError
from zo_precond.settings.errors import shorten

_SEPARATORS = re.compile(r"[,;|\n，、]")
# A list, a tuple, a set or an array, as Python and NumPy print them.
_QUOTED = re.compile(r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\"""")
_NUMPY_SCALAR = re.compile(rf"np\.\w+\(({_QUOTED.pattern}|[^()]*)\)")
_PRINTED = re.compile(r"\[(.*)\]|(?:set)?\(([^()]*|['\"].*['\"],?)\)|\{(.*)\}", re.DOTALL)
_NUMBERS = re.compile(r"(\s*+(\d++\.?\d*+|True|False))+\s*")
_FLAGS = {"0": False, "1": True, "false": False, "true": True}
TRUTHS = _FLAGS | dict.fromkeys(["yes", "y", "x"], True) | dict.fromkeys(["no", "n", ""], False)


def split_tags(cell: Any, separator: str | None = None) -> list[str]:
    """The items of a list, or the parts of a text."""
    value = cell if isinstance(cell, list | dict) else _items(as_text(cell) or "", separator)
    if isinstance(value, dict) or any(isinstance(item, list | dict) for item in value):
        raise RowError("its tags must be a list of names, or a text such as 'red, round'.")
    return [tag for item in value if (tag := (as_text(item) or "").strip())]


def are_flags(tags: list[str]) -> bool:
    return all(canonical_label(tag) in _FLAGS for tag in tags)


def read_tags(config: TaskConfig, row: Mapping[str, Any]) -> list[str]:
    """An empty cell is a row with no tags."""
    if config.label_columns:
        return [name for name in config.label_columns if _is_set(name, row.get(name))]
    tags = split_tags(row.get(config.label_column), config.label_separator)
    is_named = len(config.labels) == len(tags)
    # No list of names repeats itself so, but two flags may be the tags 0 and 1.
    if are_flags(tags) and (len(tags) > 2 or (is_named and not are_flags(config.labels))):
        names = config.labels if is_named else map(str, range(len(tags)))
        return [name for name, tag in zip(names, tags, strict=True) if _is_set(name, tag)]
    return tags


def commonest_spellings(counts: Counter[str]) -> list[str]:
    """Each tag once. Numbers are in order of size."""
    spellings: dict[str, str] = {}
    for tag, _ in counts.most_common():
        spellings.setdefault(canonical_label(tag), tag)
    order = sorted(spellings, key=lambda tag: (len(tag) * tag.isdecimal(), tag))
    return [spellings[tag] for tag in order]


def _items(text: str, separator: str | None) -> Any:
    if not (printed := _PRINTED.fullmatch(_NUMPY_SCALAR.sub(r"\1", text.strip()))):
        return text.split(separator) if separator else _SEPARATORS.split(text)
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    inner = "".join(printed.groups(""))
    if not (rest := _QUOTED.sub("", inner)).strip(", \n"):
        with suppress(ValueError, SyntaxError):
            return list(map(ast.literal_eval, _QUOTED.findall(inner)))
    if _NUMBERS.fullmatch(inner):
        return [item.removesuffix(".") for item in inner.split()]
    if re.search(r"[\[{]|\.\.\.|^\s*:", rest):
        raise RowError(f"its tags {shorten(text)!r} are nested or cut short. Write a plain list.")
    return [item.strip().strip("'\"") for item in inner.split(separator or ",")]


def _is_set(column: str, cell: Any) -> bool:
    if (truth := TRUTHS.get(canonical_label(cell or ""))) is None:
        raise RowError(
            f"the tag's column {column!r} holds {shorten(str(cell))!r}. Write 1 or 0, true or "
            "false, or yes or no."
        )
    return truth
