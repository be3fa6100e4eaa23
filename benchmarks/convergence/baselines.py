"""HiZOO and FZOO, written from their papers on our engine, and AdamW with the same `step`."""

import statistics
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from zo_precond.noise import Noise
from zo_precond.optim.engine.passes import Passes
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.step import ZerothOrderOptimizer
from zo_precond.optim.engine.update import Purpose, Update
from zo_precond.optim.engine.weights import Weight, add_noise
from zo_precond.optim.weights.probe import Direction
from zo_precond.optim.weights.probing import WeightMemory, WeightProbing

ALPHA = 1e-3


class _Baseline(ZerothOrderOptimizer):
    def __init__(self, params: ParamsT, lr: float, seed: int = 0) -> None:
        defaults = {"lr": lr, "alpha": ALPHA, "seed": seed, "weight_decay": 0.0}
        super().__init__(params, defaults, None, "batch")


class FZOO(_Baseline):
    """Dang et al. (2025): one-sided sign probes, over the standard deviation of their losses."""

    probes = 8
    alpha = ALPHA

    def _plan(self, weights: Sequence[Weight], state: State) -> int:
        return self.probes + 1

    def _probe(self, passes: Passes, state: State) -> tuple[float, Update]:
        probing = WeightProbing(passes, self._this_step(state), state)
        sizes = {weight.index: self.alpha for weight in passes.weights}
        keys = [probing.settings.key(Purpose.DIRECTION, number) for number in range(self.probes)]
        numbers = [probing.at(), *(probing.at(Direction(key, sizes), 1.0) for key in keys)]
        loss, *ahead = probing.losses(numbers).ravel().tolist()
        spread = statistics.stdev(ahead) or 1.0
        coefficients = (np.array(ahead) - loss) / (self.probes * spread)
        return loss, probing.update(coefficients, [1.0] * len(sizes))


# HiZOO walks three model-sized arrays in every step: unfused, that takes longer than its passes.
@numba.njit(error_model="numpy")
def _over_root(noise: np.ndarray, hessian: np.ndarray) -> None:
    for i in range(noise.size):
        noise[i] /= np.sqrt(hessian[i])


@numba.njit(error_model="numpy")
def _hizoo_update(
    values: np.ndarray, hessian: np.ndarray, shift: np.ndarray, keep: Any, gain: Any, rate: Any
) -> None:
    for i in range(values.size):
        z = shift[i] * np.sqrt(hessian[i])
        hessian[i] *= keep + gain * z * z
        values[i] -= rate * z / np.sqrt(hessian[i])


class HiZOO(_Baseline):
    """Zhao et al. (2024): Gaussian probes along z/√H, with a running estimate H for each weight.

    A move has a scale for each weight, which no step log could hold, so `step` writes it itself.
    """

    smoothing = 1e-6

    def __init__(self, params: ParamsT, lr: float, seed: int = 0) -> None:
        super().__init__(params, lr, seed)
        self.hessians = [torch.ones(parameter.numel()) for parameter in self._parameters()]
        self._shifts = [torch.empty_like(hessian) for hessian in self.hessians]
        self._slope = self._curvature = 0.0

    def step(self, closure: Callable[[], Any] | None = None, *, weight: float = 1.0) -> Tensor:
        loss = super().step(closure, weight=weight)
        if self.last_update is None:
            return loss
        rate = self.param_groups[0]["lr"] * self._slope
        factors = np.float32([1 - self.smoothing, self.smoothing * self._curvature, rate])
        for tensors in zip(self._parameters(), self.hessians, self._shifts, strict=True):
            _hizoo_update(*(tensor.detach().view(-1).numpy() for tensor in tensors), *factors)
        return loss

    def _plan(self, weights: Sequence[Weight], state: State) -> int:
        return 3

    def _probe(self, passes: Passes, state: State) -> tuple[float, Update]:
        # Only weights probed in place can take a scale each.
        state.remember(weights=WeightMemory(written=state.trained, hidden=state.trained))
        probing = WeightProbing(passes, self._this_step(state), state)
        noise = Noise((probing.settings.key(Purpose.DIRECTION, 0),), (1.0,), "gaussian")
        shifts: dict[int, float | Tensor] = {}
        for weight in passes.weights:
            shift = shifts[weight.index] = self._shifts[weight.index].zero_()
            add_noise(shift, shift, noise, weight.offset)
            _over_root(shift.numpy(), self.hessians[weight.index].numpy())
        direction = Direction(None, shifts)
        numbers = [probing.at(), probing.at(direction, ALPHA), probing.at(direction, -ALPHA)]
        loss, ahead, behind = probing.losses(numbers).ravel().tolist()
        self._slope = (ahead - behind) / (2 * ALPHA)
        self._curvature = abs(ahead + behind - 2 * loss) / (2 * ALPHA**2)
        return loss, probing.update(np.zeros(0), [0.0] * len(shifts))


class FZOOWithShortProbes(FZOO):
    alpha = 1e-4


class HiZOOWithLessSmoothing(HiZOO):
    smoothing = 1e-8


class Backpropagation(torch.optim.AdamW):
    """The ceiling. Its backward passes are not counted."""

    def __init__(self, params: ParamsT, lr: float, seed: int = 0) -> None:
        super().__init__(params, lr, weight_decay=0.0, fused=True)

    def step(self, closure: Callable[[], Tensor]) -> None:
        self.zero_grad()
        closure().backward()
        super().step()
