"""One step on weights: probe along a few directions, estimate the curvature, and move."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch

from zo_precond.optim.engine.passes import Passes
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.update import Change, Purpose, StepSettings
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.weights.method import recall_method
from zo_precond.optim.weights.preconditioners.base import Context, Preconditioner
from zo_precond.optim.weights.probe import Direction
from zo_precond.optim.weights.probing import WeightProbing

DIRECTIONS = 8


class WeightStep:
    """The parts that remember something, as the last step left them.

    Args:
        options: The optimizer's arguments.
    """

    def __init__(self, options: Mapping[str, Any], state: State, weights: Sequence[Weight]) -> None:
        self._state, self._directions = state, options["directions"] or DIRECTIONS
        self._samples = options["num_samples"]
        self._method = recall_method(options, self._directions, weights, state)

    def take(
        self,
        passes: Passes,
        settings: StepSettings,
        measuring: Callable[[], AbstractContextManager[None]],
    ) -> tuple[float, Change]:
        """The loss, and the change to make. Passes under `measuring` count as curvature's."""
        probing = WeightProbing(passes, settings, self._state)
        centre = probing.at()
        if self._samples == 0:  # Only now is it known that the closure returns one number.
            raise ValueError(
                'num_samples=0 is for probing rows. For weights, use preconditioner="none".'
            )
        statistics, preconditioner, probe_size, step_size = self._method
        context = Context(probing, statistics, probe_size)
        if not preconditioner.scales:
            statistics.start(float(probing.losses([centre]).mean()))
            with measuring():
                _start(context, preconditioner)

        # Probe: the loss at α·Σ^½z from here, for each of a few vectors z of random signs.
        least, most = probe_size.limit(probing.alpha_range(preconditioner.roots()))
        alpha = probe_size.alpha = probe_size.choose(least, most)
        sizes, scales = preconditioner.sizes(context, alpha)
        keys = [settings.key(Purpose.DIRECTION, k) for k in range(self._directions)]
        first, *others = [Direction(key, sizes) for key in keys]
        ahead = [probing.at(direction, 1.0) for direction in (first, *others)]

        # Estimate: tr(ΣH), the rounding noise and the Hessian's diagonal, each when it is due.
        # Every pass is under way before anything waits for its result.
        wants_trace = probe_size.wants_trace() or not others
        wants_rounding = probe_size.wants_rounding()
        with measuring():
            behind = probing.at(first, -1.0) if wants_trace else centre
            for side in (1, -1) if wants_rounding else ():
                probing.at(first, side * probe_size.SHORT)
            trace_change = preconditioner.estimate(context)
        losses = probing.losses([centre, *ahead])
        curvature = probing.second_differences([first]) if wants_trace else None
        probe_size.observe(losses, curvature, most, passes.precision)
        if wants_rounding:
            probe_size.observe_rounding(probing.second_differences([first], probe_size.SHORT))

        # Move: by −lr·η·slope along each direction, where η is about 1 / tr(ΣH).
        with torch.autocast(passes.weights[0].values.device.type, enabled=False):
            slopes = probing.differences(losses, probing.losses([behind])) / alpha
            loss, lr = float(losses[0].mean()), max(settings.rates)
            statistics.observe(loss, float(np.abs(losses[1:] - losses[0]).mean(axis=1).max()))
            step_size.observe(loss, lr)
            update = probing.update(step_size.coefficients(slopes, lr, probe_size, most), scales)

        probe_size.trace *= trace_change
        statistics.advance(loss)
        self._state.remember(**self._method._asdict())
        return loss, update

    def most_passes(self) -> int:
        statistics, preconditioner, probe_size, _ = self._method
        passes = 1 + self._directions + (self._directions == 1 or probe_size.wants_trace())
        passes += 2 * probe_size.wants_rounding() + preconditioner.plan(statistics)
        if not preconditioner.scales:
            passes += probe_size.passes_to_start() + WeightProbing.set_up_passes(self._state)
        return passes

    def trained(self) -> set[int]:
        return WeightProbing.trained(self._state)

    def traces(self) -> dict[int, float]:
        trained = self.trained()
        known = self._method.preconditioner.traces(self._state) if trained else {}
        return {index: trace for index, trace in known.items() if index in trained}

    def back_off(self) -> None:
        """After a probe that gave no finite loss."""
        self._method.probe_size.backoff /= 4
        self._state.remember(probe_size=self._method.probe_size)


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
