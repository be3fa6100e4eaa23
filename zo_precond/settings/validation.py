"""Turn pydantic's findings into one message in the config's own terms."""

from typing import Any, TypeVar

from pydantic import ValidationError

from zo_precond.settings import schema
from zo_precond.settings.base import Section
from zo_precond.settings.errors import UserError, closest, shorten

SectionT = TypeVar("SectionT", bound=Section)


def validate(section: type[SectionT], document: dict[str, Any]) -> SectionT:
    try:
        return section.model_validate(document)
    except ValidationError as error:
        # A union fails once for each of its members: these are one problem to the user.
        by_key: dict[str, list[Any]] = {}
        for finding in error.errors():
            by_key.setdefault(_key(finding, document), []).append(finding)
        fields = dict(schema.dotted_fields(section))
        problems = [_describe(key, found, fields.get(key)) for key, found in by_key.items()]
        raise UserError("\n".join(problems[:10])) from None


def _key(finding: Any, document: Any) -> str:
    """The finding's dotted key, without the names of union members that pydantic puts in."""
    keys = []
    for part in finding["loc"]:
        in_list = isinstance(document, list) and isinstance(part, int) and part < len(document)
        if in_list or (isinstance(document, dict) and part in document):
            keys.append(part)
            document = document[part]
    if finding["type"] == "missing":
        keys.append(finding["loc"][-1])
    return ".".join(map(str, keys))


def _describe(key: str, findings: list[Any], field: Any) -> str:
    first = findings[0]
    about = f" ({field.description.rstrip('.')}.)" if field and field.description else ""
    if first["type"] == "missing":
        return f"{key} is missing.{about}"
    for finding in findings:
        if finding["type"] in ("value_error", "assertion_error"):
            message = str(finding["ctx"]["error"])
            return message if not key or message.startswith(key) else f"{key}: {message}"
    value = first["input"]
    if first["type"] == "model_type" and field:
        example = next(iter(schema.fields_of(field.annotation)))
        return f"{key} is a section, not one value. Set its keys, such as {key}.{example}."
    demands = dict.fromkeys(f["msg"].removeprefix("Input should be ") for f in findings)
    wanted = " or ".join(demand.partition(", unable")[0] for demand in demands)
    verb = "it should be " if first["msg"].startswith("Input should be ") else ""
    shown = "empty" if value is None else shorten(repr(value))
    return (
        f"{key} is {shown}, but {verb}{wanted[0].lower()}{wanted[1:]}.{_fix(value, field) or about}"
    )


def _fix(value: Any, field: Any) -> str:
    if field is None:
        return ""
    if isinstance(value, dict) and str in schema.accepted_types(field.annotation):
        return " Put text that starts with '{' in quotes."
    match = closest(value, schema.choices(field.annotation)) if isinstance(value, str) else None
    return f" Did you mean {match!r}?" if match else ""
