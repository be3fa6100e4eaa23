"""MeZO (Malladi et al., 2023), the baseline."""

from collections.abc import Sequence
from typing import Any

from torch.optim.optimizer import ParamsT

from zo_precond.checks import check_positive
from zo_precond.optim.engine.exchange import Split
from zo_precond.optim.engine.passes import Passes
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.step import ZerothOrderOptimizer
from zo_precond.optim.engine.update import Purpose, Update
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.weights.probe import Direction
from zo_precond.optim.weights.probing import WeightProbing
from zo_precond.optim.weights.resolution import visible


class MeZO(ZerothOrderOptimizer):
    """The baseline of Malladi et al. (2023), which probes weights along one Gaussian direction z.

        θ ← θ − lr·z·(f(θ + αz) − f(θ − αz)) / 2α

    If the closure returns a loss for each row or token, f is their mean over all processes. A step
    takes two passes, and returns the mean of the two values. The other arguments and the members
    are those of `ZOPrecondOptimizer`, without `curvature`, `bands` and `trained_parameters`.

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
        return 2 + WeightProbing.set_up_passes(state)

    def _probe(self, passes: Passes, state: State) -> tuple[float, Update]:
        alpha, weights = self.param_groups[0]["alpha"], passes.weights
        passes.averages = True
        probing = WeightProbing(passes, self._this_step(state), state)
        sizes, scales = visible(weights, [1.0] * len(weights), alpha, probing.floors)
        z = Direction(probing.settings.key(Purpose.DIRECTION, 0), sizes, "gaussian")
        ahead, behind = probing.losses([probing.at(z, 1.0), probing.at(z, -1.0)])
        update = probing.update((ahead - behind) / (2 * alpha) * passes.unit, scales, "gaussian")
        return (ahead + behind).item() / 2, update
