"""The estimator at the resolution of blocks: one trace a block in place of one entry a row."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from zo_precond.checks import check_count
from zo_precond.estimation.diagonal import median_of_runs
from zo_precond.estimation.queries import Oracle, ask

BlockOracle = Callable[[list[tuple[int, int]]], Sequence[float]]
"""For each (b, key): zᵀAz, where z is the vector of signs that `key` names, zero outside block b.

A vector as long as a model is never held in memory, so a query names it.
"""


@dataclass(frozen=True)
class TraceEstimate:
    """An estimate for each block, and its standard error, which is infinite after one query."""

    trace: Tensor
    standard_error: Tensor


def estimate_traces(
    oracle: BlockOracle, blocks: Sequence[int], num_samples: int, *, repeats: int = 1, seed: int = 0
) -> TraceEstimate:
    """Estimate tr A_bb for each b in `blocks`, from N vectors of random signs confined to it.

        t_b = Σⱼ zⱼᵀAzⱼ / N

    This is the estimator of Hutchinson (1990). It is unbiased, and its variance is twice the sum of
    the block's squared off-diagonal entries, over N. Unlike a sum of Algorithm 1's entries, it has
    no noise from other blocks. With `repeats`, the result is Algorithm 2's median of T estimates.
    All the queries go to the oracle in one call.
    """
    shape = check_count("repeats", repeats), check_count("num_samples", num_samples), len(blocks)
    keys = np.random.SeedSequence(seed).generate_state(math.prod(shape), np.uint64).tolist()
    queries = list(zip(list(blocks) * (repeats * num_samples), keys, strict=True))
    forms = torch.tensor(oracle(queries), dtype=torch.float64, device="cpu").view(shape)
    means = forms.mean(dim=1)
    variances = forms.var(dim=1) / num_samples if num_samples > 1 else means.abs() + torch.inf
    return TraceEstimate(*median_of_runs(means, variances))


def estimate_block_traces(
    oracle: Oracle, blocks: Sequence[int], num_blocks: int, num_samples: int
) -> Tensor:
    """Unbiased samples of tr(A_bb) for each b in `blocks`, as `[num_samples, len(blocks)]`.

    The oracle's coordinate b stands for a fresh isotropic random vector z confined to block b,
    so that the query e_b returns zᵀA_bb z, whose mean is tr(A_bb). Unlike Algorithm 1's terms,
    these samples carry no noise from the other blocks. All queries go in one batch,
    sample by sample.
    """
    check_count("num_blocks", num_blocks)
    check_count("num_samples", num_samples)
    for block in blocks:
        if check_count("a block's index", block, 0) >= num_blocks:
            raise ValueError(f"block {block} does not exist: num_blocks is {num_blocks}")
    if len(blocks) == 0:
        return torch.zeros(num_samples, 0, dtype=torch.float64, device="cpu")
    indices = torch.tensor(list(blocks), device="cpu").repeat(num_samples)
    queries = torch.nn.functional.one_hot(indices, num_blocks).double()
    return ask(oracle, queries).reshape(num_samples, len(blocks))
