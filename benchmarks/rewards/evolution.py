"""Evolution strategies as Qiu et al. (2025) tune language models, written on our engine."""

from collections.abc import Sequence

from torch.optim.optimizer import ParamsT

from zo_precond.optim.engine.passes import Passes
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.step import ZerothOrderOptimizer
from zo_precond.optim.engine.update import Purpose, Update
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.weights.probe import Direction
from zo_precond.optim.weights.probing import WeightMemory, WeightProbing

POPULATION = 30


class EvolutionStrategies(ZerothOrderOptimizer):
    """θ ← θ + lr·mean(z-score of the reward at θ + σ·z, times z), for one-sided Gaussian z."""

    def __init__(self, params: ParamsT, lr: float, sigma: float, seed: int) -> None:
        defaults = {"lr": lr, "alpha": sigma, "seed": seed, "weight_decay": 0.0}
        super().__init__(params, defaults, None, "batch")

    def _plan(self, weights: Sequence[Weight], state: State) -> int:
        return POPULATION

    def _probe(self, passes: Passes, state: State) -> tuple[float, Update]:
        # A generation reads each weight once a token, so it is quicker to perturb them in place.
        every = [weight.index for weight in passes.weights]
        state.remember(weights=WeightMemory(written=every, hidden=every))
        probing = WeightProbing(passes, self._this_step(state), state)
        sizes = {weight.index: self.param_groups[0]["alpha"] for weight in passes.weights}
        keys = [probing.settings.key(Purpose.DIRECTION, number) for number in range(POPULATION)]
        directions = [Direction(key, sizes, "gaussian") for key in keys]
        losses = probing.losses([probing.at(z, 1.0) for z in directions]).ravel()
        scores = (losses - losses.mean()) / (losses.std() + 1e-8)
        return losses.mean(), probing.update(scores / POPULATION, [1.0] * len(sizes), "gaussian")
