"""A search over noise, for losses that change in jumps, as rewards and accuracy do.

Such a loss has no curvature to go by. The rules here compare a row's probes only with each other,
so none depends on a reward's scale, or on how easy one prompt is beside another.
"""

import math
from dataclasses import dataclass

import numpy as np

from zo_precond.optim.engine.passes import Losses

# The steps in which a loss may turn out to change in jumps.
EARLY_STEPS = 3
# Shorter probes still change a long text, but by chance and not towards any reward.
SIZE = 3.0
LEAST_CHANGED = 1 / 64
MEMORY = 4
# Probes are too long once the unperturbed pass earns this many times its even share.
MOST_LEAD = 1.5
# With the default lr, a row moves half of the way to its probes' weighted mean.
SHARE_PER_LR = 4.0
# Noise that steps leave in the weights is never taken back, so their squares must sum finitely.
HALVING_STEPS = 400


@dataclass
class Search:
    steps: int = 0
    changed: float = 1.0
    """The share of rows whose loss some probe has changed, as a running mean."""
    restraint: float = 1.0
    """Below 1 where longer probes only spoil what the model does well."""
    largest_range: float = 0.0
    """The most that a step's rows have typically gained from their worst probe to their best."""
    generates: bool = False

    def alpha(self, layers: int) -> float:
        changed = max(self.changed, LEAST_CHANGED)
        return self.restraint * SIZE / math.sqrt(layers * changed)

    def depth_factors(self, layers: int) -> list[float]:
        """Probes that are long enough to change a label would scramble early layers' features."""
        factors = np.ones(layers) if self.generates else np.arange(1.0, layers + 1) ** 2
        return list(map(float, factors / np.sqrt(np.square(factors).mean())))

    def weights(self, losses: Losses) -> Losses:
        """[probes, rows]: how far each row moves towards each probe, for each unit of `lr`."""
        shares, ranges = _shares_of_gain(losses)
        self.changed += (float((ranges > 0).mean()) - self.changed) / MEMORY
        lead = len(shares) * float(shares[0, ranges > 0].mean()) if ranges.any() else 1.0
        self.restraint = min(1.0, self.restraint * math.sqrt(MOST_LEAD / max(1.0, lead)))
        share, self.steps = SHARE_PER_LR / (1 + self.steps / HALVING_STEPS), self.steps + 1
        if not ranges.any():
            return np.zeros_like(losses[1:])
        # Probes that all fail alike say nothing of where to go. A lone probe has no such peers.
        weights = shares[1:] - (shares[1:] if len(losses) > 2 else shares).mean(axis=0)
        # Once rewards are near their most, the small differences left must not be magnified.
        self.largest_range = max(self.largest_range, float(np.median(ranges[ranges > 0])))
        return share * weights * np.minimum(1, ranges / self.largest_range)


def has_jumps(losses: Losses) -> bool:
    """Whether most probes have left a row's loss exactly as it was."""
    changes = (losses[1:] - losses[0])[:, losses.any(axis=0)]
    return 2 * np.count_nonzero(changes) <= changes.size


def _shares_of_gain(losses: Losses) -> tuple[Losses, Losses]:
    """For each row: each pass's share of what they all gain over the worst, and the best's gain.

    So a lone success among failures counts for more than a lone failure among successes.
    """
    gains = losses.max(axis=0) - losses
    totals = gains.sum(axis=0)
    return gains / np.where(totals > 0, totals, 1), gains.max(axis=0)
