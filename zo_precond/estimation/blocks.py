"""The estimator at the resolution of blocks: one trace a block in place of one entry a row."""

from collections.abc import Sequence

import torch
from torch import Tensor

from zo_precond.checks import check_count
from zo_precond.estimation.queries import Oracle, ask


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
