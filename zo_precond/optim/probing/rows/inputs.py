"""What a step keeps of a layer's inputs x: never those of every token."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from zo_precond.optim.engine.passes import NonFiniteLoss
from zo_precond.optim.probing.rows.layout import Owners, without_first

# With more losses by token than this, their inputs are kept at this rank.
RANK = 64
_CHUNK_ELEMENTS = 1 << 18


class Inputs(NamedTuple):
    """The input behind each loss is a row of X = basis·vectors; with no basis, of `vectors`."""

    vectors: Tensor
    basis: Tensor | None
    """[losses, rank], with orthonormal columns, so that XᵀX = vectorsᵀ·vectors."""
    squares: Tensor
    """E[x_j²] over the probed tokens."""


class Collector:
    """Gathers one layer's inputs over the calls of a pass, as sums that processes can add.

    A row's input is the mean over its tokens. Many tokens' inputs X are kept as C = X·Ω and CᵀX,
    for a random Ω: the range finder of Halko, Martinsson and Tropp (2011), in one pass.

    Args:
        with_weight, with_bias: Which are trained. A bias is a weight whose input is 1.
        test_matrix: Gives Ωᵀ for an input's width.
    """

    def __init__(
        self, with_weight: bool, with_bias: bool, test_matrix: Callable[[int, torch.device], Tensor]
    ) -> None:
        self._with_weight, self._with_bias, self._test_matrix = with_weight, with_bias, test_matrix
        self._parts: dict[int, tuple[Tensor, Tensor]] = {}
        """By their first loss: some losses' numbers and values, the last of which is a count."""
        self._calls_by_token: set[int] = set()
        self._squares: Tensor | float = 0.0
        self._product: Tensor | None = None

    def add(self, x: Tensor, owners: Owners, first: int) -> None:
        """Take in one call's [sequences, positions, width]."""
        if owners.by_token and first in self._calls_by_token:
            return  # A layer that is called again is represented by its first call.
        x = x if self._with_weight else x[..., :0]
        typical = without_first(owners.owned) if owners.by_token else owners.owned
        height, sums = max(1, _CHUNK_ELEMENTS // max(1, x[0].numel())), []
        for part, counts in zip(x.split(height), typical.split(height), strict=True):
            # Padding may hold NaN, which a weight of zero would not remove.
            part = self._widened(part).masked_fill_(~counts[..., None], 0)
            if not owners.by_token:
                sums.append(part.sum(1))
            self._squares = self._squares + part.square_().sum((0, 1))
        if owners.by_token:
            self._add_tokens(x.flatten(0, 1), owners, first)
            return
        rows, values = owners.index.amax(1) + first, torch.cat(sums)
        if first in self._parts and self._parts[first][1].shape == values.shape:
            values += self._parts[first][1]
        elif self._product is not None:
            values = self._sketched(values)
        self._parts[first] = rows.clamp(min=0), values

    def sums(self, numbers: Tensor, total: int, sketched: bool) -> list[Tensor]:
        """This process's share of what `conclude` takes.

        Args:
            numbers: For each of this process's losses, its number in the job, or −1.
            total: The job's count of losses.
            sketched: Whether the job keeps this step's inputs at a low rank.
        """
        if sketched:
            self._start_sketch()
        local = torch.cat([own for own, _ in self._parts.values()])
        values = torch.cat([values for _, values in self._parts.values()])
        # A second call on the same rows wraps around. The last line takes what does not count.
        table = values.new_zeros(total + 1, values.shape[1])
        table.index_put_((numbers.to(local.device)[local % len(numbers)],), values, accumulate=True)
        assert isinstance(self._squares, Tensor)
        return [table[:-1], self._squares, *([] if self._product is None else [self._product])]

    def conclude(self, sums: list[Tensor]) -> Inputs:
        table, squares, *product = sums
        squares = self._features(squares / squares[-1].clamp(min=1))
        if not product:
            return Inputs(self._features(table / table[:, -1:].clamp(min=1)), None, squares)
        # The inputs of unit length are about C·(CᵀC)⁻¹·CᵀX. Such small matrices suit the host.
        sketch, lengths = table.cpu().double().split([RANK, 1], dim=1)
        if not sketch.isfinite().all():
            raise NonFiniteLoss
        left, values, right = torch.linalg.svd(sketch, full_matrices=False)
        inverse = torch.where(values > 1e-4 * values[0], 1 / values, 0.0)
        basis, triangle = torch.linalg.qr(lengths * left)
        mixing = triangle @ (inverse[:, None] * right)
        with torch.autocast(table.device.type, enabled=False):
            return Inputs(mixing.to(table) @ product[0], basis.to(table), squares)

    def _add_tokens(self, x: Tensor, owners: Owners, first: int) -> None:
        self._calls_by_token.add(first)
        if len(owners.places) + sum(len(own) for own, _ in self._parts.values()) > RANK:
            self._start_sketch()
        chunks = []
        for places in owners.places.split(max(1, _CHUNK_ELEMENTS // max(1, x.shape[1]))):
            values = self._widened(x[places])
            chunks.append(values if self._product is None else self._sketched(values))
        self._parts[first] = owners.index.flatten()[owners.places] + first, torch.cat(chunks)

    def _start_sketch(self) -> None:
        if self._product is None:
            assert isinstance(self._squares, Tensor)
            self._product = self._squares.new_zeros(RANK, len(self._features(self._squares)))
            self._parts = {key: (own, self._sketched(v)) for key, (own, v) in self._parts.items()}

    def _sketched(self, values: Tensor) -> Tensor:
        """C's rows for these inputs, and their lengths: a huge one must not round the rest away."""
        assert self._product is not None
        x = self._features(values / values[:, -1:].clamp(min=1))
        lengths = x.norm(dim=1, keepdim=True)
        x = x / lengths.clamp(min=1e-30)
        sketch = x @ self._test_matrix(x.shape[1], x.device).to(x.dtype).T
        self._product.addmm_(sketch.T, x)
        return torch.cat([sketch, lengths], dim=1)

    def _widened(self, x: Tensor) -> Tensor:
        """A copy in float32 or wider with a last feature of 1, whose sum counts the tokens."""
        wide = x.new_ones(
            *x.shape[:-1], x.shape[-1] + 1, dtype=torch.promote_types(x.dtype, torch.float32)
        )
        wide[..., :-1] = x
        return wide

    def _features(self, values: Tensor) -> Tensor:
        return values if self._with_bias else values[..., :-1]
