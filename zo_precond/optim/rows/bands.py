"""The paper's estimator sets σ, by the Hessian's diagonal over eight bands of layers.

A query gives a probe Gaussian lengths u for the bands, so that Proposition 1 makes it one uᵀHu.
A layer is probed by σ·z and moves by σ·D, so the step is preconditioned by that diagonal's inverse.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from zo_precond.estimation.diagonal import Algorithm1, DiagonalEstimate, algorithm_2

DEPTHS = 4
BANDS = 2 * DEPTHS
ESTIMATES = 2
QUERIES = 3000
MEDIAN_OF = 5
# A query is this many probes long, so that its second difference shows past rounding.
QUERY_SIZE = 4.0
# The share of the mean curvature that is added to each band's.
FLOOR = 0.1
# The most passes that a step spends on one estimate's queries. The default N keeps within them.
QUERY_PASSES = 10


class Band(NamedTuple):
    """What the estimator has found for some layers of like depth and kind.

    Attributes:
        layers: Their names in the model.
        curvature: The band's entry in the Hessian's diagonal, under the noise that it started with.
        error: That entry's standard error.
        weight: The factor on that noise now. The layers' moves go as its square.
    """

    layers: list[str]
    curvature: float
    error: float
    weight: float


def bands_of(blocks: Mapping[int, Hashable]) -> dict[int, int]:
    """Each layer's band, from its block. A block's last layer, the MLP's, has bands of its own."""
    last = {block: layer for layer, block in blocks.items()}
    depths = {block: DEPTHS * number // len(last) for number, block in enumerate(last)}
    return {layer: 2 * depths[block] + (last[block] == layer) for layer, block in blocks.items()}


@dataclass
class Bands:
    weights: list[float] = field(default_factory=lambda: [1.0] * BANDS)
    found: dict[int, list[float]] = field(default_factory=dict)
    """Each band's last curvature and error."""
    estimates: int = 0
    queries: Tensor | None = None
    """Those towards the next estimate. A line has u, and then uᵀHu."""

    def rounds_for(self, wanted: int, per_round: int, cost: float) -> int:
        """The rounds of queries to make now, if one side of a round takes `cost` passes."""
        missing = wanted - (0 if self.queries is None else len(self.queries))
        return max(1, min(math.ceil(missing / per_round), int(QUERY_PASSES / (2 * cost))))

    def take(self, queries: Tensor, wanted: int, repeats: int, used: list[int]) -> bool:
        """Weigh the `used` bands anew if there are `wanted` queries, or any. Returns whether so."""
        self.queries = queries if self.queries is None else torch.cat([self.queries.cpu(), queries])
        count = max(2 * MEDIAN_OF * repeats, wanted or min(len(self.queries), QUERIES * repeats))
        if len(self.queries) < count:
            return False
        chosen = self.queries[torch.arange(count, device="cpu") * len(self.queries) // count]
        self.queries, self.estimates = None, self.estimates + 1
        u, forms = chosen[:, used], chosen[:, -1]
        estimate = diagonal_of(u, forms, MEDIAN_OF * repeats)
        factors = balancing(shrunk(estimate, float(forms.mean())))
        self.weights, self.found = list(self.weights), {}
        table = torch.stack([estimate.diagonal, estimate.standard_error, factors], 1).tolist()
        for band, (*figures, factor) in zip(used, table, strict=True):
            self.found[band] = [figure / self.weights[band] ** 2 for figure in figures]
            self.weights[band] *= factor
        return True


def diagonal_of(u: Tensor, forms: Tensor, parts: int) -> DiagonalEstimate:
    """Algorithm 2 over runs of Algorithm 1, each of which gets queries of all rows."""
    runs = [Algorithm1(u.shape[1], with_error=True) for _ in range(parts)]
    for number, run in enumerate(runs):
        run.add(u[number::parts].clone(), forms[number::parts])
    return algorithm_2(runs, "centered")


def shrunk(estimate: DiagonalEstimate, trace: float) -> Tensor:
    """Towards equal bands, by the share of its spread that its errors explain (James and Stein)."""
    mean, noise = trace / len(estimate.diagonal), estimate.standard_error.square().mean()
    deviations = estimate.diagonal - estimate.diagonal.mean()
    # Errors from few queries are rough too, but no true spread is much larger than the mean.
    spread = (deviations.square().mean() - noise).clamp(0, mean**2)
    return (mean + (spread / (spread + noise)).nan_to_num(0.0) * deviations).relu()


def balancing(diagonal: Tensor) -> Tensor:
    """The factors on σ that even the curvatures out, and keep their sum."""
    factors = (diagonal + FLOOR * diagonal.mean()).rsqrt()
    return (factors * (diagonal.sum() / (factors**2 @ diagonal)).sqrt()).nan_to_num(1.0, 1.0)
