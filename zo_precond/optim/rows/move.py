"""The move that a step plans: for each layer, W ← W − length·σ·Dᵀp. It is kept as these factors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from zo_precond.optim.rows.estimate import MEMORY
from zo_precond.optim.rows.length import SMOOTHING

# A token is wild if its x is this many times as long as a typical one, or its D this many times as
# long as a batch's longest usually is.
WILD = 10.0
# The usual loss starts at zero, and rises by at most so many nats in a step. A first loss that is
# high only because the replies' form is new has gone before it counts.
RISE = 0.25


@dataclass
class Part:
    """Some layers that share their kept tokens, with a line for each in the whole job."""

    deltas: Tensor
    falls: Tensor
    """How fast each token's loss is expected to fall."""
    losses: Tensor
    """The number of a loss of each token's row."""
    inputs: dict[int, Tensor]
    """By layer, x; and once that is preconditioned, p."""
    calm: Tensor
    """1 for each token, or 0 for a wild one."""
    columns: Mapping[int, slice] = field(default_factory=dict)
    """Those of `deltas` that are a layer's, if not all."""

    def weigh(self, weights: Tensor) -> None:
        self.deltas, self.falls = self.deltas * weights[:, None], self.falls * weights


@dataclass
class Move:
    parts: Sequence[Part]
    sizes: Mapping[int, float]
    """σ, for each layer below the head."""

    def factors(self) -> dict[int, tuple[float, Tensor, Tensor]]:
        """By layer: σ, D and p."""
        return {
            key: (self.sizes.get(key, 1.0), part.deltas[:, part.columns.get(key, slice(None))], p)
            for part in self.parts
            for key, p in part.inputs.items()
        }

    def scaled(self, factor: Callable[[Part], Tensor | float]) -> "Move":
        """With each part's D multiplied by a number, or by a column of them."""
        parts = [replace(part, deltas=part.deltas * factor(part)) for part in self.parts]
        return Move(parts, self.sizes)


@dataclass
class Usual:
    """What batches have been like."""

    loss: float = 0.0
    """The running mean, if it is in nats."""
    longest: dict[int, Tensor] = field(default_factory=dict)
    """Or else that of a batch's longest D, by a part's first layer."""

    @property
    def cost_of_noise(self) -> float:
        """The probes' noise spoils other text more, the less sure the model is of that text."""
        return max(1.0, self.loss)

    def note(self, loss: float) -> None:
        self.loss += min((1 - SMOOTHING) * (loss - self.loss), RISE)

    def tame(self, part: Part) -> None:
        """Drop the wild tokens."""
        key, lengths = next(iter(part.inputs)), part.falls.sqrt()
        usual = self.longest.get(key, lengths.new_zeros(())).to(lengths)
        ordered = lengths.sort().values
        usual = usual.where(usual > 0, ordered[3 * (len(ordered) - 1) // 4])
        bound = (WILD * usual).where(usual > 0, torch.inf)
        part.calm = (lengths <= bound).to(lengths)
        part.weigh(part.calm)
        self.longest = self.longest | {key: usual.lerp(ordered[-1].minimum(bound), 1 / MEMORY)}


def balance(body: Part, heads: Sequence[Part]) -> None:
    """A head's δ is exact, and has a scale of its own. The heads get as much fall as the body."""
    for head in heads:
        share = body.falls.sum().to(head.falls) / head.falls.sum() / len(heads)
        head.weigh(share.nan_to_num(0.0, 0.0).where(share > 0, 1).expand_as(head.falls))


def total(tensors: Sequence[Tensor]) -> Tensor:
    """The sum of all their elements, on the first one's device."""
    return torch.stack([tensor.sum().to(tensors[0]) for tensor in tensors]).sum()
