"""A step's passes on rows, and the numbers of their losses in the job's batch."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from zo_precond.optim.engine.errors import RowProbingError
from zo_precond.optim.engine.exchange import Span
from zo_precond.optim.engine.passes import Losses, Passes
from zo_precond.optim.engine.update import StepSettings
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.rows.probing.hooks import LayerHooks
from zo_precond.optim.rows.probing.survey import Surveyed
from zo_precond.optim.rows.probing.watch import Watch

# The cost of the probes' noise, where chance in the replies leaves little slope to measure.
COST_WITH_ADVANTAGES = 3.0


class RowPasses:
    """What all ways of probing share.

    Args:
        options: The optimizer's arguments.

    Attributes:
        has_graph: Whether the closure's own result is differentiated.
        may_differentiate: Whether losses that are `scored` are.
        known: By key, the layers that steps move.
        body: The keys of those that lie below the head.
        called: The keys of the layers that this process has seen a call of.
        counted: The places of the losses that count among those that the closure returns.
        numbers: For each that it returns, its number in the job, or −1.
    """

    def __init__(
        self,
        passes: Passes,
        settings: StepSettings,
        memory: Surveyed,
        options: Mapping[str, Any],
        usual_cost: float,
    ) -> None:
        guided, is_inference = options["guided"], torch.is_inference_mode_enabled()
        if options["preconditioner"] == "element":
            raise RowProbingError(
                'preconditioner="element" probes weights, so the closure must return one number. '
                'To probe rows, leave it at "auto".'
            )
        if guided and is_inference:
            raise RowProbingError(
                "guided=True needs autograd: use no_grad(), not inference_mode()."
            )
        self.passes, self.exchange, self.settings = passes, passes.exchange, settings
        self.has_graph = bool(guided)
        self.may_differentiate = not (guided is False or options["discrete"] or is_inference)
        self._usual_cost, self._has_fixed_rounds = usual_cost, bool(options["directions"])
        self.hooks = LayerHooks(passes)
        self.called: set[int] = set()
        self.counted = self.numbers = torch.zeros(0, dtype=torch.int64)
        self.recall(memory)
        passes.unused.clear()  # What rows do not use is known from their inputs.

    @property
    def cost_of_noise(self) -> float:
        return COST_WITH_ADVANTAGES if self.memory.has_advantages else self._usual_cost

    @property
    def cost_of_copies(self) -> float:
        return 1.0 if self._has_fixed_rounds else self.cost_of_noise

    @property
    def width(self) -> int:
        """That of the stream that the guided layers write into."""
        return next(x.outputs for key, x in self.hooks.layers.items() if key in self.hooks.guided)

    def recall(self, memory: Surveyed) -> None:
        self.memory, self.known = memory, memory.known()
        self.body = [key for key, known in self.known.items() if known.band is not None]
        self.hooks.streams_axis = memory.streams_axis
        self.hooks.guided = set(self.body if memory.guides else ())

    def weight(self, index: int) -> Weight:
        return next(weight for weight in self.passes.weights if weight.index == index)

    def number(self, losses: Tensor, counted: Tensor, span: Span) -> None:
        """Give the unperturbed pass's losses their numbers in the job."""
        self.counted, device = counted[: span.own], counted.device
        self.numbers = torch.full((max(1, losses.numel()),), -1, device=device)
        self.numbers[self.counted] = torch.arange(span.first, span.first + span.own, device=device)
        if losses.dim():  # One number is a mean, which processes weigh.
            self.exchange.share_rows(span)

    def numbers_of(self, losses: Tensor) -> Tensor:
        """The same for some of them. A second call of the model on the same rows wraps around."""
        return self.numbers.to(losses.device)[losses % len(self.numbers)]

    def submit(self, losses: Tensor | None) -> int:
        if losses is not None and losses.dim():
            losses = losses.flatten()[self.counted]
        return self.passes.submit(losses)

    def evaluate(self, watches: Sequence[Watch], shares_first: bool = True) -> Losses:
        """The job's losses under each watch. Processes may share these passes out."""
        numbers: list[int] = []
        for watch in watches:
            is_own = self.exchange.owns(self.passes.next_number) or not (shares_first or numbers)
            numbers.append(self.submit(self.hooks.run(watch) if is_own else None))
        return self.passes.losses(numbers)

    def gathered(self, tables: Sequence[Tensor]) -> list[Tensor]:
        """All processes' lines of some tables, each of which has as many lines here."""
        (span,), _ = self.exchange.tally([len(tables[0])], [])
        if span.own == span.total == len(tables[0]):
            return self.exchange.sum_over_rows(list(tables))
        ends = span.first, span.total - span.first - span.own
        padded = [nn.functional.pad(t[: span.own], (0, 0) * (t.dim() - 1) + ends) for t in tables]
        return self.exchange.sum_over_rows(padded)
