"""The optimizers that the convergence benchmark compares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from baselines import FZOO, Backpropagation, FZOOWithShortProbes, HiZOO, HiZOOWithLessSmoothing

from zo_precond import MeZO, ZOPrecondOptimizer

BUDGET = 3000


@dataclass(frozen=True)
class Method:
    """`by_row` gets a loss for each row. `aided` has calibrated label words and balanced batches.

    A baseline has `rate_over_mezo`: where its grid of rates starts, as a multiple of MeZO's.
    """

    title: str
    build: Callable[[list[torch.nn.Parameter], Any, int], torch.optim.Optimizer]
    by_row: bool = False
    aided: bool = False
    rate_over_mezo: float | None = None
    variant_of: str | None = None
    budget: int = BUDGET


def _ours(**settings: Any) -> Callable[..., torch.optim.Optimizer]:
    def build(parameters: Any, lr: float | None, seed: int) -> torch.optim.Optimizer:
        rate = {} if lr is None else {"lr": lr}
        return ZOPrecondOptimizer(parameters, seed=seed, **rate, **settings)

    return build


def _baseline(kind: Any, **settings: Any) -> Callable[..., torch.optim.Optimizer]:
    return lambda parameters, lr, seed: kind(parameters, lr, seed=seed, **settings)


METHODS = {
    "mezo": Method("MeZO", _baseline(MeZO), rate_over_mezo=1),
    "hizoo": Method("HiZOO", _baseline(HiZOO), rate_over_mezo=1),
    "fzoo": Method("FZOO", _baseline(FZOO), rate_over_mezo=30),
    # Longer runs of backpropagation only overfit these few rows.
    "adamw": Method("AdamW", _baseline(Backpropagation), rate_over_mezo=3, budget=100),
    # With the settings of their authors' examples, at the rate that is best without them.
    "mezo-alpha": Method("MeZO, α 0.01", _baseline(MeZO, alpha=1e-2), variant_of="mezo"),
    "hizoo-smoothing": Method(
        "HiZOO, smoothing 1e-8", _baseline(HiZOOWithLessSmoothing), variant_of="hizoo"
    ),
    "fzoo-alpha": Method("FZOO, α 1e-4", _baseline(FZOOWithShortProbes), variant_of="fzoo"),
    "rows": Method("Row probing", _ours(probing="rows"), by_row=True),
    "rows-none": Method(
        "No preconditioner", _ours(probing="rows", preconditioner="none"), by_row=True
    ),
    "rows-equal": Method(
        "Equal weights for bands", _ours(probing="rows", num_samples=0), by_row=True
    ),
    "rows-values": Method("Values alone", _ours(probing="rows", guided=False), by_row=True),
    **{
        f"rows-alpha{a}": Method(f"α = {a}", _ours(probing="rows", alpha=a), by_row=True)
        for a in (0.01, 0.5)
    },
    **{
        f"rows-n{n}": Method(f"N = {n}", _ours(probing="rows", num_samples=n), by_row=True)
        for n in (32, 512)
    },
    "recipe": Method("Weight probing", _ours(), aided=True),
    "recipe-none": Method("Weight probing, Σ = 1", _ours(preconditioner="none"), aided=True),
    "bare": Method("Weight probing, unaided", _ours()),
}
