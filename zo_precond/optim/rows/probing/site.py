"""A way of probing, as a step knows it: some kept tokens, and how their outputs answer noise."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from zo_precond.noise.reference import signs
from zo_precond.optim.rows.probing.layers import Layer


class Noise(NamedTuple):
    """One round of probes, each of which adds size·z to every layer."""

    z: Tensor
    """[rows, probes, width]"""
    sizes: Mapping[int, float]
    lengths: Mapping[int, Tensor] | None = None
    """In a query, a factor u [rows, probes, 1] for each layer."""

    def at(self, key: int) -> Tensor:
        """[rows·probes, width], before its size."""
        return (self.z if self.lengths is None else self.z * self.lengths[key]).flatten(0, 1)

    def opposite(self) -> "Noise":
        return self._replace(sizes={key: -size for key, size in self.sizes.items()})


class Site(ABC):
    """Tokens lie in slots, by row.

    Attributes:
        errors: [rows, slots, width]: the loss's gradient e at each token's output h.
        kept: The slots that hold a token, once flattened.
        owners: [rows, probes]: the slot of each probe of a round, or −1 for none.
        lines: Its line of the noise, which is the same in any micro-batch or process.
        width: That of z.
        inputs: By layer, the x of each kept token, once a round has been made.
    """

    needs_probes = True
    """False where x is known already, and a round would be a whole pass for one probe a row."""

    def __init__(
        self, errors: Tensor, kept: Tensor, owners: Tensor, lines: Tensor, width: int
    ) -> None:
        self.errors, self.kept, self.owners = errors, kept, owners
        self.lines, self.width = lines, width
        self.inputs: dict[int, Tensor] = {}

    def signs(self, key: int) -> Tensor:
        return signs(key, self.lines, self.width, self.errors.dtype)

    @abstractmethod
    def changes(self, noises: Iterable[Noise]) -> Iterator[tuple[Noise, Tensor]]:
        """For each round, h′ − h [rows, probes, width]."""

    def second_differences(self, noise: Noise) -> Tensor:
        """[rows, probes]: Proposition 1 on half the squared change of the outputs."""
        ahead, behind = (change for _, change in self.changes([noise, noise.opposite()]))
        return (ahead.square().sum(2) + behind.square().sum(2)) / 2


def one_probe_each(errors: Tensor, first: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A site's first arguments, where every token is a row. `first` is the first's number."""
    numbers = torch.arange(len(errors), device=errors.device)
    return errors[:, None], numbers, torch.zeros_like(numbers)[:, None], (first + numbers)[:, None]


def features(layer: Layer, x: Tensor) -> Tensor:
    """What the layer's trained weights read. A bias is a weight whose input is 1."""
    x = x if layer.weight else x[..., :0]
    return nn.functional.pad(x, (0, 1), value=1.0) if layer.bias else x
