"""Recognising a loss that takes few values, such as accuracy, by ties among its probes."""

import math
from collections.abc import Sequence
from itertools import pairwise


def level_spacing(losses: Sequence[float]) -> tuple[bool, float | None, float]:
    """Whether any losses tie, the gap between their levels, and the probes' mean change."""
    loss, *probes = losses
    levels = sorted(set(losses))
    tied = len(levels) <= len(probes)
    if len(levels) == 1:
        return tied, 0.0, 0.0
    step = min(high - low for low, high in pairwise(levels))
    change = math.fsum(abs(probe - loss) for probe in probes) / len(probes)
    return tied, None if len(levels) >= len(probes) or change > 2 * step else step, change
