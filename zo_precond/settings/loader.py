"""Load and dump any `Section`: a YAML file, then overrides, then validation."""

import os
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from zo_precond.settings.base import Section
from zo_precond.settings.conform import NUMBER, conform
from zo_precond.settings.errors import UserError
from zo_precond.settings.overrides import (
    Override,
    apply_overrides,
    get_value,
    parse_override,
    set_value,
)
from zo_precond.settings.paths import locate, missing_file
from zo_precond.settings.validation import SectionT, validate
from zo_precond.settings.yaml_reader import read_yaml


def load_section(
    section: type[SectionT],
    path: str | os.PathLike[str] | None,
    overrides: Sequence[str] = (),
    *,
    displaces: dict[str, tuple[str, ...]] | None = None,
) -> SectionT:
    """Read `path` (None: the defaults alone) as a `section`, changed by `key=value` overrides.

    `displaces` stands in for the section's own table of that name.
    """
    document = {} if path is None else read_document(section, path)
    parsed = [parse_override(argument, section) for argument in overrides]
    return resolve(section, document, parsed, displaces)


def read_document(section: type[Section], path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's values, fitted to `section` but not yet validated."""
    path = Path(os.path.expanduser(path))
    if not os.path.exists(path):
        raise missing_file(path, "The config")
    parsed = read_yaml(path)
    try:
        document = conform(parsed, section, section)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    _locate_paths(section, document, path.parent)
    return document


def resolve(
    section: type[SectionT],
    document: dict[str, Any],
    overrides: list[Override],
    displaces: dict[str, tuple[str, ...]] | None = None,
) -> SectionT:
    """Validate what `overrides` make of `document`. Neither is changed."""
    document, overrides = deepcopy((document, overrides))
    apply_overrides(document, overrides, section.displaces if displaces is None else displaces)
    _locate_paths(section, document, Path.cwd())
    return validate(section, document)


def dump_config(config: Section) -> str:
    """YAML that states every value in force, and loads to an equal config."""
    return dump_yaml(_stated(config))


def dump_yaml(values: dict[str, Any]) -> str:
    """YAML in which text stays text."""
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1000)


def _locate_paths(section: type[Section], document: dict[str, Any], folder: Path) -> None:
    for dotted in section.path_keys:
        keys = tuple(dotted.split("."))
        if isinstance(value := get_value(document, keys), str):
            set_value(document, keys, locate(value, folder))
        elif isinstance(value, list):
            located = [locate(item, folder) if isinstance(item, str) else item for item in value]
            set_value(document, keys, located)


def _stated(config: BaseModel) -> dict[str, Any]:
    values = config.model_dump(mode="json")
    for name, field in type(config).model_fields.items():
        value = getattr(config, name)
        if isinstance(value, BaseModel):
            values[name] = _stated(value)
        elif value is None and field.default is None:
            values.pop(name, None)
    return values


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.ScalarNode:
        """Quote what our reader could take for a number, and escape line breaks."""
        style = '"' if NUMBER.match(text) or not text.isprintable() else None
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)
