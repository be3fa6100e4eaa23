"""The bridge from a step's passes to the oracle and the estimator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from zo_precond.estimation import FiniteDifferenceOracle, estimate_block_traces
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.update import Scale
from zo_precond.optim.probing.weights.passes import Passes
from zo_precond.optim.probing.weights.probe import Direction


@dataclass(frozen=True)
class Context:
    """What a preconditioner needs to measure curvature in one step."""

    passes: Passes
    state: State
    key: Callable[..., int]
    alpha: float | None  # The user's α; None for "auto".
    floors: Sequence[float]
    ceilings: Sequence[float]


class Preconditioner:
    """Σ = 1, and the interface of the others. Their memory is in `State`."""

    def start(self, context: Context) -> None:
        """Set `state.scales`, before the first move."""
        context.state.scales = [1.0] * len(context.passes.weights)

    def refresh(self, context: Context) -> None:
        """Measure again if that is due, and keep `state.trace` in step with `state.scales`."""

    def plan(self, state: State) -> int:
        """The most passes that the next step's `start` and `refresh` take."""
        return 0

    def scales(self, state: State) -> Sequence[Scale]:
        """Σ^½, by tensor."""
        return state.scales


def second_differences(passes: Passes, directions: Sequence[Direction]) -> list[float]:
    """uᵀHu for each direction u, as one sample of the trace of the block that u is confined to.

    The oracle works on one coordinate for each direction, and α is part of the directions.
    """

    def losses(points: Tensor) -> Tensor:
        tickets = []
        for point in points.tolist():
            moved = [(directions[i], distance) for i, distance in enumerate(point) if distance]
            tickets.append(passes.at(*moved[0]) if moved else passes.at())
        return torch.tensor(passes.losses(tickets), dtype=torch.float64, device="cpu")

    count = len(directions)
    origin = torch.zeros(count, dtype=torch.float64, device="cpu")
    oracle = FiniteDifferenceOracle(losses, origin, 1.0, batched=True, warn_rounding=False)
    return estimate_block_traces(oracle, range(count), count, 1)[0].tolist()
