"""The preconditioned optimizer."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np
from torch.optim.optimizer import ParamsT

from zo_precond.checks import check_choice, check_count, check_positive
from zo_precond.optim.control.loss_statistics import LossStatistics
from zo_precond.optim.control.probe_size import ProbeSize
from zo_precond.optim.control.step_size import DEFAULT_LR, StepSize
from zo_precond.optim.engine.exchange import Split
from zo_precond.optim.engine.passes import Losses, Passes
from zo_precond.optim.engine.shards import is_sharded
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.step import ZerothOrderOptimizer
from zo_precond.optim.engine.update import Purpose, Update
from zo_precond.optim.engine.weights import Weight, locate
from zo_precond.optim.preconditioners.base import Budget, Context, Preconditioner
from zo_precond.optim.preconditioners.element import (
    LARGEST_ADVISED,
    LARGEST_AUTOMATIC,
    ElementPreconditioner,
    cost_warning,
)
from zo_precond.optim.preconditioners.tensor import RolePreconditioner, TensorPreconditioner
from zo_precond.optim.probing.base import Direction
from zo_precond.optim.probing.weights.probing import WeightProbing


class Method(NamedTuple):
    """The parts of a step that remember something, under their names in the state."""

    loss: LossStatistics
    preconditioner: Preconditioner
    probe_size: ProbeSize
    step_size: StepSize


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
        lr: float = DEFAULT_LR,
        alpha: float | Literal["auto"] = "auto",
        num_samples: int | None = None,
        preconditioner: Literal["auto", "tensor", "role", "element", "none"] = "auto",
        seed: int = 0,
        *,
        directions: int = 8,
        repeats: int = 1,
        weight_decay: float = 0.0,
        process_group: Any = None,
        split: Split = "batch",
    ) -> None:
        check_choice(
            "preconditioner", preconditioner, ("auto", "tensor", "role", "element", "none")
        )
        if alpha != "auto":
            alpha = check_positive("alpha", alpha, hint=', or "auto"')
        if num_samples is not None:
            least = 3 if preconditioner == "element" else 1
            num_samples = check_count("num_samples", num_samples, least)
        if preconditioner == "none" and (num_samples is not None or repeats != 1):
            warnings.warn(
                'num_samples and repeats do not apply: preconditioner="none" estimates nothing.',
                stacklevel=2,
            )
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
        state, located = self._stored(), locate(self._parameters())
        weights = [located[index] for index in state.trained]
        known = self._method(weights, state).preconditioner.traces() if weights else {}
        never_used = state.recall("weights").get("never_used") or ()
        known = {i: trace * state.loss_unit for i, trace in known.items() if i not in never_used}
        return [known.get(weight.index) for weight in located]

    def _probe(self, passes: Passes, state: State) -> tuple[float, Update]:
        probing = WeightProbing(passes, self._this_step(state), state)
        seen, preconditioner, probe_size, step_size = method = self._method(passes.weights, state)
        context = Context(probing, seen, probe_size)
        centre = probing.at()
        if not preconditioner.scales:
            seen.start(float(probing.losses([centre]).mean()))
            with self._measuring_curvature(passes, state):
                _start(context, preconditioner)

        # Probe: the loss at θ + α·Σ^½z, for each of a few vectors z of random signs.
        least, most = probe_size.limit(probing.alpha_range(preconditioner.roots()))
        alpha = probe_size.alpha = probe_size.choose(least, most)
        sizes, scales = preconditioner.sizes(context, alpha)
        count = self.param_groups[0]["directions"]
        directions = [
            Direction(probing.settings.key(Purpose.DIRECTION, k), sizes) for k in range(count)
        ]
        ahead = [probing.at(direction, 1.0) for direction in directions]

        # Estimate: tr(ΣH), the rounding noise and the Hessian's diagonal, each when it is due.
        # Every pass is under way before anything waits for its result.
        wants_trace, wants_rounding = (
            count == 1 or probe_size.wants_trace(),
            probe_size.wants_rounding(),
        )
        with self._measuring_curvature(passes, state):
            behind = probing.at(directions[0], -1.0) if wants_trace else centre
            for side in (1, -1) if wants_rounding else ():
                probing.at(directions[0], side * probe_size.SHORT)
            trace_change = preconditioner.estimate(context)
        losses = probing.losses([centre, *ahead])
        differences = probing.second_differences(directions[:1]) if wants_trace else None
        probe_size.observe(losses, differences, most, passes.precision)
        if wants_rounding:
            probe_size.observe_rounding(
                probing.second_differences(directions[:1], probe_size.SHORT)
            )

        # Move: by −lr·η·slope·Σ^½z along each direction, where η is about 1 / tr(ΣH).
        slopes = _differences(losses[1:], probing.losses([behind])) / alpha
        loss, lr = float(losses[0].mean()), max(probing.settings.rates)
        seen.observe(loss, float(np.abs(losses[1:] - losses[0]).mean(axis=1).max()))
        step_size.observe(loss, lr)
        length = float(np.sqrt(np.square(slopes).mean(axis=1).sum()))
        rate = step_size.rate(length, lr, probe_size, most)
        update = probing.update(rate * slopes, scales)

        probe_size.trace *= trace_change
        seen.advance(loss)
        state.remember(**method._asdict())
        return loss, update

    def _method(self, weights: Sequence[Weight], state: State) -> Method:
        settings, dim = self.param_groups[0], sum(weight.size for weight in weights)
        fixed = None if settings["alpha"] == "auto" else settings["alpha"]
        budget = Budget(settings["num_samples"], settings["repeats"], settings["directions"] + 1)
        loss = LossStatistics(**state.recall("loss"))
        return Method(
            loss,
            self._preconditioner(weights)(weights, budget, **state.recall("preconditioner")),
            ProbeSize(loss, fixed, dim, **state.recall("probe_size")),
            StepSize(loss, dim, **state.recall("step_size")),
        )

    def _preconditioner(self, weights: Sequence[Weight]) -> type[Preconditioner]:
        settings = self.param_groups[0]
        kind, samples = settings["preconditioner"], settings["num_samples"]
        if kind == "auto":
            dim = sum(weight.size for weight in weights)
            pays = dim <= LARGEST_AUTOMATIC and (samples is None or samples >= max(dim, 3))
            sharded = any(is_sharded(weight.parameter) for weight in weights)
            kind = "element" if pays and not sharded else "tensor"
        return {
            "element": ElementPreconditioner,
            "tensor": TensorPreconditioner,
            "role": RolePreconditioner,
            "none": Preconditioner,
        }[kind]

    def _plan(self, weights: Sequence[Weight], state: State) -> int:
        seen, preconditioner, probe_size, _ = self._method(weights, state)
        count = self.param_groups[0]["directions"]
        passes = (
            1 + count + (count == 1 or probe_size.wants_trace()) + 2 * probe_size.wants_rounding()
        )
        if not preconditioner.scales:
            passes += 2 * probe_size.MOST_FIRST_QUERIES + WeightProbing.set_up_passes(state)
        return passes + preconditioner.plan(seen)

    def _note_failure(self, passes: Passes, state: State) -> None:
        # The loss is finite at θ but not beside it: perhaps θ is near the edge of its domain.
        if np.isfinite(passes.received[0]).all():
            probe_size = self._method(passes.weights, state).probe_size
            probe_size.backoff /= 4
            state.remember(probe_size=probe_size)

    @contextmanager
    def _measuring_curvature(self, passes: Passes, state: State) -> Iterator[None]:
        before, self.phase = passes.count, "curvature"
        yield
        state.curvature_passes += passes.count - before
        self.phase = "step"


def _start(context: Context, preconditioner: Preconditioner) -> None:
    """Before the first move: a first Σ, and then tr(ΣH) at an α that suits it."""
    probing, _, probe_size = context

    def query(number: int, alpha: float) -> float:
        direction = Direction(context.key(number, 0), preconditioner.sizes(context, alpha)[0])
        return float(np.abs(probing.second_differences([direction])).mean())

    def limits() -> tuple[float, float]:
        probe_size.discrete = probing.passes.distinct < len(probing.passes.received) / 2
        return probe_size.limit(probing.alpha_range(preconditioner.roots()))

    probe_size.start(query, limits, preconditioner.start(context))


def _differences(ahead: Losses, behind: Losses) -> Losses:
    """α·slope for each probe. All are raised by about α²·tr(ΣH)/2, which their mean takes out."""
    count = len(ahead)
    if count == 1:
        return (ahead - behind) / 2
    return (ahead - ahead.mean(axis=0)) * count / (count - 1)
