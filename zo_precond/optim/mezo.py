"""MeZO (Malladi et al., 2023), the baseline."""

from collections.abc import Sequence
from typing import Any

from torch.optim.optimizer import ParamsT

from zo_precond.checks import check_positive
from zo_precond.optim.engine.exchange import Split
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.step import Move, ZerothOrderOptimizer
from zo_precond.optim.engine.update import Purpose
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.probing.weights.passes import Passes
from zo_precond.optim.probing.weights.probe import Direction
from zo_precond.optim.probing.weights.resolution import smallest_probes, visible


class MeZO(ZerothOrderOptimizer):
    """θ ← θ − lr·z·(f(θ + αz) − f(θ − αz)) / 2α with a Gaussian z: two passes a step.

    `step` returns the mean of the two losses. The other arguments are `ZOPrecondOptimizer`'s.

    Args:
        lr: The raw learning rate, which needs a sweep: about 1e-7 to 1e-5 for a whole model.
        alpha: The size of a probe, the ε of MeZO's paper.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        alpha: float = 1e-3,
        seed: int = 0,
        *,
        weight_decay: float = 0.0,
        process_group: Any = None,
        split: Split = "batch",
    ) -> None:
        alpha = check_positive("alpha", alpha)
        defaults = {"lr": lr, "alpha": alpha, "seed": seed, "weight_decay": weight_decay}
        super().__init__(params, defaults, process_group, split)

    def _plan(self, weights: Sequence[Weight], state: State) -> int:
        return 2

    def _probe(self, passes: Passes, state: State) -> Move:
        alpha, weights = self.param_groups[0]["alpha"], passes.weights
        floors = smallest_probes(weights, state.magnitudes)
        sizes, scales = visible(weights, [1.0] * len(weights), alpha, floors)
        direction = Direction(self._key(state, Purpose.DIRECTION, 0), sizes, "gaussian")
        ahead, behind = passes.losses([passes.at(direction, 1.0), passes.at(direction, -1.0)])
        return Move((ahead + behind) / 2, [(ahead - behind) / (2 * alpha)], scales, "gaussian")
