"""Passes at θ + αz, which leave θ as it was."""

import math
import statistics
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import astuple, dataclass, field

import numpy as np
import torch
from torch import Tensor

from zo_precond.noise import Distribution
from zo_precond.optim.engine.closures import refusing_backward
from zo_precond.optim.engine.interrupts import uninterrupted
from zo_precond.optim.engine.passes import Losses, NonFiniteLoss, Passes
from zo_precond.optim.engine.shards import is_sharded
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.update import Purpose, Scale, StepSettings, Update
from zo_precond.optim.engine.weights import Weight, magnitudes
from zo_precond.optim.probing.base import NOWHERE, Direction, Probing
from zo_precond.optim.probing.weights.addresses import AddressMap
from zo_precond.optim.probing.weights.interception import Interception
from zo_precond.optim.probing.weights.probe import Probe
from zo_precond.optim.probing.weights.products import Products
from zo_precond.optim.probing.weights.resolution import smallest_probes

# Up to this many bytes, weights are copied and written in place: that is simpler and faster.
SMALL_BYTES = 1 << 20
_STEPS_BETWEEN_MAGNITUDES = 32
# No probe is larger than a tensor's own weights, or than this where those are smaller.
_SMALLEST_CEILING = 0.1


@dataclass
class WeightMemory:
    magnitudes: list[float] = field(default_factory=list)
    """Each trained tensor's typical size."""
    written: list[int] | None = None
    """The parameters that are perturbed in place over an exact copy, and not by interception."""


class WeightProbing(Probing):
    """One loss a pass. `floors` and `ceilings` bound the size of each tensor's probes."""

    def __init__(self, passes: Passes, settings: StepSettings, state: State) -> None:
        super().__init__(passes, settings)
        self.weights = weights = passes.weights
        self.dim = sum(weight.size for weight in weights)
        self._state = state
        self._memory = memory = WeightMemory(**state.recall("weights"))
        if not memory.magnitudes or settings.step % _STEPS_BETWEEN_MAGNITUDES == 0:
            memory.magnitudes = magnitudes(weights)
        self.floors = smallest_probes(weights, memory.magnitudes)
        self.ceilings = [max(magnitude, _SMALLEST_CEILING) for magnitude in memory.magnitudes]
        self._rounding_key = settings.key(Purpose.PROBE_ROUNDING)
        self._products = Products(weights)
        self._copies: dict[int, tuple[Weight, Tensor]] = {}
        self._dirty: set[int] = set()
        self._first_of_another: Probe | None = None
        self._exploring = memory.written is None
        small = sum(weight.parameter.nbytes for weight in weights) <= SMALL_BYTES
        usual = (weight.index for weight in weights if small or is_sharded(weight.parameter))
        self._write_in_place(list(usual) if memory.written is None else memory.written)
        passes.cleanup.callback(self._write, Probe(NOWHERE, 0.0, 0))

    def losses(self, numbers: Sequence[int]) -> Losses:
        # The step's first pass moves the buffers, so where they move every process makes it.
        probe, self._first_of_another = self._first_of_another, None
        if probe and (not self.passes.has_run or self.passes.observer.buffers.changed()):
            self._run(probe, is_first=True)
        return super().losses(numbers)

    def alpha_range(self, scales: Sequence[Scale]) -> tuple[float, float]:
        largest = [max(scale) if isinstance(scale, tuple) else scale for scale in scales]
        limits = [
            (f / s, c / s) for f, c, s in zip(self.floors, self.ceilings, largest, strict=True) if s
        ]
        floors, ceilings = zip(*limits, strict=True)
        return statistics.median(floors), min(ceilings)

    def update(
        self, coefficients: Losses, scales: Sequence[Scale], distribution: Distribution = "sign"
    ) -> Update:
        with np.errstate(over="ignore"):
            rounded = coefficients.ravel().astype(np.float32).tolist()
        if not all(map(math.isfinite, rounded)):
            raise NonFiniteLoss
        by_index = dict(zip((weight.index for weight in self.weights), scales, strict=True))
        every = [by_index.get(index, 0.0) for index in range(sum(self.settings.group_sizes))]
        return Update(*astuple(self.settings), distribution, tuple(rounded), tuple(every))

    def _evaluate(self, direction: Direction, distance: float) -> Tensor | None:
        probe, number = Probe(direction, distance, self._rounding_key), self.passes.next_number
        if self._exploring:
            return self._explore(probe)
        if self.passes.exchange.owns(number):
            return self._run(probe)[0]
        if number == 0:
            self._first_of_another = probe
        return None

    def _write_in_place(self, indices: list[int]) -> None:
        chosen = set(indices)
        self._addresses = AddressMap(w for w in self.weights if w.index not in chosen)
        chosen.update(weight.index for weight in self._addresses.overlapping)
        self._written = self._memory.written = sorted(chosen)
        self._state.remember(weights=self._memory)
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
        self.passes.observer.reshard()
        torch.clear_autocast_cache()

    def _run(self, probe: Probe, is_first: bool = False) -> tuple[Tensor, set[int]]:
        """One pass: its loss, and which of the intercepted weights it read."""
        self._write(probe)
        if not self._addresses.weights:
            return self.passes.call(is_first=is_first), set()
        with Interception(self._addresses, self._products, probe) as interception:
            return self.passes.call(is_first=is_first), interception.seen

    def _explore(self, probe: Probe) -> Tensor:
        """The first pass of all. A weight that it does not show is unused, or read behind our back.

        TorchScript, extensions, other threads and NumPy views read memory unseen.
        """
        self._exploring = False
        with refusing_backward(self.weights):
            loss, seen = self._run(probe)
        unseen = [weight for weight in self._addresses.weights if weight.index not in seen]
        size = sum(weight.values.nbytes for weight in unseen)
        if size > SMALL_BYTES:
            with _disturbed(unseen):
                used = not torch.equal(self._run(probe)[0], loss)
            self.passes.count += 1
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
        self._write_in_place(self._written + [weight.index for weight in unseen])
        if any(probe.moves(weight) for weight in unseen):
            self.passes.count += 1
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
