"""Text with `{column}` slots. A slot is a name and nothing else: nothing is evaluated."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

MASK = "mask"

_BRACES = re.compile(r"\{\{|\}\}|\{([^{}]*)\}|[{}]")


def cell_text(cell: Any) -> str:
    """A cell as the model reads it. A list or an object is JSON."""
    if cell is None or isinstance(cell, str):
        return cell or ""
    return json.dumps(cell, ensure_ascii=False)


@dataclass(frozen=True)
class Template:
    """Literal text around slots: `literals[0]`, `slots[0]`, `literals[1]`, and so on."""

    literals: tuple[str, ...]
    slots: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Template":
        literals, slots, end = [""], [], 0
        for match in _BRACES.finditer(text):
            literals[-1] += text[end : match.start()]
            end = match.end()
            if match[0] in ("{{", "}}"):
                literals[-1] += match[0][0]
            elif name := (match[1] or "").strip():
                slots.append(name)
                literals.append("")
            else:
                raise ValueError(
                    f"the {match[0]!r} at character {match.start() + 1} names no column. "
                    "Write {column} for a column's text, and {{ or }} for a brace"
                )
        literals[-1] += text[end:]
        return cls(tuple(literals), tuple(slots))

    @property
    def columns(self) -> list[str]:
        return [slot for slot in self.slots if slot != MASK]

    def values(self, row: Mapping[str, Any]) -> list[str]:
        """The row's text for each slot."""
        return [cell_text(row[slot]) for slot in self.slots]

    def fill(self, values: Sequence[str]) -> str:
        pairs = zip(values, self.literals[1:], strict=True)
        return self.literals[0] + "".join(value + literal for value, literal in pairs)

    def render(self, row: Mapping[str, Any]) -> str:
        return self.fill(self.values(row))

    def split_at_mask(self) -> tuple["Template", "Template | None"]:
        """What stands before `{mask}`, and what stands after it if there is one."""
        if MASK not in self.slots:
            return self, None
        at = self.slots.index(MASK)
        return (
            Template(self.literals[: at + 1], self.slots[:at]),
            Template(self.literals[at + 1 :], self.slots[at + 1 :]),
        )

    def without_final_spaces(self) -> tuple["Template", bool]:
        """This template less the spaces at its end, and whether it had any."""
        last = self.literals[-1].rstrip(" ")
        return Template((*self.literals[:-1], last), self.slots), last != self.literals[-1]

    def ending_in_space(self) -> "Template":
        """This template with a space at its end, unless it ends in white space."""
        return self if self.literals[-1][-1:].isspace() else self.join(" ", Template.parse(""))

    def join(self, literal: str, other: "Template") -> "Template":
        seam = self.literals[-1] + literal + other.literals[0]
        return Template((*self.literals[:-1], seam, *other.literals[1:]), self.slots + other.slots)
