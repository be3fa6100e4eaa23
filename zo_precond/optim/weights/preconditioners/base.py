"""What a step asks of a preconditioner, and the plainest one."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field
from typing import Any, NamedTuple

from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.update import Purpose, Scale
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.weights.control.loss_statistics import LossStatistics
from zo_precond.optim.weights.control.probe_size import ProbeSize
from zo_precond.optim.weights.probe import Sizes
from zo_precond.optim.weights.resolution import visible


class Budget(NamedTuple):
    """The paper's N and T, and the passes of a step beside those for curvature."""

    num_samples: int | None
    repeats: int
    step_passes: int


class Context(NamedTuple):
    """What a preconditioner needs to measure curvature in one step."""

    probing: Any
    loss: LossStatistics
    probe_size: ProbeSize

    def key(self, *path: int) -> int:
        return self.probing.settings.key(Purpose.CURVATURE, *path)


@dataclass
class Preconditioner:
    """Σ = 1. A subclass's fields are what it remembers; they are replaced, never changed."""

    weights: InitVar[Sequence[Weight]]
    budget: InitVar[Budget]

    scales: list[float] = field(default_factory=list)
    """Σ^½, for each tensor or element. Empty until `start`."""

    def __post_init__(self, weights: Sequence[Weight], budget: Budget) -> None:
        self._weights, self._budget = weights, budget

    def plan(self, loss: LossStatistics) -> int:
        """The most passes that `start` and `estimate` take in the next step."""
        return 0

    def start(self, context: Context) -> float | None:
        """Set the first Σ. Returns tr(ΣH) if that has been measured on the way."""
        self.scales = [1.0] * len(self._weights)
        return None

    def estimate(self, context: Context) -> float:
        """Measure curvature if that is due. Returns the factor by which tr(ΣH) then changes."""
        return 1.0

    def roots(self) -> Sequence[Scale]:
        """Σ^½, by tensor."""
        return self.scales

    def sizes(self, context: Context, alpha: float) -> tuple[Sizes, list[Any]]:
        """The sizes of a probe along α·Σ^½z, and the scales of the move that goes with it."""
        return visible(self._weights, self.roots(), alpha, context.probing.floors)

    def traces(self, state: State) -> dict[int, float]:
        """The estimate of tr H_b for each parameter b that has one, by its index."""
        return {}
