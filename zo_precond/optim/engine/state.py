"""All that an optimizer remembers between steps."""

from dataclasses import dataclass, field, fields
from typing import Any

from zo_precond.noise import STREAM_VERSION
from zo_precond.optim.engine.migration import from_version_1

STATE_VERSION = 2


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
        return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})

    def recall(self, name: str) -> dict[str, Any]:
        return self.parts.get(name, {})

    def remember(self, **parts: Any) -> None:
        """Keep the fields of each dataclass in `parts`."""
        values = {
            name: {f.name: getattr(part, f.name) for f in fields(part)}
            for name, part in parts.items()
        }
        self.parts = self.parts | values
