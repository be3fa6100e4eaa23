"""`key=value` arguments that change a config."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from zo_precond.settings import schema
from zo_precond.settings.conform import child, conform
from zo_precond.settings.errors import UserError, shorten
from zo_precond.settings.yaml_reader import MAX_DEPTH, Bare, parse_yaml


class Override(NamedTuple):
    keys: tuple[Any, ...]
    value: Any

    @property
    def dotted(self) -> str:
        return ".".join(map(str, self.keys))


def parse_override(argument: str, root: Any) -> Override:
    dotted, equals, text = argument.partition("=")
    if not equals or not dotted.strip():
        raise UserError(f"{shorten(argument)!r} is not an override. Write key=value, unspaced.")
    keys, annotation = resolve_key(dotted, root)
    accepted = schema.accepted_types(annotation)
    start = text.lstrip()[:1]
    quoted = len(text) > 1 and text[0] in "'\"" and text[-1] == text[0] not in text[1:-1]
    # Anything else is taken as it stands, so that a template needs no second layer of quotes.
    opens = {"{": dict, "[": list}.get(start)
    if quoted or opens in accepted:
        try:
            value = parse_yaml(text, f"The override of {dotted}")
        except UserError:
            if quoted or str not in accepted:
                raise
            value = text
    else:
        value = Bare(text)
    return Override(keys, conform(value, annotation, root, f"{dotted}."))


def resolve_key(dotted: str, root: Any) -> tuple[tuple[Any, ...], Any]:
    """The path of keys that `dotted` names in the schema `root`, and the type found there."""
    keys: list[Any] = []
    annotation = root
    for part in dotted.strip().removeprefix("--").split(".", MAX_DEPTH):
        where = "".join(f"{key}." for key in keys)
        if dict not in schema.accepted_types(annotation):
            raise UserError(f"{where[:-1]} has no keys of its own. Write {where[:-1]}=VALUE.")
        key, annotation = child(annotation, Bare(part), root, where)
        keys.append(key)
    return tuple(keys), annotation


def get_value(document: Any, keys: Iterable[Any]) -> Any:
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document


def set_value(document: dict[Any, Any], keys: tuple[Any, ...], value: Any) -> None:
    for key in keys[:-1]:
        if not isinstance(document.get(key), dict):
            document[key] = {}
        document = document[key]
    document[keys[-1]] = value


def apply_overrides(
    document: dict[str, Any], overrides: list[Override], displaces: dict[str, tuple[str, ...]]
) -> None:
    """Set each value in turn, after dropping the keys of `document` that the changes displace."""
    changes = [o for o in overrides if o.value not in (None, get_value(document, o.keys))]
    for change in changes:
        exactly = f"{change.dotted}={change.value}"
        for displaced in displaces.get(exactly, displaces.get(change.dotted, ())):
            *parents, key = displaced.split(".")
            if isinstance(parent := get_value(document, parents), dict):
                parent.pop(key, None)
    for override in overrides:
        set_value(document, override.keys, override.value)
