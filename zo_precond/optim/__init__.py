"""The optimizers and their engine. Users import them from `zo_precond`."""

from zo_precond.optim.mezo import MeZO
from zo_precond.optim.precond import ZOPrecondOptimizer

__all__ = ["MeZO", "ZOPrecondOptimizer"]
