"""Take JSON values from a text one at a time, holding little more than one in memory."""

import json
import math
import re
from collections import Counter
from typing import IO, Any

from zo_precond.finetune.data.request import Request
from zo_precond.settings.errors import UserError, shorten

_CHUNK = 1 << 16
_GAP = re.compile(r"[\s,\ufeff]*")


class _RepeatedKeyError(Exception):
    pass


class Number(str):
    """A number as the file spells it. Alone in a cell it stays so; nested, it is a number."""

    def parsed(self) -> int | float | str:
        return json.loads(self) if math.isfinite(float(self)) else str(self)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise _RepeatedKeyError(Counter(key for key, _ in pairs).most_common(1)[0][0])
    return mapping


# Numbers stay as they were written. NaN is how pandas writes a missing value.
DECODER = json.JSONDecoder(
    parse_int=Number,
    parse_float=Number,
    parse_constant=lambda word: None if word == "NaN" else word,
    object_pairs_hook=_unique,
)


class JsonStream:
    def __init__(self, file: IO[str], request: Request) -> None:
        self.file, self.request = file, request
        self.buffer, self.position, self.line = file.read(_CHUNK), 0, 1

    def peek(self) -> str:
        """The next character after spaces and commas, or "" at the end."""
        while True:
            gap = _GAP.match(self.buffer, self.position)
            assert gap is not None
            self.advance_to(gap.end())
            if self.position < len(self.buffer):
                return self.buffer[self.position]
            if not self._read_more():
                return ""

    def advance_to(self, position: int) -> None:
        self.line += self.buffer.count("\n", self.position, position)
        self.position = position

    def value(self) -> Any:
        # Escapes spell a character in up to twelve. The true length is checked later.
        limit = 12 * self.request.options.max_row_length
        while True:
            try:
                value, end = DECODER.raw_decode(self.buffer, self.position)
            except json.JSONDecodeError as error:
                cut_off = error.msg.startswith("Unterminated") or error.pos > len(self.buffer) - 12
                if cut_off and len(self.buffer) - self.position > limit:
                    raise self.request.too_long(self.line) from None
                if cut_off and self._read_more():
                    continue
                raise self._invalid(error) from None
            except RecursionError:
                raise self.request.error(self.line, "the row is nested too deeply.") from None
            except _RepeatedKeyError as key:
                problem = f"the key {shorten(str(key))!r} appears twice in one object. Keep one."
                raise self.request.error(self.line, problem) from None
            if end - self.position > limit:
                raise self.request.too_long(self.line)
            self.advance_to(end)
            return value

    def _read_more(self) -> bool:
        more = self.file.read(max(_CHUNK, len(self.buffer) - self.position))
        if more:
            self.buffer, self.position = self.buffer[self.position :] + more, 0
        return bool(more)

    def _invalid(self, error: json.JSONDecodeError) -> UserError:
        # The parser stops after the fault, which may be on the line before.
        before = self.buffer[self.position : error.pos].rstrip()
        near = before.rpartition("\n")[2][-30:] + self.buffer[error.pos :][:30].partition("\n")[0]
        return self.request.error(
            self.line + before.count("\n"),
            f"this is not valid JSON near `{shorten(near.strip())}`: "
            f"{error.msg.removesuffix(' at').removesuffix(' starting').lower()}. JSON has double "
            "quotes, and no comments, code fences or comma before a closing brace.",
        )
