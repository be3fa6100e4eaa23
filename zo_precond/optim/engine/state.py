"""All that an optimizer remembers between steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor

from zo_precond.noise import STREAM_VERSION
from zo_precond.optim.engine.migration import from_earlier_rows, from_version_1

STATE_VERSION = 4


@dataclass
class State:
    """Values are replaced, never changed in place, so a step can work on a shallow copy."""

    version: int = STATE_VERSION
    stream_version: int = STREAM_VERSION
    step: int = 0
    forward_passes: int = 0
    curvature_passes: int = 0
    skipped_in_a_row: int = 0
    flat_in_a_row: int = 0
    trained: list[int] = field(default_factory=list)
    """The indices of the parameters that are not frozen."""
    shapes: list[list[int]] = field(default_factory=list)
    loss_unit: float = 0.0
    """What losses are divided by, once the first has been seen."""
    parts: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What the probing, the preconditioner and each controller remember, under its own name."""

    @classmethod
    def read(cls, stored: Any) -> "State":
        """The state in a `state_dict`'s entry, or an error that says why it is not one."""
        if not isinstance(stored, dict) or "stream_version" not in stored:
            raise ValueError("This state_dict was not saved by a zo-precond optimizer.")
        if stored["version"] > STATE_VERSION or stored["stream_version"] > STREAM_VERSION:
            raise ValueError(
                f"This optimizer state has format {stored['version']} and noise stream "
                f"{stored['stream_version']}, from a later release. Upgrade zo-precond to load it."
            )
        if stored["version"] == 1:
            stored = from_version_1(stored)
        if stored["version"] in (2, 3):
            stored = from_earlier_rows(stored)
        return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})

    def check_fits(self, parameters: Sequence[Tensor]) -> None:
        """Refuse the state of another model."""
        found = [list(parameters[i].shape) for i in self.trained if i < len(parameters)]
        # A state of format 1 has no shapes, but it may have a number for each weight.
        counts = (0, len(self.trained), sum(map(math.prod, found)))
        if len(found) < len(self.trained) or (
            not self.shapes and len(self.recall("preconditioner").get("scales", ())) not in counts
        ):
            raise ValueError("This state_dict is of a model with another number of weights.")
        for index, was, now in zip(self.trained, self.shapes, found, strict=False):
            if was != now:
                raise ValueError(
                    f"This state_dict is of another model: parameter {index} had the shape "
                    f"{tuple(was)}, and here it has {tuple(now)}."
                )

    def recall(self, name: str) -> dict[str, Any]:
        return self.parts.get(name, {})

    def remember(self, **parts: Any) -> None:
        """Keep the fields of each dataclass in `parts`."""
        values = {
            name: {f.name: getattr(part, f.name) for f in fields(part)}
            for name, part in parts.items()
        }
        self.parts = self.parts | values
