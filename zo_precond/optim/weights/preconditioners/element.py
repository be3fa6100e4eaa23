"""One number a weight, from Algorithms 1 and 2: for small problems."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from zo_precond.estimation import FiniteDifferenceOracle, estimate_diagonal_with_error
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.update import Scale
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.weights.control.loss_statistics import LossStatistics
from zo_precond.optim.weights.preconditioners.base import Budget, Context, Preconditioner
from zo_precond.optim.weights.probe import Direction

LARGEST_AUTOMATIC = 128
LARGEST_ADVISED = 2000

_SAMPLES_PER_ELEMENT = 2
_SAMPLE_RANGE = (16, 2000)
# Rounds begin back to back, and grow apart until they take about a tenth of the passes.
_SPACING_GROWTH = 1.25
_FIRST_SPACING = 0.25
_WIDEST_SPACING = 10.0
_FORGETTING = 1.8
# An estimate this many standard errors from zero counts as half known.
_HALF_KNOWN = 2.0
_WIDEST_RANGE = 1e12


@dataclass
class ElementPreconditioner(Preconditioner):
    """Each round estimates the diagonal of Σ^½HΣ^½, where stiff weights drown the others less.

    Rounds are pooled by their standard errors, and Σ = 1/√(h² + error²). So an estimate that is
    noisy, zero or negative gives a weight a short step, which lengthens as the error shrinks.
    """

    curvatures: list[float] = field(default_factory=list)
    evidence: list[float] = field(default_factory=list)
    """One over the variance of each estimate."""
    refreshes: int = 0
    next_refresh: int = 0

    def __post_init__(self, weights: Sequence[Weight], budget: Budget) -> None:
        super().__post_init__(weights, budget)
        edges = list(accumulate((weight.size for weight in weights), initial=0))
        self._spans = {
            w.index: slice(*ends) for w, ends in zip(weights, pairwise(edges), strict=True)
        }
        self._dim = edges[-1]
        self._num_samples = budget.num_samples or default_samples(self._dim)
        self._round_passes = 2 * self._num_samples * budget.repeats

    def plan(self, loss: LossStatistics) -> int:
        return self._round_passes if loss.count >= self.next_refresh else 0

    def start(self, context: Context) -> float | None:
        self.scales = [1.0] * self._dim
        return None

    def roots(self) -> Sequence[Scale]:
        return [tuple(self.scales[span]) for span in self._spans.values()]

    def traces(self, state: State) -> dict[int, float]:
        spans = self._spans.items() if self.curvatures else ()
        return {index: sum(self.curvatures[span]) for index, span in spans}

    def estimate(self, context: Context) -> float:
        # The second differences of a discrete loss show its levels, and no curvature.
        if not self.plan(context.loss) or context.probe_size.discrete:
            return 1.0
        spacing = _FIRST_SPACING * _SPACING_GROWTH ** min(self.refreshes, 100)
        steps = min(_WIDEST_SPACING, spacing) * self._round_passes / self._budget.step_passes
        self.next_refresh = context.loss.count + math.ceil(steps)
        self.refreshes += 1

        scales = _vector(self.scales)
        diagonal, error = self._estimate(context, scales)
        curvatures, variances = diagonal / scales**2, (error / scales**2) ** 2
        if not (variances > 0).all() or not variances.isfinite().all():
            return 1.0  # The loss is flat or linear here, and there is nothing to learn.
        if self.curvatures:
            known = _vector(self.curvatures)
            # An old estimate fades, and at once where the new one contradicts it.
            surprise = (curvatures - known) ** 2 - 9 * variances
            doubt = torch.maximum(_FORGETTING / _vector(self.evidence), surprise)
            gain = doubt / (doubt + variances)
            curvatures, variances = known + gain * (curvatures - known), gain * variances
        bound = (curvatures**2 + variances).sqrt()
        new = bound.clamp(min=bound.max() / _WIDEST_RANGE).rsqrt()
        new /= new.square().mean().sqrt()
        change = float((new**2 * bound).sum() / (scales**2 * bound).sum())
        self.curvatures, self.evidence = curvatures.tolist(), (1 / variances).tolist()
        self.scales = new.tolist()
        return change

    def _estimate(self, context: Context, scales: Tensor) -> tuple[Tensor, Tensor]:
        """The estimator's error grows with what it measures, so it gets only what is not known."""
        probing, known = context.probing, self._known_curvatures() * scales**2

        def losses(points: Tensor) -> Tensor:
            numbers = [
                probing.at(self._direction(point * scales), 1.0) if point.any() else probing.at()
                for point in points
            ]
            return torch.from_numpy(probing.losses(numbers)[:, 0]) - points**2 @ known / 2

        origin = torch.zeros_like(scales)
        alpha = max(context.probe_size.alpha, max(probing.floors) / float(scales.max()))
        oracle = FiniteDifferenceOracle(losses, origin, alpha, batched=True, warn_rounding=False)
        estimate = estimate_diagonal_with_error(
            oracle,
            self._dim,
            self._num_samples,
            repeats=self._budget.repeats,
            seed=context.key(0) >> 1,
        )
        return known + estimate.diagonal, estimate.standard_error

    def _direction(self, shift: Tensor) -> Direction:
        return Direction(None, {index: shift[span] for index, span in self._spans.items()})

    def _known_curvatures(self) -> Tensor:
        """The estimates so far, shrunk towards zero where they are mostly noise."""
        curvatures = _vector(self.curvatures or [0.0])
        sureness = curvatures**2 * _vector(self.evidence or [0.0])
        return curvatures * sureness / (sureness + _HALF_KNOWN**2)


def default_samples(dim: int) -> int:
    return max(_SAMPLE_RANGE[0], min(_SAMPLE_RANGE[1], _SAMPLES_PER_ELEMENT * dim))


def cost_warning(dim: int) -> str:
    return (
        f'preconditioner="element" on {dim:,} weights will be slow: each weight\'s estimate has an '
        f"error of about ‖H‖/√N, so it takes some {40 * dim:,} forward passes to become useful, "
        f'and about {200 * dim / 1e6:,.1f} MB beside the model. preconditioner="tensor" measures '
        "one number a tensor in about a hundred passes, and needs no memory."
    )


def _vector(values: Sequence[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
