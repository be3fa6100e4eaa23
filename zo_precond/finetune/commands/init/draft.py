"""A config in the making: its values, and the comments that explain them."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

from zo_precond.settings.errors import shorten
from zo_precond.settings.loader import dump_yaml
from zo_precond.settings.overrides import get_value, set_value

_ORDER = ("version", "model", "data", "task", "optimizer", "train", "output_dir")


@dataclass
class Draft:
    values: dict[str, Any] = field(default_factory=dict)
    comments: dict[str, tuple[Any, str]] = field(default_factory=dict)
    """By dotted key: a value, and a comment that holds as long as the value does."""

    def set(self, dotted: str, value: Any, comment: str = "") -> None:
        set_value(self.values, tuple(dotted.split(".")), value)
        if comment:
            self.comments[dotted] = (value, comment)

    def get(self, dotted: str) -> Any:
        return get_value(self.values, dotted.split("."))

    def to_yaml(self, heading: str) -> str:
        text = _comment(heading)
        for name in sorted(self.values, key=_ORDER.index):
            if isinstance(section := self.values[name], dict):
                entries = "".join(self._entry(f"{name}.{key}") for key in section)
                text += f"{name}:\n" + textwrap.indent(entries, "  ")
            else:
                text += self._entry(name)
        return text

    def _entry(self, dotted: str) -> str:
        value = self.get(dotted)
        explained, comment = self.comments.get(dotted, (None, ""))
        entry = dump_yaml({dotted.rpartition(".")[2]: value})
        return (_comment(comment) if explained == value else "") + entry


def _comment(text: str) -> str:
    return "".join(f"# {line}\n" for line in textwrap.wrap(shorten(text, 1000), 94))
