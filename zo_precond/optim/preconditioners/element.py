"""One number a weight, from Algorithms 1 and 2: for small problems."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from zo_precond.estimation import FiniteDifferenceOracle, estimate_diagonal_with_error
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.update import Scale
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.preconditioners.base import Context, Preconditioner
from zo_precond.optim.probing.weights.probe import Direction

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


class ElementPreconditioner(Preconditioner):
    """Each round estimates the diagonal of Σ^½HΣ^½, where stiff weights drown the others less.

    Rounds are pooled by their standard errors, and Σ = 1/√(h² + error²). So an estimate that is
    noisy, zero or negative leaves a weight cautious, and frees it as the error shrinks.
    """

    def __init__(
        self, weights: Sequence[Weight], num_samples: int | None, repeats: int, step_passes: int
    ) -> None:
        self._weights = weights
        self._edges = [0]
        for weight in weights:
            self._edges.append(self._edges[-1] + weight.size)
        self._dim = self._edges[-1]
        self._num_samples = num_samples or default_samples(self._dim)
        self._repeats = repeats
        self._step_passes = step_passes

    def start(self, context: Context) -> None:
        context.state.scales = [1.0] * self._dim

    def plan(self, state: State) -> int:
        return self._round_passes if state.age >= state.next_refresh else 0

    def scales(self, state: State) -> Sequence[Scale]:
        return [tuple(state.scales[start:end]) for start, end in pairwise(self._edges)]

    @property
    def _round_passes(self) -> int:
        return 2 * self._num_samples * self._repeats

    def refresh(self, context: Context) -> None:
        state = context.state
        if state.age < state.next_refresh:
            return
        spacing = _FIRST_SPACING * _SPACING_GROWTH ** min(state.refreshes, 100)
        steps = min(_WIDEST_SPACING, spacing) * self._round_passes / self._step_passes
        state.next_refresh = state.age + math.ceil(steps)
        state.refreshes += 1

        scales = _vector(state.scales)
        diagonal, error = self._estimate(context, scales)
        curvatures, variances = diagonal / scales**2, (error / scales**2) ** 2
        if not (variances > 0).all() or not variances.isfinite().all():
            return  # The loss is flat or linear here, and there is nothing to learn.
        if state.curvatures:
            known = _vector(state.curvatures)
            # An old estimate fades, and at once where the new one contradicts it.
            surprise = (curvatures - known) ** 2 - 9 * variances
            doubt = torch.maximum(_FORGETTING / _vector(state.evidence), surprise)
            gain = doubt / (doubt + variances)
            curvatures, variances = known + gain * (curvatures - known), gain * variances
        bound = (curvatures**2 + variances).sqrt()
        new = bound.clamp(min=bound.max() / _WIDEST_RANGE).rsqrt()
        new /= new.square().mean().sqrt()
        state.trace *= float((new**2 * bound).sum() / (scales**2 * bound).sum())
        state.curvatures, state.evidence = curvatures.tolist(), (1 / variances).tolist()
        state.scales = new.tolist()

    def _estimate(self, context: Context, scales: Tensor) -> tuple[Tensor, Tensor]:
        """The estimator's error grows with what it measures, so it gets only what is not known."""
        passes, known = context.passes, _known_curvatures(context.state) * scales**2

        def losses(points: Tensor) -> Tensor:
            tickets = [
                passes.at(self._direction(point * scales), 1.0) if point.any() else passes.at()
                for point in points
            ]
            return _vector(passes.losses(tickets)) - points**2 @ known / 2

        origin = torch.zeros_like(scales)
        alpha = max(context.state.alpha, max(context.floors) / float(scales.max()))
        oracle = FiniteDifferenceOracle(losses, origin, alpha, batched=True, warn_rounding=False)
        estimate = estimate_diagonal_with_error(
            oracle, self._dim, self._num_samples, repeats=self._repeats, seed=context.key(0) >> 1
        )
        return known + estimate.diagonal, estimate.standard_error

    def _direction(self, shift: Tensor) -> Direction:
        spans = zip(self._weights, pairwise(self._edges), strict=True)
        return Direction(None, {weight.index: shift[start:end] for weight, (start, end) in spans})


def _known_curvatures(state: State) -> Tensor:
    """The estimates so far, shrunk towards zero where they are mostly noise."""
    curvatures = _vector(state.curvatures or [0.0])
    sureness = curvatures**2 * _vector(state.evidence or [0.0])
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
