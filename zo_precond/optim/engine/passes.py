"""The forward passes of one step: each runs the same closure from the same starting point."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import Module
from torch.nn.modules.module import register_module_forward_pre_hook as _observe_all

from zo_precond.optim.engine.buffers import Buffers
from zo_precond.optim.engine.closures import as_losses, eager
from zo_precond.optim.engine.exchange import Exchange, Observed
from zo_precond.optim.engine.interrupts import uninterrupted
from zo_precond.optim.engine.observer import Observer
from zo_precond.optim.engine.weights import Weight
from zo_precond.random_streams import RandomStreams

Losses = NDArray[np.float64]
"""[passes, rows]. A closure that returns one number has one row."""


class NonFiniteLoss(Exception):
    """A pass returned NaN or an infinity."""


class Passes:
    """Runs passes without waiting for them, and hands out their losses by number.

    Attributes:
        count: The passes that the job has made in this step.
        unused: The parameters that this process has not been seen to read.
        unit: A power of two that divides all losses, so that none of their squares overflows.
        averages: Whether several losses from the closure stand for their mean.
        has_gradient: Whether autograd has shown how the loss depends on the model.
        cleanup: What a way of probing must undo at the step's end, however that comes.
        received: The losses that have arrived, finite or not.
    """

    def __init__(
        self, closure: Callable[[], Any], weights: Sequence[Weight], exchange: Exchange, unit: float
    ) -> None:
        self.unit = unit
        self.weights = weights
        self.exchange = exchange
        self.observer = Observer()
        self.count = 0
        self.started_over = self.has_gradient = self.averages = False
        self.unused = {weight.index for weight in weights}
        self.cleanup = ExitStack()
        self.received: list[Losses] = []
        self.loss_like = torch.zeros(())
        self._closure = closure
        self._pending: list[Tensor | None] = []
        self._devices = {weight.values.device for weight in weights}
        self._streams = RandomStreams(self._devices)
        self._after_first: tuple[RandomStreams, Buffers] | None = None

    @property
    def has_run(self) -> bool:
        """Whether this process has called the closure."""
        return self._after_first is not None

    @property
    def next_number(self) -> int:
        return len(self.received) + len(self._pending)

    def call(self, *, is_first: bool = False, use: Callable[[Any], None] | None = None) -> Tensor:
        """Rewind, and run the closure. The step leaves what its first pass leaves.

        `use` is given the closure's result while that still has its graph.
        """
        if self.has_run:
            self._streams.restore()
            self.observer.buffers.restore()
        loss = as_losses(result := self._closure())
        if self.averages and loss.dim():
            self.exchange.weigh_by(loss.numel())
            loss = loss.to(torch.promote_types(loss.dtype, torch.float32)).mean()
        if use:
            use(result)
        if is_first or not self.has_run:
            self.loss_like = loss
            modules = self.observer.modules.values()
            self._after_first = RandomStreams(self._devices), Buffers(modules)
        return loss

    def start_over(self) -> None:
        """Undo what a way of probing has set up, after its one unperturbed pass."""
        self.cleanup.close()
        self.started_over = True
        self.unused = {weight.index for weight in self.weights}
        self.count += 1

    def submit(self, loss: Tensor | None) -> int:
        """Give a pass its number. The loss is None if another process makes the pass."""
        number = self.next_number
        self._pending.append(loss if self.exchange.owns(number) else None)
        self.count += 1
        return number

    def losses(self, numbers: Sequence[int]) -> Losses:
        """Wait for all passes so far. Raises `NonFiniteLoss` if any of them has failed."""
        if self._pending:
            observed = Observed(self.count, bool(self.observer.modules), self.unused)
            arrived = self.exchange.settle(self._pending, observed)
            self.received += list(arrived)
            self._pending = []
            if not np.isfinite(arrived).all():
                raise NonFiniteLoss
            self.unit = self.unit or _unit_for(float(np.abs(arrived[0]).mean()))
        return np.array([self.received[number] for number in numbers]) / self.unit

    @property
    def precision(self) -> float:
        """The relative spacing of the numbers that the closure returns."""
        dtype = self.loss_like.dtype
        return torch.finfo(dtype).eps if dtype.is_floating_point else 0.0

    @property
    def distinct(self) -> int:
        """How many different results the passes have given."""
        return len({(losses + 0.0).tobytes() for losses in self.received})  # −0 is 0.

    @contextmanager
    def running(self) -> Iterator[None]:
        """Leaves the weights as they were; buffers and random streams as after one pass."""
        try:
            with ExitStack() as stack:
                stack.enter_context(torch.no_grad())
                stack.enter_context(eager())
                # On a GPU, autograd's own thread would warn that it has no context.
                stack.enter_context(torch.autograd.set_multithreading_enabled(False))
                self._hook = _observe_all(self.observer)
                stack.callback(lambda: self._hook.remove())
                yield
        except NonFiniteLoss:
            self._leave(self._after_first[0] if self._after_first else self._streams)
            raise
        except BaseException:
            self._leave(self._streams)
            raise
        self._leave(*(self._after_first or (self._streams,)))
        self.observer.buffers.warn_of_unsaved_changes()

    @contextmanager
    def unobserved(self, model: Module) -> Iterator[None]:
        """In here a compiled `model` runs its graph, which any hook would break."""
        on_call, self.observer.on_call = self.observer.on_call, None
        for module in model.modules():
            self.observer(module, ())
        self.observer.on_call = on_call
        self._hook.remove()
        try:
            with torch.compiler.set_stance("default"):
                yield
        finally:
            self._hook = _observe_all(self.observer)

    def _leave(self, streams: RandomStreams, buffers: Buffers | None = None) -> None:
        with uninterrupted(), torch.no_grad():
            self.cleanup.close()
            self.observer.reshard()
            self.observer.buffers.restore()
            if buffers is not None:
                buffers.restore()
            streams.restore()


def _unit_for(size: float) -> float:
    """1 for any loss of an ordinary size."""
    return 2.0 ** (int(math.log2(size) / 64) * 64) if size else 1.0
