"""The optimizers that the convergence benchmark compares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from ablations import CurvatureOnly, PrioritiesOnly
from baselines import FZOO, Backpropagation, HiZOO

from zo_precond import MeZO, ZOPrecondOptimizer

BUDGET = 3000


@dataclass(frozen=True)
class Method:
    """`aided` is with the recipe's calibrated label words and balanced batches.

    A baseline has `rate_over_mezo`: where its grid of rates starts, as a multiple of MeZO's.
    """

    title: str
    build: Callable[[list[torch.nn.Parameter], Any, int], torch.optim.Optimizer]
    aided: bool = False
    rate_over_mezo: float | None = None
    budget: int = BUDGET


def _ours(kind: Any = ZOPrecondOptimizer, **settings: Any) -> Callable[..., torch.optim.Optimizer]:
    def build(parameters: Any, lr: float | None, seed: int) -> torch.optim.Optimizer:
        rate = {} if lr is None else {"lr": lr}
        return kind(parameters, seed=seed, **rate, **settings)

    return build


def _baseline(kind: Any) -> Callable[..., torch.optim.Optimizer]:
    return lambda parameters, lr, seed: kind(parameters, lr, seed=seed)


METHODS = {
    "mezo": Method("MeZO", _baseline(MeZO), rate_over_mezo=1),
    "hizoo": Method("HiZOO", _baseline(HiZOO), rate_over_mezo=1),
    "fzoo": Method("FZOO", _baseline(FZOO), rate_over_mezo=30),
    # Longer runs of backpropagation only overfit these few rows.
    "adamw": Method("AdamW", _baseline(Backpropagation), rate_over_mezo=3, budget=100),
    "recipe": Method("Recipe", _ours(), aided=True),
    "recipe-none": Method("Recipe, Σ = 1", _ours(preconditioner="none"), aided=True),
    "recipe-curvature": Method("Recipe, Σ from curvature", _ours(CurvatureOnly), aided=True),
    "recipe-priorities": Method("Recipe, Σ from priorities", _ours(PrioritiesOnly), aided=True),
    "bare": Method("Bare optimizer", _ours()),
}
