"""The preconditioned optimizer."""

import math
import statistics
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from typing import Any, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from zo_precond.checks import check_choice, check_count, check_positive
from zo_precond.optim import pace
from zo_precond.optim.engine.exchange import Split
from zo_precond.optim.engine.shards import is_sharded
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.step import Move, ZerothOrderOptimizer
from zo_precond.optim.engine.update import Purpose, Scale
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.preconditioners.base import Context, Preconditioner, second_differences
from zo_precond.optim.preconditioners.element import (
    LARGEST_ADVISED,
    LARGEST_AUTOMATIC,
    ElementPreconditioner,
    cost_warning,
)
from zo_precond.optim.preconditioners.tensor import TensorPreconditioner, tensor_traces
from zo_precond.optim.probing.weights.passes import Passes
from zo_precond.optim.probing.weights.probe import Direction
from zo_precond.optim.probing.weights.resolution import smallest_probes, spare_the_stiff, visible

_FIRST_ALPHA = 1e-3
_MOST_FIRST_QUERIES = 8
_FIRST_TRACE_SAMPLES = 3
_EARLY_TRACE_SAMPLES = 10
_STEPS_BETWEEN_TRACES = 4
_STEPS_BETWEEN_ROUNDINGS = 48
_SHORT = 1 / 16
# No probe is larger than a tensor's own weights, or than this where those are smaller.
_SMALLEST_CEILING = 0.1


class ZOPrecondOptimizer(ZerothOrderOptimizer):
    """Zeroth-order descent, preconditioned by an estimate of the Hessian's diagonal.

    A step evaluates the loss at θ and at θ + α·Σ^½z for a few random signs z, and moves by
    −lr / tr(ΣH) · slope · Σ^½z along each. Σ and tr(ΣH) come from second differences.

    >>> import torch
    >>> x = torch.nn.Parameter(torch.ones(4))
    >>> optimizer = ZOPrecondOptimizer([x])
    >>> for _ in range(150):
    ...     loss = optimizer.step(lambda: (x**2 * torch.tensor([1, 10, 100, 1000])).sum())
    >>> bool(loss < 0.01)
    True

    Args:
        params: Parameters or parameter groups. A group may set `lr` and `weight_decay`.
        lr: The step as a share of 1 / tr(ΣH). It has no unit, and seldom needs changing.
        alpha: The finite difference's α: the root mean square of a probe over all weights.
            "auto" follows the loss's scale, curvature and precision.
        num_samples: N, the queries behind each estimate, at two passes each: for each tensor
            under "tensor", for each round under "element". None keeps to a small budget.
        preconditioner: "tensor", "element" (small problems), "none", or "auto" to choose by size.
        seed: With the step's number, decides every direction.
        directions: The directions that a step tries on its batch, at one pass each.
        repeats: Algorithm 2's T, for "element": the median of this many estimates a round.
        weight_decay: Each step multiplies the weights by 1 − lr·weight_decay, as AdamW does.
        process_group: The processes that train together; by default all, if there are any.
        split: "batch" if each process's closure sees its own rows; "probes" if all see the same
            batch and share out the passes.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = pace.DEFAULT_LR,
        alpha: float | Literal["auto"] = "auto",
        num_samples: int | None = None,
        preconditioner: Literal["auto", "tensor", "element", "none"] = "auto",
        seed: int = 0,
        *,
        directions: int = 8,
        repeats: int = 1,
        weight_decay: float = 0.0,
        process_group: Any = None,
        split: Split = "batch",
    ) -> None:
        check_choice("preconditioner", preconditioner, ("auto", "tensor", "element", "none"))
        if alpha != "auto":
            alpha = check_positive("alpha", alpha, hint=', or "auto"')
        if num_samples is not None:
            least = 3 if preconditioner == "element" else 1
            num_samples = check_count("num_samples", num_samples, least)
        defaults = {
            "lr": lr,
            "alpha": alpha,
            "num_samples": num_samples,
            "preconditioner": preconditioner,
            "seed": seed,
            "directions": check_count("directions", directions, 1),
            "repeats": check_count("repeats", repeats, 1),
            "weight_decay": weight_decay,
        }
        super().__init__(params, defaults, process_group, split)
        if preconditioner == "element":
            trained = [parameter for parameter in self._parameters() if parameter.requires_grad]
            if any(map(is_sharded, trained)):
                raise ValueError('Sharded parameters need preconditioner="tensor" or "none".')
            if (dim := sum(parameter.numel() for parameter in trained)) > LARGEST_ADVISED:
                warnings.warn(cost_warning(dim), UserWarning, stacklevel=2)

    def curvature(self) -> list[float | None]:
        """The estimate of tr H_b for each parameter b, or None where there is none."""
        state, parameters = self._stored(), self._parameters()
        traces: list[float] = []
        if state.blocks:
            traces = tensor_traces(state)
        elif state.curvatures:
            sizes = [parameters[index].numel() for index in state.trained]
            ends = zip(sizes, accumulate(sizes), strict=True)
            traces = [sum(state.curvatures[end - size : end]) for size, end in ends]
        known = dict(zip(state.trained, traces, strict=False))
        return [known.get(index) for index in range(len(parameters))]

    def _preconditioner(self, weights: Sequence[Weight]) -> Preconditioner:
        settings = self.param_groups[0]
        kind, samples = settings["preconditioner"], settings["num_samples"]
        if kind == "auto":
            dim = sum(weight.size for weight in weights)
            pays = dim <= LARGEST_AUTOMATIC and (samples is None or samples >= max(dim, 3))
            sharded = any(is_sharded(weight.parameter) for weight in weights)
            kind = "element" if pays and not sharded else "tensor"
        if kind == "element":
            step_passes = settings["directions"] + 1
            return ElementPreconditioner(weights, samples, settings["repeats"], step_passes)
        if kind == "tensor":
            return TensorPreconditioner(weights, samples)
        return Preconditioner()

    def _plan(self, weights: Sequence[Weight], state: State) -> int:
        passes = 1 + self.param_groups[0]["directions"] + self._samples_trace(state)
        passes += 2 * _samples_rounding(state)
        if not state.scales:  # Two more may go to finding weights that are read unseen.
            passes += 2 * _MOST_FIRST_QUERIES + 2
        return passes + self._preconditioner(weights).plan(state)

    def _samples_trace(self, state: State) -> bool:
        return (
            self.param_groups[0]["directions"] == 1
            or state.trace_samples < _EARLY_TRACE_SAMPLES
            or state.age % _STEPS_BETWEEN_TRACES == 0
        )

    def _probe(self, passes: Passes, state: State) -> Move:
        settings, weights = self.param_groups[0], passes.weights
        context = Context(
            passes,
            state,
            key=partial(self._key, state, Purpose.CURVATURE),
            alpha=None if settings["alpha"] == "auto" else settings["alpha"],
            floors=smallest_probes(weights, state.magnitudes),
            ceilings=[max(magnitude, _SMALLEST_CEILING) for magnitude in state.magnitudes],
        )
        preconditioner = self._preconditioner(weights)
        centre = passes.at()
        if not state.scales:
            pace.start_watching(state, *passes.losses([centre]))
            with self._measuring_curvature(context):
                preconditioner.start(context)
                _find_trace(context, preconditioner.scales(state))

        scales = preconditioner.scales(state)
        least, most = _alpha_limits(context, scales)
        dim = sum(weight.size for weight in weights)
        alpha = state.alpha = context.alpha or pace.automatic_alpha(state, least, most, dim)
        sizes, update_scales = _resolve(context, scales, alpha, least)
        directions = [
            Direction(self._key(state, Purpose.DIRECTION, number), sizes)
            for number in range(settings["directions"])
        ]
        tickets = [passes.at(direction, 1.0) for direction in directions]

        # Every pass is under way before anything waits. Σ may change, so tr(ΣH) is put aside.
        trace, samples_trace = state.trace, self._samples_trace(state)
        with self._measuring_curvature(context):
            mirrored = passes.at(directions[0], -1.0) if samples_trace else centre
            short = _short_probes(passes, directions[0]) if _samples_rounding(state) else []
            state.trace = 1.0
            preconditioner.refresh(context)
            change, state.trace = state.trace, trace
        loss, behind, *probes = passes.losses([centre, mirrored, *tickets])
        if not pace.note_steps(state, loss, probes, most) and samples_trace:
            pace.note_trace(state, second_differences(passes, directions[:1])[0] / alpha**2)
        if short:
            pace.note_rounding(state, sum(passes.losses(short)) - 2 * loss)

        slopes = [difference / alpha for difference in _differences(probes, behind)]
        lr = max(float(group["lr"]) for group in self.param_groups)
        pace.note_loss(state, loss, max(abs(probe - loss) for probe in probes))
        coefficients = pace.coefficients(state, slopes, lr, alpha, most, dim)
        state.trace *= change
        state.age += 1
        return Move(loss, coefficients, update_scales, "sign")

    def _note_failure(self, passes: Passes, state: State) -> None:
        # The loss is finite at θ but not beside it: perhaps θ is near the edge of its domain.
        if math.isfinite(passes.received[0]):
            state.caution /= 4

    @contextmanager
    def _measuring_curvature(self, context: Context) -> Iterator[None]:
        before, self.phase = context.passes.count, "curvature"
        yield
        context.state.curvature_passes += context.passes.count - before
        self.phase = "step"


def _differences(probes: Sequence[float], behind: float) -> list[float]:
    """α·slope for each probe. All are raised by about α²·tr(ΣH)/2, which their mean takes out."""
    count = len(probes)
    if count == 1:
        return [(probes[0] - behind) / 2]
    mean = math.fsum(probes) / count
    return [(probe - mean) * count / (count - 1) for probe in probes]


def _samples_rounding(state: State) -> bool:
    return state.age in (0, 2) or state.age % _STEPS_BETWEEN_ROUNDINGS == 5


def _short_probes(passes: Passes, direction: Direction) -> list[int]:
    """So close to θ that their second difference is the loss's noise: rounding, mostly."""
    return [passes.at(direction, distance) for distance in (_SHORT, -_SHORT)]


def _alpha_limits(context: Context, scales: Sequence[Scale]) -> tuple[float, float]:
    """Large enough for most tensors' dtype to see, and small beside every tensor's weights."""
    largest = [max(scale) if isinstance(scale, tuple) else scale for scale in scales]
    floors = [floor / scale for floor, scale in zip(context.floors, largest, strict=True)]
    most = min(ceiling / scale for ceiling, scale in zip(context.ceilings, largest, strict=True))
    dim = sum(weight.size for weight in context.passes.weights)
    return statistics.median(floors), most * pace.probe_limit(context.state, dim)


def _resolve(
    context: Context, scales: Sequence[Scale], alpha: float, least: float
) -> tuple[dict[int, float | Tensor], list[Scale]]:
    """A step's probe sizes and update scales, as far as the weights' dtypes can show them."""
    floors, state = context.floors, context.state
    if state.blocks:
        scales, floors = spare_the_stiff(state, tensor_traces(state), floors, least)
    return visible(context.passes.weights, scales, alpha, floors)


def _find_trace(context: Context, scales: Sequence[Scale]) -> None:
    """The first samples of tr(ΣH). One that calls for a very different α is dropped."""
    passes, state = context.passes, context.state
    dim = sum(weight.size for weight in passes.weights)

    def limits() -> tuple[float, float]:
        state.stepped = len(set(passes.received)) < len(passes.received) / 2
        return _alpha_limits(context, scales)

    least, most = limits()
    alpha = context.alpha or max(least, min(most, _FIRST_ALPHA * state.caution))
    if state.blocks and context.alpha is None:
        state.trace = sum(
            s * s * t for s, t in zip(state.scales, tensor_traces(state), strict=True)
        )
        alpha = pace.automatic_alpha(state, least, most, dim)
        state.trace_samples = 1
    for query in range(_MOST_FIRST_QUERIES):
        sizes, _ = _resolve(context, scales, alpha, least)
        direction = Direction(context.key(query, 0), sizes)
        (difference,) = second_differences(passes, [direction])
        if not difference and context.alpha is None:
            difference = pace.unseen_difference(state)
        pace.note_trace(state, difference / alpha**2)
        better = context.alpha or pace.automatic_alpha(state, *limits(), dim)
        if not alpha / 4 < better < 4 * alpha:
            state.trace_samples = 0
        elif state.trace_samples >= _FIRST_TRACE_SAMPLES:
            return
        alpha = min(better, 10 * alpha)
