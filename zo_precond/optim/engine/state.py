"""All that an optimizer remembers.

Plain numbers only: `load_state_dict` would cast tensors to the parameters' dtype.
"""

from dataclasses import dataclass, field, fields
from typing import Any

from zo_precond.noise import STREAM_VERSION

STATE_VERSION = 1


@dataclass
class State:
    """Lists are replaced, never changed in place, so a step can work on a shallow copy."""

    version: int = STATE_VERSION
    stream_version: int = STREAM_VERSION
    step: int = 0
    forward_passes: int = 0
    curvature_passes: int = 0
    skipped_in_a_row: int = 0
    flat_in_a_row: int = 0

    # The trained parameters: their indices, their typical sizes, and those probed in place.
    trained: list[int] = field(default_factory=list)
    magnitudes: list[float] = field(default_factory=list)
    written: list[int] | None = None

    # Σ^½, for each trained tensor or element, and the steps taken since it was first measured.
    scales: list[float] = field(default_factory=list)
    age: int = 0
    # Each trained tensor's priority and block. For each block or element, the estimate of its
    # curvature and how much that rests on; for each block, its samples and its last probe's size.
    priorities: list[float] = field(default_factory=list)
    blocks: list[int] = field(default_factory=list)
    curvatures: list[float] = field(default_factory=list)
    evidence: list[float] = field(default_factory=list)
    samples: list[int] = field(default_factory=list)
    probe_sizes: list[float] = field(default_factory=list)
    refreshes: int = 0
    next_refresh: int = 0

    # The step-size rule.
    trace: float = 0.0
    trace_samples: int = 0
    alpha: float = 0.0
    rounding: float = 0.0
    stepped: bool = False
    caution: float = 1.0
    loss_scale: float = 0.0
    largest_loss_scale: float = 0.0
    travel: float = 0.0
    promise: float = 0.0
    trust: float = 0.0
    brake: float = 1.0
    last_loss: float = 0.0
    smooth_loss: float = 0.0
    best_loss: float = 0.0
    lowest_loss: float | None = None
    loss_noise: float = 0.0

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
        return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})
