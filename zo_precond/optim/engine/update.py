"""A step as a few numbers, and the one function that writes steps into weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from zo_precond.noise import Distribution, Noise, derive_key
from zo_precond.optim.engine.weights import Weight, add_noise, locate

Scale = float | tuple[float, ...]

# With several steps to apply, a piece of this many weights takes them all while it is in cache.
_PIECE = 1 << 20


class Purpose(IntEnum):
    """What a key is for. The first two are part of the stored formats."""

    DIRECTION = 0
    UPDATE_ROUNDING = 1
    PROBE_ROUNDING = 2
    CURVATURE = 3
    TOKENS = 4
    FACTORS = 5


@dataclass(frozen=True)
class StepSettings:
    """What holds for one step. `rates` and `decays` have one number for each parameter group."""

    seed: int
    step: int
    rates: tuple[float, ...]
    decays: tuple[float, ...]
    group_sizes: tuple[int, ...]

    def key(self, purpose: Purpose, *path: int) -> int:
        return derive_key(self.seed, self.step, purpose, *path)

    @cached_property
    def groups(self) -> list[int]:
        """Each parameter's group."""
        return [group for group, size in enumerate(self.group_sizes) for _ in range(size)]


class Change(Protocol):
    def write(self, weights: Sequence[Weight]) -> StepSettings:
        """Change the weights, and return what a step log can keep of that."""


@dataclass(frozen=True)
class Update(StepSettings):
    """θ_b ← (1 − rate·decay)·θ_b − rate·scales[b]·Σ coefficients[k]·z_k, for each parameter b.

    A scale of zero marks a parameter that stays, and a tuple holds one scale for each element.
    """

    distribution: Distribution
    coefficients: tuple[float, ...]
    scales: tuple[Scale, ...]

    def write(self, weights: Sequence[Weight]) -> StepSettings:
        write_updates(weights, [self])
        return self


def apply_updates(parameters: Sequence[Tensor], updates: Sequence[Update]) -> None:
    """Apply `updates` in order, in one pass over `parameters`."""
    write_updates(locate(parameters), updates)


def write_updates(weights: Sequence[Weight], updates: Sequence[Update]) -> None:
    """`apply_updates`, for parameters that are located already."""
    prepared = [_Prepared(update) for update in updates]
    for weight in weights:
        changes = [change for step in prepared if (change := step.change(weight.index))]
        if not changes:
            continue
        pieces: Sequence[Tensor] = [weight.values]
        uniform = all(scales is None for _, scales in changes)
        if len(changes) > 1 and uniform and weight.values.is_cpu and weight.values.is_contiguous():
            pieces = weight.values.view(-1).split(_PIECE)
        for number, piece in enumerate(pieces):
            for noise, scales in changes:
                add_noise(piece, piece, noise, weight.offset + number * _PIECE, scales)
        torch.autograd.graph.increment_version(weight.parameter)
    torch.clear_autocast_cache()


class _Prepared:
    """An update with its keys derived."""

    def __init__(self, update: Update) -> None:
        self.update = update
        self.keys = tuple(
            update.key(Purpose.DIRECTION, number) for number in range(len(update.coefficients))
        )
        self.rounding_key = update.key(Purpose.UPDATE_ROUNDING)

    def change(self, index: int) -> tuple[Noise, Tensor | None] | None:
        update = self.update
        if index >= len(update.groups):  # Its group was added after this step.
            return None
        rate, scale = update.rates[update.groups[index]], update.scales[index]
        if not rate or not scale:
            return None
        scales = None
        if isinstance(scale, tuple):
            scale, scales = 1.0, torch.tensor(scale, dtype=torch.float64, device="cpu")
        coefficients = tuple([-rate * scale * coefficient for coefficient in update.coefficients])
        keep = 1.0 - rate * update.decays[update.groups[index]]
        return Noise(self.keys, coefficients, update.distribution, keep, self.rounding_key), scales
