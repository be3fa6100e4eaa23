"""Give the cells of every format one form: text, or lists and dicts of JSON's values."""

import datetime
import json
import math
import unicodedata
from typing import Any

from zo_precond.finetune.data.formats.json_stream import Number
from zo_precond.finetune.data.request import Request, Rows
from zo_precond.settings.errors import UserError, shorten

MAX_NESTING = 20


def as_text(value: Any) -> str | None:
    """A scalar as a person would type it. NaN is how a number goes missing."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return value.decode() if isinstance(value, bytes) else str(value)


def nested(cell: Any) -> Any:
    """A spreadsheet holds a list or a mapping as JSON text."""
    if isinstance(cell, str) and cell.lstrip().startswith(("[", "{")):
        try:
            return json.loads(cell)
        except (ValueError, RecursionError):
            pass
    return cell


def scalars_as_text(cell: Any) -> Any:
    """`cell` with text in place of the numbers and truth values inside it."""
    if isinstance(cell, dict):
        return {key: scalars_as_text(value) for key, value in cell.items()}
    return [scalars_as_text(item) for item in cell] if isinstance(cell, list) else as_text(cell)


def as_json(cell: Any) -> Any:
    """`cell` with its own types where JSON has them, and otherwise as text."""
    if isinstance(cell, dict):
        return {str(key): as_json(value) for key, value in cell.items()}
    if isinstance(cell, list | tuple):
        return list(map(as_json, cell))
    if isinstance(cell, Number):
        return cell.parsed()
    if isinstance(cell, int | float) and abs(cell) < math.inf:
        return cell
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else as_text(cell)


def whole_row(request: Request, place: int) -> dict[str, Any]:
    """Every cell of the latest row, as JSON's values."""
    try:
        return as_json(request.record)
    except RecursionError:
        raise request.error(place, "the row is nested too deeply.") from None


def clean_rows(rows: Rows, request: Request) -> Rows:
    """`rows` with their cells in one form, their length checked, and gaps dealt with."""
    limit, policy = request.options.max_row_length, request.options.incomplete_rows
    required = len(request.required)
    total, empty = 0, [0] * required
    for place, values in rows:
        total += 1
        length, gap = 0, None
        for i, value in enumerate(values):
            if type(value) is not str or not value.isascii():
                value = values[i] = _clean_cell(value, request, place, i)
            length += len(value) if type(value) is str else len(str(value or ""))
            if i < required and (value is None or (type(value) is str and not value.strip())):
                values[i], gap = "", gap or request.required[i]
                empty[i] += 1
        if length > limit:
            raise request.too_long(place)
        if gap is not None and policy == "error":
            raise _incomplete(request, place, gap)
        if gap is not None and policy == "skip":
            request.skip(f"row(s) with no {gap!r}", place)
        else:
            yield place, values
    for column, count in zip(request.required, empty, strict=True):
        if count and count == total:
            raise request.missing(None, f"no row has a value for {column!r}. Check the name.")
        if count and policy == "keep":
            request.notes.append(f"{column!r} is empty in {count:,} of {total:,} rows")


def _incomplete(request: Request, place: int, column: str) -> UserError:
    row = f' in "{shorten(" | ".join(request.cells).strip())}"' if request.cells else ""
    return request.error(
        place,
        f"the column {column!r} has no value{row}. Fill it in, delete the row if it is a total "
        "or a note, or set data.incomplete_rows to skip (leave such rows out) or keep (use "
        f"empty text). {request.empty_hint}".rstrip(),
    )


def _clean_cell(value: Any, request: Request, place: int, column: int, depth: int = 0) -> Any:
    if type(value) is str and value.isascii():
        return value
    if depth > MAX_NESTING:
        raise request.error(place, f"the row is nested deeper than the limit of {MAX_NESTING}.")
    if isinstance(value, dict):
        return {str(k): _clean_cell(v, request, place, column, depth + 1) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_clean_cell(item, request, place, column, depth + 1) for item in value]
    if isinstance(value, Number):
        value = value.parsed() if depth else str(value)
    if depth and isinstance(value, int | float) and abs(value) < math.inf:
        return value
    try:
        text = value if isinstance(value, str) else as_text(value)
        if text is None or text.isascii():
            return text
        text.encode()  # fails on half of a surrogate pair, which JSON's escapes can spell
    except UnicodeError:
        raise request.error(
            place,
            f"the column {request.columns[column]!r} holds something that is not text, such as "
            "half of an emoji. Remove it.",
        ) from None
    return unicodedata.normalize("NFC", text)
