"""Fit parsed YAML to a schema: resolve aliases of keys, and give unquoted scalars their types.

YAML alone would read `1e-3` as text and the label word `No` as false. The schema knows better.
"""

import re
import unicodedata
from types import NoneType
from typing import Any

from zo_precond.settings import schema
from zo_precond.settings.errors import UserError, closest, shorten, suggest
from zo_precond.settings.yaml_reader import Bare

NULLS = ("", "~", "null", "Null", "NULL")
INTEGER = re.compile(r"[-+]?[0-9]{1,40}(_[0-9]{3}){0,12}$")
NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$")


def conform(value: Any, annotation: Any, root: Any, where: str = "") -> Any:
    """`value` with the fields' own names as keys, and no `Bare` left in it."""
    if annotation is object:  # typed later, by whoever knows what it is for
        return value
    accepted = schema.accepted_types(annotation)
    if isinstance(value, str) and value not in NULLS and accepted - {NoneType} == {list}:
        value = [value]
    if isinstance(value, Bare):
        value = _resolve(str(value), accepted)
    if isinstance(value, str):
        if where[:-1] in root.path_keys or where.endswith("_dir."):
            return value
        # The data's accents are composed too. A file's name must stay as it is.
        text = unicodedata.normalize("NFC", value)
        return {choice.casefold(): choice for choice in schema.choices(annotation)}.get(
            text.casefold(), text
        )
    if isinstance(value, list):
        return [conform(item, schema.item_type(annotation, list), root, where) for item in value]
    if not isinstance(value, dict):
        return value
    fields = schema.fields_of(annotation)
    result = {}
    for written, item in value.items():
        key, item_type = child(annotation, written, root, where)
        if key in result:
            raise UserError(f"{where}{key} is given twice, once as {str(written)!r}. Keep one.")
        blank = isinstance(item, Bare) and item in NULLS
        if blank and schema.fields_of(item_type) and fields and fields[key].default is not None:
            item = {}  # a section whose keys are all commented out
        result[key] = conform(item, item_type, root, f"{where}{key}.")
    return result


def child(annotation: Any, key: Any, root: Any, where: str) -> tuple[Any, Any]:
    """The proper spelling of a key in a section or dict, and the type of its value."""
    fields = schema.fields_of(annotation)
    if not fields:
        return unicodedata.normalize("NFC", str(key)), schema.item_type(annotation, dict)
    for name, field in fields.items():
        if key in schema.spellings(name, field):
            return name, field.annotation
    raise UserError(f"Unknown key {shorten(where + str(key))!r}. {_hint(key, fields, root, where)}")


def _hint(key: Any, fields: dict[str, Any], root: Any, where: str) -> str:
    word = str(key)
    if word == "sweep" and not where:
        return "Run a sweep's file with: zo-precond sweep FILE"
    if "." in word:
        return "In a file, write a dotted key as a section with its keys indented below it."
    if "\xa0" in word:
        return "It has a no-break space, as text from a web page does. Retype the line."
    if ":" in word or "=" in word:
        return "Write 'key: value', with a space after the colon."
    word = {"learning_rate": "lr", "max_steps": "steps"}.get(word, word).casefold()
    exact = [
        dotted
        for dotted, field in schema.dotted_fields(root)
        if word in map(str.casefold, schema.spellings(dotted.rpartition(".")[2], field))
    ]
    here = [where + name for name in fields if name in (word, closest(word, fields))]
    if found := [dotted for dotted in exact if dotted in here] or exact or here:
        return f"Did you mean {' or '.join(map(repr, found))}?"
    return suggest(word, fields)


def _resolve(text: str, accepted: set[Any]) -> Any:
    if text in NULLS and (NoneType in accepted or not text):
        return None
    if bool in accepted and text.lower() in ("true", "false"):
        return text.lower() == "true"
    if accepted & {int, float}:
        if INTEGER.match(text):
            return int(text)
        if NUMBER.match(text):
            number = float(text)
            return int(number) if float not in accepted and number.is_integer() else number
        if text.lower() == "none" and NoneType in accepted and str not in accepted:
            return None
    return text
