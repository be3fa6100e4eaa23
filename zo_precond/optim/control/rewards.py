"""α and the step for rows whose losses change in jumps, as rewards and accuracy do.

Such a loss has no curvature to go by. Both rules compare a row's probes only with each other, so
neither depends on a reward's scale, or on how easy one prompt is beside another.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zo_precond.optim.control.probe_size import ProbeSize, Range
from zo_precond.optim.control.step_size import StepSize
from zo_precond.optim.engine.passes import Losses


@dataclass
class RewardProbeSize(ProbeSize):
    """α = SIZE / √(layers · the share of rows whose loss some probe has changed)."""

    changed: float = 1.0
    """That share, as a running mean."""

    # Shorter probes still change a long text, but by chance and not towards any reward.
    SIZE: ClassVar = 2.0
    MEMORY: ClassVar = 4
    LEAST_CHANGED: ClassVar = 1 / 64

    def wants_trace(self) -> bool:
        return False

    def wants_rounding(self) -> bool:
        return False

    def automatic(self, most: float) -> float:
        return self.SIZE / math.sqrt(self._dim * max(self.changed, self.LEAST_CHANGED))

    def start(
        self, query: Callable[[int, float], float], limits: Callable[[], Range], guess: float | None
    ) -> None:
        """There is nothing to measure before the first step."""

    def observe(
        self, losses: Losses, differences: Losses | None, most: float, precision: float
    ) -> None:
        self.discrete = True
        self.backoff **= 0.9
        changed = float((losses[1:] != losses[0]).any(axis=0).mean())
        self.changed += (changed - self.changed) / self.MEMORY


@dataclass
class RewardStepSize(StepSize):
    """Each row moves a share of the way to the reward-weighted mean of its probes.

    So whatever the rewards are, no step moves a row's outputs as far as one probe does.
    """

    largest_range: float = 0.0
    """The most that a step's rows have typically gained from their worst probe to their best."""

    # With the default lr, the share is a half.
    SCALE: ClassVar = 4.0
    # Noise that steps leave in the weights is never taken back, so their squares must sum finitely.
    HALVING_STEPS: ClassVar = 200

    def observe(self, loss: float, lr: float) -> None:
        """One batch's reward says too little to judge the last move by."""

    def coefficients(self, slopes: Losses, lr: float, probe: ProbeSize, most: float) -> Losses:
        # The unperturbed pass is one more probe, of length zero.
        rewards = np.vstack([np.zeros(slopes.shape[1]), -slopes * probe.alpha])
        gains = rewards - rewards.min(axis=0)
        ranges = gains.max(axis=0)
        if not (differs := ranges > 0).any():
            return np.zeros_like(slopes)
        # A lone success among failures counts for more than a lone failure among successes.
        weights = gains / np.where(differs, gains.sum(axis=0), 1) - differs / len(gains)
        # Once rewards are near their most, the small differences left must not be magnified.
        self.largest_range = max(self.largest_range, float(np.median(ranges[differs])))
        weights *= np.minimum(1, ranges / self.largest_range)
        share = self.SCALE / (1 + self._loss.count / self.HALVING_STEPS)
        return -share * probe.alpha * weights[1:]
