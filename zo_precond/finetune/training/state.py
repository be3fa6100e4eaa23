"""How far a run has come. A checkpoint stores this as it stands."""

import math
from dataclasses import dataclass, field
from typing import Any

from zo_precond.finetune.outputs.figures import has_collapsed, is_better
from zo_precond.settings.errors import UserError, suggest


@dataclass
class RunState:
    step: int = 0
    initial: dict[str, float] = field(default_factory=dict)
    latest: dict[str, float] = field(default_factory=dict)
    latest_step: int | None = None
    best: dict[str, float] = field(default_factory=dict)
    best_step: int | None = None
    evaluations_since_best: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    peak_memory_bytes: int = 0
    training_seconds: float = 0.0
    """What `train.max_minutes` limits. It is the same on every process."""
    tokens: int | None = 0
    """Those that all processes put through the model in steps; None if not counted from step 0."""
    initial_samples: list[dict[str, Any]] = field(default_factory=list)
    reward_digest: str | None = None
    """Of the rewards that gave the figures."""
    sampling: dict[str, Any] = field(default_factory=dict)
    """The sampler's `Memory`."""
    collapsed_step: int | None = None
    """The step that would be the best, had its replies not collapsed."""
    collapsed: dict[str, float] = field(default_factory=dict)
    """Its figures."""

    def add_evaluation(self, figures: dict[str, float], metric: str, is_held: bool = False) -> None:
        """Take in the current step's validation figures. If `is_held`, no collapse is the best."""
        if metric not in figures:
            raise UserError(
                f"train.metric: this task has no figure {metric!r}. {suggest(metric, figures)}"
            )
        self.latest, self.latest_step = figures, self.step
        if self.step == 0:
            self.initial = figures

        def beats(other: dict[str, float]) -> bool:
            rival = other.get(metric, math.nan)
            return math.isnan(rival) or is_better(metric, figures[metric], rival)

        is_collapsed = is_held and has_collapsed(figures, self.initial)
        if beats(self.best) and beats(self.collapsed):
            self.collapsed = figures if is_collapsed else {}
            self.collapsed_step = self.step if is_collapsed else None
        if beats(self.best) and not is_collapsed:
            self.best, self.best_step, self.evaluations_since_best = figures, self.step, 0
        else:
            self.evaluations_since_best += 1
