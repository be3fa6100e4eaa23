"""Pieces of a Go template. A piece is a list of single characters and of whole actions."""

import json
from itertools import groupby
from typing import Any

from zo_precond.finetune.text.chat_template import shared_length

Piece = list[str]


def written(piece: Piece) -> str:
    runs = groupby(piece, lambda part: len(part) > 1)
    return "".join("".join(run) if acts else quoted("".join(run)) for acts, run in runs)


def quoted(text: str) -> str:
    """A Go string, which can end neither its action nor the Modelfile's quotation.

    It spells no dollar sign, so that a search for a variable cannot find users' text.
    """
    escaped = (c if c.isprintable() and c not in '"\\$' else _escaped(c) for c in text)
    return f'{{{{ "{"".join(escaped)}" }}}}' if text else ""


def either(condition: str, yes: Piece | None, no: Piece | None) -> Piece | None:
    """What the two share stays outside the branch. One that is None gives way to the other."""
    if yes is None or no is None or yes == no:
        return no if yes is None else yes
    start = shared_length(yes, no)
    end = shared_length(yes[start:][::-1], no[start:][::-1])
    first, second = (written(piece[start : len(piece) - end]) for piece in (yes, no))
    branch = f"{{{{ if {condition} }}}}{first}{'{{ else }}' * bool(second)}{second}{{{{ end }}}}"
    return [*yes[:start], branch, *yes[len(yes) - end :]]


def spellings(value: Any, expression: str) -> dict[str, str]:
    """Each text that a Jinja template may make of `value`, with the action that makes the same."""
    # Ollama has no empty map, but only a missing one.
    dumped = f"(json {expression})"
    if isinstance(value, dict):
        dumped = f"(or (and {expression} {dumped}) `{{}}`)"

    def spaced(quote: str, line: str = "") -> str:
        return f'{{{{ template "spaced" print `{quote}` {json.dumps(line)} {dumped} }}}}'

    found = {json.dumps(value): spaced('"'), repr(value): spaced("'")}
    if not isinstance(value, str):
        lines = ("\n" + "    " * depth for depth in range(5))
        return found | {json.dumps(value, indent=4).replace("\n", n): spaced('"', n) for n in lines}
    trimmed = f'{{{{ template "trimmed" {expression} }}}}'
    found |= dict.fromkeys((value.strip(), value.lstrip(), value.rstrip()), trimmed)
    return found | {value: f"{{{{ {expression} }}}}"}


def _escaped(character: str) -> str:
    return {"\n": "\\n", '"': "\\x22"}.get(character, f"\\U{ord(character):08x}")
