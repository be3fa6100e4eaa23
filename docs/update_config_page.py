"""Write the tables of keys in docs/config.md from the schema: python docs/update_config_page.py"""

from pathlib import Path
from types import NoneType
from typing import Any, Literal, get_args, get_origin

import yaml
from pydantic.fields import FieldInfo

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.config.migration import RETIRED_KEYS
from zo_precond.settings import schema

PAGE = Path(__file__).with_name("config.md")
MARK = "<!-- The rest is written by update_config_page.py. -->\n"
NAMES = {int: "integer", float: "number", str: "text", bool: "true or false"}
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def describe_type(annotation: Any) -> str:
    words = []
    for member in schema.alternatives(annotation):
        if get_origin(member) is Literal:
            words += [f"`{choice}`" for choice in get_args(member)]
        elif schema.accepted_types(member) == {list}:
            words.append("list")
        elif schema.accepted_types(member) == {dict}:
            words.append("mapping")
        elif member is not NoneType:
            words.append(NAMES[member])
    return ", ".join(words)


def describe_bounds(field: FieldInfo) -> str:
    return " and".join(
        f" {sign} {getattr(constraint, name):,}"
        for constraint in field.metadata
        for name, sign in BOUNDS.items()
        if hasattr(constraint, name)
    )


def describe_default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if default in (None, [], {}):
        return ""
    if isinstance(default, str):
        return f"`{default}`"
    return f"`{yaml.safe_dump(default, default_flow_style=True).splitlines()[0]}`"


def table(fields: dict[str, FieldInfo]) -> str:
    lines = ["| Key | Values | Default | Meaning |", "|---|---|---|---|"]
    for name, field in fields.items():
        values = describe_type(field.annotation) + describe_bounds(field)
        cells = [f"`{name}`", values, describe_default(field), field.description or ""]
        lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(lines) + "\n"


def render() -> str:
    fields = RunConfig.model_fields
    sections = {name: field for name, field in fields.items() if schema.fields_of(field.annotation)}
    parts = [
        PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK,
        "## Top-level keys\n",
        table({name: field for name, field in fields.items() if name not in sections}),
    ]
    for name, field in sections.items():
        own = schema.fields_of(field.annotation)
        keys = table({key: own[key] for key in own if f"{name}.{key}" not in RETIRED_KEYS})
        parts += [f"## `{name}`\n", f"{field.description}\n", keys]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
