"""Where a forward pass looks."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from zo_precond.noise import Distribution, Noise
from zo_precond.optim.engine.weights import Weight, add_noise, add_shift

Sizes = Mapping[int, float | Tensor]


@dataclass(frozen=True, eq=False)
class Direction:
    """The vector sizes·z(key), by parameter. It is zero on those left out.

    A size may be a flat tensor with one number an element. With no key, those tensors are
    the vector itself.
    """

    key: int | None
    sizes: Sizes
    distribution: Distribution = "sign"


NOWHERE = Direction(None, {})


@dataclass(frozen=True)
class Probe:
    """The point θ + distance·direction."""

    direction: Direction
    distance: float
    rounding_key: int

    def moves(self, weight: Weight) -> bool:
        return weight.index in self.direction.sizes

    def noise(self, weight: Weight) -> Noise:
        """What to add to `weight`, before any sizes by element."""
        key, size = self.direction.key, self.direction.sizes.get(weight.index)
        if key is None or size is None:
            return Noise((), (), rounding_key=self.rounding_key)
        coefficient = self.distance * (1.0 if isinstance(size, Tensor) else size)
        return Noise((key,), (coefficient,), self.direction.distribution, 1.0, self.rounding_key)

    def write(self, weight: Weight, source: Tensor, out: Tensor) -> None:
        """Write the whole of `weight`, whose true values are `source`, as this probe sees it."""
        size, noise = self.direction.sizes.get(weight.index), self.noise(weight)
        if not isinstance(size, Tensor):
            add_noise(source, out, noise, weight.offset)
        elif self.direction.key is not None:
            add_noise(source, out, noise, weight.offset, size)
        elif (size.dtype, size.device) == (out.dtype, out.device):  # Needs no temporary.
            torch.add(source, size.view(source.shape), alpha=self.distance, out=out)
        else:
            add_shift(source, out, self.distance * size, noise, weight.offset)
