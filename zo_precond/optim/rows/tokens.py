"""Which of a row's tokens a step learns from, and how many probes each gets."""

import torch
from torch import Tensor, nn

from zo_precond.noise.reference import uniforms

KEPT = 16
COPIES_PER_TOKEN = 3
MOST_COPIES = 256


def keep(sizes: Tensor, key: int) -> tuple[Tensor, Tensor]:
    """Priority sampling (Duffield, Lund and Thorup, 2007) on each row of `sizes`.

    Returns the positions [rows, slots], and the weights that make a sum over them unbiased for the
    sum over the row. The slots that a row leaves empty come last, with a weight of 0.
    """
    sizes = nn.functional.pad(sizes.nan_to_num(0.0), (0, 1))
    # A token's luck is the same under any padding, and in any micro-batch or process.
    ordinals = (sizes > 0).cumsum(1)
    luck = uniforms(key, ordinals + (ordinals[:, -1:] << 24))
    priorities, positions = (sizes / luck).topk(min(KEPT + 1, sizes.shape[1]))
    threshold, positions = priorities[:, -1:], positions[:, :-1]
    kept = sizes.gather(1, positions)
    return positions.where(kept > 0, 0), (threshold / kept).clamp(min=1).where(kept > 0, 0)


def copies_for(length: int, cost_of_noise: float) -> int:
    """For a row of so many tokens. Fewer are made where they count for less."""
    copies = min(COPIES_PER_TOKEN * length, MOST_COPIES) / cost_of_noise
    return max(min(length, KEPT), round(copies))


def share_out(errors: Tensor, copies: Tensor, width: int) -> Tensor:
    """[rows, width]: the slot that each of a row's `copies` is of, and −1 beyond those.

    Each slot that has an error gets one, and the rest go in proportion to the errors.
    """
    counts, totals = (errors > 0).cumsum(1), errors.cumsum(1)
    spare = copies[:, None] - counts[:, -1:]
    # Not a half: equal errors would hit that exactly, and leave the choice to rounding.
    ends = counts + (spare * totals / totals[:, -1:] + 0.47).nan_to_num(0.0).floor()
    numbers = torch.arange(width, device=errors.device)
    return (ends[:, None] <= numbers[:, None]).sum(2).where(numbers < ends[:, -1:], -1)
