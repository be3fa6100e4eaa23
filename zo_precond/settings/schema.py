"""Look into the type annotations of sections."""

import types
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import AliasChoices, BaseModel
from pydantic.fields import FieldInfo


def alternatives(annotation: Any) -> list[Any]:
    """The members of a union, flattened, without `Annotated` wrappers."""
    origin = get_origin(annotation)
    if origin is Annotated:
        return alternatives(get_args(annotation)[0])
    if origin in (Union, types.UnionType):
        return [leaf for member in get_args(annotation) for leaf in alternatives(member)]
    return [annotation]


def accepted_types(annotation: Any) -> set[Any]:
    """The classes of the values that fit: `Literal["a"] | list[int]` gives str and list."""
    accepted: set[Any] = set()
    for member in alternatives(annotation):
        origin = get_origin(member) or member
        if origin is Literal:
            accepted.update(type(choice) for choice in get_args(member))
        elif origin in (list, tuple):
            accepted.add(list)
        elif origin is dict or _is_section(member):
            accepted.add(dict)
        elif origin is Any:
            accepted.update((str, int, float, bool, list, dict, types.NoneType))
        else:
            accepted.add(origin)
    return accepted


def choices(annotation: Any) -> list[str]:
    """The fixed words that a type allows."""
    literals = [member for member in alternatives(annotation) if get_origin(member) is Literal]
    return [word for literal in literals for word in get_args(literal) if isinstance(word, str)]


def fields_of(annotation: Any) -> dict[str, FieldInfo]:
    """The fields of a section, or none for any other type."""
    sections = filter(_is_section, alternatives(annotation))
    return {name: field for section in sections for name, field in section.model_fields.items()}


def spellings(name: str, field: FieldInfo) -> list[str]:
    """A field's name, then its aliases."""
    alias = field.validation_alias
    aliases = alias.choices if isinstance(alias, AliasChoices) else [alias]
    return [name, *(other for other in aliases if isinstance(other, str) and other != name)]


def item_type(annotation: Any, container: type) -> Any:
    """The type of a list's items or of a dict's values."""
    for member in alternatives(annotation):
        if accepted_types(member) == {container} and (arguments := get_args(member)):
            if container is dict:
                return arguments[1]
            return Union[tuple(item for item in arguments if item is not ...)]  # noqa: UP007
    return Any


def dotted_fields(annotation: Any, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every field of a section and of the sections in it, by its dotted key."""
    for name, field in fields_of(annotation).items():
        yield prefix + name, field
        yield from dotted_fields(field.annotation, f"{prefix}{name}.")


def _is_section(member: Any) -> bool:
    return get_origin(member) is None and isinstance(member, type) and issubclass(member, BaseModel)
