"""A layer moves along its inputs x, divided by their second moments.

The Hessian's diagonal is about h·E[x_j²] for a weight that reads input j. A pass shows the second
factor exactly, so nothing is kept for each weight. The first is left to `bands.py`.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import normalize

from zo_precond.noise.reference import gaussians
from zo_precond.optim.engine.hardware import quickest_type, stacked_elements, wide_type
from zo_precond.optim.rows.move import WILD

# The strongest directions of x that are damped, down to this multiple of the mean eigenvalue.
RANK = 32
DAMPING = 20.0
# No eigenvalue exceeds their sum, so a narrow layer's are damped down to this share of that.
NARROW = 1 / 16
MEMORY = 50
_RIDGE = 1e-4


@dataclass
class Moments:
    """By layer, the running mean of x_j², and a few rows U with UᵀU near that of x·xᵀ."""

    squares: dict[int, Tensor] = field(default_factory=dict)
    strongest: dict[int, Tensor] = field(default_factory=dict)
    steps: int = 0

    def advance(self) -> None:
        self.squares, self.strongest = dict(self.squares), dict(self.strongest)
        self.steps += 1

    def precondition(
        self, inputs: dict[int, Tensor], damping: float | None, key: int
    ) -> tuple[dict[int, Tensor], Tensor]:
        """p for layers that have the same tokens, and a 0 for each token with a wild x, or 1.

        `inputs` are used up. With no `damping`, p is only scaled.
        """
        found, calm = dict[int, Tensor](), []
        for keys in alike({k: [x] for k, x in inputs.items()}):
            x = torch.stack([inputs.pop(k) for k in keys])
            dtype, x = quickest_type(x), x.to(wide_type(x))
            lengths = x.norm(dim=2, keepdim=True)
            cut = (WILD * _typical(lengths) / lengths).clamp(max=1)
            x = x.mul_(cut)
            share = 1 / min(self.steps, MEMORY)
            squares, strongest = update_moments(x, *self.of(keys, x), share, key)
            self.squares |= zip(keys, squares, strict=True)
            self.strongest |= zip(keys, strongest, strict=True)
            p = x if damping is None else over_moments(x, squares, strongest, damping)
            # A typical token's output then moves as its D asks, however alike the tokens are.
            p = p.mul_(cut / _typical((x @ p.mT).norm(dim=2, keepdim=True)))
            found |= zip(keys, p.to(dtype), strict=True)
            calm.append(cut[..., 0].amin(0).floor() + 0 * p.sum())  # It is not finite unless p is.
        return found, torch.stack([own.to(calm[0]) for own in calm]).amin(0)

    def of(self, keys: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
        """These layers' squares and strongest directions, stacked. A new layer has zeros."""
        none = like.new_zeros(()).expand(RANK, like.shape[-1])
        squares = torch.stack([self.squares.get(k, none[:1]).to(like) for k in keys])
        return squares, torch.stack([self.strongest.get(k, none).to(like) for k in keys])


def update_moments(
    x: Tensor, squares: Tensor, strongest: Tensor, share: float, key: int
) -> tuple[Tensor, Tensor]:
    """Take in x [layers, tokens, width]. One power step keeps U on the strongest directions."""
    squares = squares.lerp_(x.square().mean(1, True), share)
    rows = torch.cat([strongest, x], 1)
    rows[:, :RANK] *= (1 - share) ** 0.5
    rows[:, RANK:] *= (share / x.shape[1]) ** 0.5
    mixing = strongest.mul_(_inverse_diagonal(squares)) @ rows.mT
    # Without some noise, a U of lower rank, as after a small batch, would never gain any.
    noise = gaussians(key, torch.arange(RANK, device=x.device), rows.shape[1])
    mixing = normalize(mixing, dim=2, eps=1e-30) + noise * (10 * _RIDGE / rows.shape[1]) ** 0.5
    return squares, orthonormal(mixing) @ rows


def over_moments(x: Tensor, squares: Tensor, strongest: Tensor, damping: float) -> Tensor:
    """x·(λΛ + UᵀU)⁻¹ up to a factor, by Woodbury's identity. Λ is the squares plus their mean."""
    inverse = _inverse_diagonal(squares)
    p, u = x * inverse, strongest * inverse
    if damping == torch.inf:
        return p
    floor = min(damping, NARROW * x.shape[2]) * (squares * inverse).mean(2, True) + 1e-30
    inner = u @ strongest.mT + floor * torch.eye(RANK, device=x.device)
    return p.baddbmm_(x @ u.mT @ torch.linalg.inv_ex(inner).inverse, u, alpha=-1)


def orthonormal(rows: Tensor) -> Tensor:
    """Rows that span what `rows` do. Those that add next to nothing come out short."""
    rows = normalize(rows, dim=2, eps=1e-30)
    gram = rows @ rows.mT + _RIDGE * torch.eye(rows.shape[1], device=rows.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, rows, upper=False)


def alike(tensors: Mapping[int, Sequence[Tensor]]) -> Iterator[list[int]]:
    """The keys whose tensors can be stacked, in groups that fit in a temporary."""
    groups = defaultdict(list)
    for key, own in tensors.items():
        groups[tuple((x.shape, x.dtype, x.device) for x in own)].append(key)
    for kind, keys in groups.items():
        size = max(1, stacked_elements(kind[0][2]) // sum(shape.numel() for shape, *_ in kind))
        yield from (keys[start : start + size] for start in range(0, len(keys), size))


def _inverse_diagonal(squares: Tensor) -> Tensor:
    return (squares + squares.mean(2, True)).reciprocal_().nan_to_num_(posinf=0.0)


def _typical(lengths: Tensor) -> Tensor:
    """Over the tokens: the lower median of the positive lengths, or else 1."""
    is_positive = lengths > 0
    middle = (is_positive.sum(1, True) - 1).clamp(min=0) // 2
    median = lengths.where(is_positive, torch.inf).sort(1).values.gather(1, middle)
    return median.nan_to_num(posinf=1.0)
