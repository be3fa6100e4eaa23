"""The forward passes of one step: the same closure, the same randomness, other weights."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from zo_precond.optim.engine.buffers import Buffers
from zo_precond.optim.engine.closures import as_scalar, eager, refusing_backward
from zo_precond.optim.engine.exchange import Exchange
from zo_precond.optim.engine.interrupts import uninterrupted
from zo_precond.optim.engine.observer import Observer
from zo_precond.optim.engine.shards import is_sharded, reshard
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.probing.weights.addresses import AddressBook
from zo_precond.optim.probing.weights.interception import Interception
from zo_precond.optim.probing.weights.probe import NOWHERE, Direction, Probe
from zo_precond.optim.probing.weights.products import Products
from zo_precond.random_streams import RandomStreams

# Up to this many bytes, weights are copied and written in place: that is simpler and faster.
SMALL_BYTES = 1 << 20


class NonFiniteLoss(Exception):
    """A pass returned NaN or an infinity."""


class Passes:
    """Runs passes without waiting for them, and hands out a ticket for each loss.

    `written` holds the indices of the weights that are perturbed in place over an exact copy,
    rather than by interception. Given None, the first pass finds out which those must be.
    """

    def __init__(
        self,
        closure: Callable[[], Any],
        weights: Sequence[Weight],
        written: list[int] | None,
        exchange: Exchange,
        rounding_key: int,
    ) -> None:
        self.weights = weights
        self.observer = Observer()
        self.count = 0
        self.loss_like = torch.zeros(())
        self._closure = closure
        self._exchange = exchange
        self._rounding_key = rounding_key
        self._products = Products(weights)
        self._tickets: dict[tuple[Direction, float], int] = {}
        self._pending: list[Tensor | None] = []
        self._values: list[float] = []
        self._copies: dict[int, tuple[Weight, Tensor]] = {}
        self._dirty: set[int] = set()
        self._devices = {weight.values.device for weight in weights}
        self._streams = RandomStreams(self._devices)
        self._after_first: tuple[RandomStreams, Buffers] | None = None
        self._first_of_another: Probe | None = None
        self._exploring = written is None
        if written is None:
            small = sum(weight.parameter.nbytes for weight in weights) <= SMALL_BYTES
            written = [w.index for w in weights if small or is_sharded(w.parameter)]
        self._assign(written)

    def at(self, direction: Direction = NOWHERE, distance: float = 0.0) -> int:
        """The ticket for the loss at θ + distance·direction. No point is evaluated twice."""
        point = (direction, distance)
        if point not in self._tickets:
            ticket = self._tickets[point] = len(self._tickets)
            probe = Probe(direction, distance, self._rounding_key)
            owned = self._exchange.owns(ticket)
            loss = None
            if self._exploring:
                loss = self._explore(probe)
            elif owned:
                loss = self._run(probe)[0]
            elif ticket == 0:
                self._first_of_another = probe
            self._pending.append(loss if owned else None)
            self.count += 1
        return self._tickets[point]

    def losses(self, tickets: Sequence[int]) -> list[float]:
        """Wait for all passes so far. Raises `NonFiniteLoss` if any of them has failed."""
        if self._pending:
            self._catch_up()
            self._values += self._exchange.settle(self._pending)
            self._pending = []
            if not all(map(math.isfinite, self._values)):
                raise NonFiniteLoss
        return [self._values[ticket] for ticket in tickets]

    @property
    def received(self) -> list[float]:
        """The losses that have arrived, by ticket, finite or not."""
        return self._values

    @contextmanager
    def running(self) -> Iterator[None]:
        """Leaves the weights as they were; buffers and random streams as after one pass."""
        try:
            with ExitStack() as stack:
                stack.enter_context(torch.no_grad())
                stack.enter_context(eager())
                hook = torch.nn.modules.module.register_module_forward_pre_hook(self.observer)
                stack.callback(hook.remove)
                yield
        except NonFiniteLoss:
            self._leave(self._after_first[0] if self._after_first else self._streams)
            raise
        except BaseException:
            self._leave(self._streams)
            raise
        self._leave(*(self._after_first or (self._streams,)))
        self.observer.buffers.warn_of_unsaved_changes()

    def _catch_up(self) -> None:
        """The step's first pass moves the buffers, so where they move every process makes it."""
        probe, self._first_of_another = self._first_of_another, None
        if probe is not None and (self._after_first is None or self.observer.buffers.changed()):
            self._run(probe, is_first=True)

    def _leave(self, streams: RandomStreams, buffers: Buffers | None = None) -> None:
        with uninterrupted(), torch.no_grad():
            self._write(Probe(NOWHERE, 0.0, 0))
            self.observer.buffers.restore()
            if buffers is not None:
                buffers.restore()
            streams.restore()

    def _assign(self, written: list[int]) -> None:
        chosen = set(written)
        self._book = AddressBook(w for w in self.weights if w.index not in chosen)
        chosen.update(weight.index for weight in self._book.overlapping)
        self.written = sorted(chosen)
        for weight in self.weights:
            if weight.index in chosen and weight.index not in self._copies:
                self._copies[weight.index] = weight, weight.values.clone()

    def _write(self, probe: Probe) -> None:
        for index, (weight, copy) in self._copies.items():
            if probe.moves(weight):
                self._dirty.add(index)
                probe.write(weight, copy, weight.values)
            elif index in self._dirty:
                weight.values.copy_(copy)
                self._dirty.discard(index)
        for module in self.observer.modules.values():
            reshard(module)
        torch.clear_autocast_cache()

    def _run(self, probe: Probe, is_first: bool = False) -> tuple[Tensor, set[int]]:
        """One pass: its loss, and which of the intercepted weights it read."""
        if self._after_first is not None:
            self._streams.restore()
            self.observer.buffers.restore()
        self._write(probe)
        if self._book.weights:
            with Interception(self._book, self._products, probe) as interception:
                loss = as_scalar(self._closure())
            seen = interception.seen
        else:
            loss, seen = as_scalar(self._closure()), set()
        if is_first or self._after_first is None:
            self.loss_like = loss
            modules = self.observer.modules.values()
            self._after_first = RandomStreams(self._devices), Buffers(modules)
        return loss, seen

    def _explore(self, probe: Probe) -> Tensor:
        """The first pass of all. A weight that it does not show is unused, or read behind our back.

        TorchScript, extensions, other threads and NumPy views read memory unseen.
        """
        self._exploring = False
        with refusing_backward(self.weights):
            loss, seen = self._run(probe)
        unseen = [weight for weight in self._book.weights if weight.index not in seen]
        size = sum(weight.values.nbytes for weight in unseen)
        if size > SMALL_BYTES:
            with _disturbed(unseen):
                used = not torch.equal(self._run(probe)[0], loss)
            self.count += 1
            if used and loss.isfinite():
                warnings.warn(
                    f"The closure reads {len(unseen)} parameters where PyTorch does not show it "
                    "(TorchScript, an extension, another thread or a NumPy view). They are probed "
                    f"in place, over a copy that takes {size / 1e6:.0f} MB during a step.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            else:  # Zeros do not show the disturbance.
                unseen = [weight for weight in unseen if not weight.sample().any()]
        self._assign(self.written + [weight.index for weight in unseen])
        if any(probe.moves(weight) for weight in unseen):
            self.count += 1
            return self._run(probe)[0]
        return loss


@contextmanager
def _disturbed(weights: Sequence[Weight]) -> Iterator[None]:
    """Flip the top bit of each mantissa, which needs no copy to undo."""

    def flip() -> None:
        for weight in weights:
            integers = {2: torch.int16, 4: torch.int32, 8: torch.int64}[weight.values.itemsize]
            top_bit = round(0.5 / torch.finfo(weight.values.dtype).eps)
            weight.values.view(integers).bitwise_xor_(top_bit)

    with ExitStack() as stack:
        with uninterrupted():
            flip()
            stack.callback(uninterrupted()(flip))
        yield
