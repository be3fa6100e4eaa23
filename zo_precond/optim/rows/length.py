"""How far to move: the least of three lengths, each of which is measured now and then.

1. Twice Newton's g/c, for the slope g and the curvature c that Proposition 1 gives along the move.
2. Twice the length whose slope promises the whole loss.
3. The length at which the move of the even rows harms the odd ones. Newton's step on a batch cannot
   see what it spoils elsewhere.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from zo_precond.estimation.finite_difference import second_difference
from zo_precond.optim.engine.passes import Losses

# The `lr` that takes the whole of that length at first.
WHOLE_LR = 0.12
SHARE = 2.0
# In its place, where the harm cannot be measured. Also for a loss that may be a square, which at
# twice Newton's length would be back where it began, and for probes by value, whose move is noisy.
CAUTIOUS_SHARE = 1.0
# The mean rise of other rows' losses that is borne: in nats, or as a share of the largest loss.
HARM = 0.07
SMOOTHING = 0.6
FIRST_TRIES = 3
# The length has halved after this many steps.
HALVING = 20


class Trials(Protocol):
    """One batch's losses, with the move tried out."""

    clean: Losses

    def either_side(self, length: float) -> tuple[Losses, Losses]:
        """The losses after the move, and after its opposite."""

    def rises_elsewhere(self, length: float) -> Losses | None:
        """What the even rows' move adds to the odd rows' losses, if there are both."""


@dataclass
class Length:
    newton: float = 0.0
    truth: float = 0.0
    """The measured slope, as a share of what the estimate of D expects."""
    harmless: float = 0.0
    largest_loss: float = 0.0
    steps: int = 0
    backoff: float = 1.0
    """Below 1 after a probe or a trial that gave no finite loss."""

    @property
    def passes(self) -> int:
        """What the next step's measurements take. They are in steps 0, 1, 2, 4, 8, 16, 32, 48…"""
        if not self.newton:
            return 2 * FIRST_TRIES + 1
        return 3 * (self.steps in (1, 2, 4, 8) or self.steps % 16 == 0)

    def measure(self, trials: Trials, expected: float, in_nats: bool) -> None:
        """`expected` is the fall of the mean loss that the estimate expects of a unit's length."""
        self.largest_loss = max(self.largest_loss, float(np.abs(trials.clean).mean()))
        loss, is_first = self._size(trials.clean), not self.newton
        self.newton = self.newton or loss / expected
        for _ in range(FIRST_TRIES if is_first else 1):
            # At Newton's own distance, which the rounding of half precision does not swamp.
            distance = self.backoff * self.newton
            ahead, behind = trials.either_side(distance)
            fall = float((behind - ahead).mean()) / 2
            # Signed second differences may cancel. Where the loss is straight, it ends at zero.
            second = float(np.abs(second_difference(ahead, behind, trials.clean)).mean())
            found = distance * _within(fall, max(second, fall**2 / loss), 0.1, 10)
            memory = 0.0 if is_first else SMOOTHING
            self.newton = _smoothed(self.newton, found, memory) if fall > 0 else distance / 2
            self.truth = _smoothed(self.truth, abs(fall) / distance / expected, memory)

        longest = SHARE * min(self.newton, loss / expected / (self.truth or 1.0))
        distance = self.backoff * min(longest, self.harmless or longest / 2)
        if (rises := trials.rises_elsewhere(distance)) is not None:
            borne = HARM * (1.0 if in_nats else self.largest_loss or 1.0)
            found = distance * _within(borne, rises.clip(0).mean(), 0.1, 4)
            self.harmless = _smoothed(self.harmless, found, SMOOTHING)

    def of(self, clean: Losses, expected: Tensor, is_cautious: bool) -> Tensor:
        """The whole length for a batch. `expected` stays on its device."""
        self.steps += 1
        share = CAUTIOUS_SHARE if is_cautious or not self.harmless else SHARE
        most = min(share * self.newton, self.harmless or math.inf)
        return (share * self._size(clean) / (self.truth * expected)).clamp(max=most)

    def _size(self, clean: Losses) -> float:
        """A loss may cross zero, and can then still fall."""
        return max(float(np.abs(clean).mean()), 0.01 * self.largest_loss) or 1.0


def share_of_length(lr: float, step: int) -> float:
    """It needs no horizon, and is never more than the whole."""
    return min(1.0, lr / WHOLE_LR / (1 + step / HALVING))


def _within(top: float, bottom: float, least: float, most: float) -> float:
    return max(least, min(most, float(top / bottom))) if bottom else most


def _smoothed(before: float, found: float, memory: float) -> float:
    return before**memory * found ** (1 - memory) if before and found else found or before
