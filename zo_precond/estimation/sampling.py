"""Draw Gaussian vectors in batches that suit the cache, and ask an oracle about them."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from zo_precond.checks import check_count
from zo_precond.estimation.queries import Oracle, ask

_CACHED_ELEMENTS = 1 << 16
_EFFICIENT_ROWS = 64
_MOST_ELEMENTS = 1 << 21


def batch_rows(dim: int) -> int:
    """Enough rows for a fast matrix product; beyond that, a batch that stays in the cache."""
    return max(1, _CACHED_ELEMENTS // dim, min(_EFFICIENT_ROWS, _MOST_ELEMENTS // dim))


class Directions:
    """A private stream of standard Gaussian vectors."""

    def __init__(self, dim: int, seed: int) -> None:
        if not isinstance(seed, int | np.integer):
            raise ValueError(f"seed must be an integer, not {seed!r}")
        self.dim = check_count("dim", dim)
        # torch's generator reads only the low 32 bits of a seed, so mix the others in.
        mixed = np.random.SeedSequence(int(seed) % 2**128).generate_state(1)[0]
        self._generator = torch.Generator().manual_seed(int(mixed))

    def batches(self, count: int) -> Iterator[Tensor]:
        """The next `count` vectors, as rows. float32 is fast to draw and exact in float64."""
        rows = batch_rows(self.dim)
        for start in range(0, count, rows):
            shape = (min(rows, count - start), self.dim)
            yield torch.randn(shape, generator=self._generator, dtype=torch.float32, device="cpu")


class Sampler:
    """Queries an oracle along the directions of one seed."""

    def __init__(
        self, oracle: Oracle, dim: int, seed: int, dtype: torch.dtype | None = None
    ) -> None:
        if not callable(oracle) and not hasattr(oracle, "batch"):
            raise ValueError(
                f"the oracle must be a callable from u to uᵀAu, not a {type(oracle).__name__}; "
                "wrap a matrix in MatrixOracle"
            )
        self._oracle = oracle
        self._directions = Directions(dim, seed)
        if (own_dim := getattr(oracle, "dim", dim)) != dim:
            raise ValueError(f"dim is {dim}, but the oracle takes vectors of length {own_dim}")
        self._dtype = dtype or getattr(oracle, "dtype", None)

    def queries(self, count: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The next `count` vectors u and their uᵀAu, in float64. Each batch overwrites the last."""
        dim = self._directions.dim
        scratch = torch.empty(min(count, batch_rows(dim)), dim, dtype=torch.float64, device="cpu")
        for directions in self._directions.batches(count):
            # Copied first, in case the oracle writes to its argument.
            wide = scratch[: len(directions)].copy_(directions)
            yield wide, self._ask(directions)

    def _ask(self, directions: Tensor) -> Tensor:
        if self._dtype is None:
            self._dtype = torch.float64
            try:
                return ask(self._oracle, directions.double())
            except RuntimeError as error:
                # A bare callable over float32 tensors: torch will not mix them with float64.
                if "double" not in str(error).lower():
                    raise
                self._dtype = torch.float32
        return ask(self._oracle, directions.to(self._dtype))
