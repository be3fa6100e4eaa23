"""Our optimizer with one of the two factors of its Σ left out."""

import math
from collections.abc import Sequence

from zo_precond import ZOPrecondOptimizer
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.preconditioners.base import Context, Preconditioner
from zo_precond.optim.preconditioners.roles import priorities
from zo_precond.optim.preconditioners.tensor import TensorPreconditioner


class _Curvature(TensorPreconditioner):
    def _rescale(self, context: Context) -> float:
        self.priorities = [1.0] * len(self._weights)
        return super()._rescale(context)


class _Priorities(Preconditioner):
    def start(self, context: Context) -> None:
        weights = self._weights
        factors = priorities(weights, context.probing.passes.observer.parameter_names())
        total = sum(weight.size * factor for weight, factor in zip(weights, factors, strict=True))
        mean = total / sum(weight.size for weight in weights)
        self.scales = [math.sqrt(factor / mean) for factor in factors]


class CurvatureOnly(ZOPrecondOptimizer):
    def _preconditioner(self, weights: Sequence[Weight]) -> type[Preconditioner]:
        return _Curvature


class PrioritiesOnly(ZOPrecondOptimizer):
    def _preconditioner(self, weights: Sequence[Weight]) -> type[Preconditioner]:
        return _Priorities
