"""Passes at θ + αz, which leave θ as it was."""

import math
import statistics
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field

import numpy as np
import torch
from torch import Tensor

from zo_precond.estimation.finite_difference import second_difference
from zo_precond.noise import Distribution, warn_if_slow
from zo_precond.optim.engine.closures import not_a_loss, refusing_backward
from zo_precond.optim.engine.errors import OtherProbing
from zo_precond.optim.engine.interrupts import uninterrupted
from zo_precond.optim.engine.passes import Losses, NonFiniteLoss, Passes
from zo_precond.optim.engine.shards import is_sharded
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.update import Purpose, Scale, StepSettings, Update
from zo_precond.optim.engine.weights import Weight, magnitudes
from zo_precond.optim.rows.probing.interface import Listener, listening
from zo_precond.optim.weights.addresses import AddressMap
from zo_precond.optim.weights.interception import Interception, ReadWatcher
from zo_precond.optim.weights.probe import NOWHERE, Direction, Probe
from zo_precond.optim.weights.products import Products
from zo_precond.optim.weights.resolution import smallest_probes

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
    hidden: list[int] = field(default_factory=list)
    """Those of them whose use cannot be seen."""
    never_used: list[int] | None = None


class WeightProbing:
    """One loss a pass. `floors` and `ceilings` bound the size of each tensor's probes."""

    def __init__(self, passes: Passes, settings: StepSettings, state: State) -> None:
        self.passes, self.settings = passes, settings
        self._numbers: dict[tuple[Direction, float], int] = {}
        self.weights = weights = passes.weights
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
        self._has_run = False
        self._first_of_another: Probe | None = None
        self._exploring = memory.written is None
        if self._exploring and sum(weight.parameter.nbytes for weight in weights) <= SMALL_BYTES:
            memory.written = [weight.index for weight in weights]
        self._hide(weight.index for weight in weights if is_sharded(weight.parameter))
        passes.cleanup.callback(self._write, Probe(NOWHERE, 0.0, 0))

    @staticmethod
    def set_up_passes(state: State) -> int:
        """The most passes that go to finding weights that are read unseen."""
        return 2 * (state.recall("weights").get("written") is None)

    @staticmethod
    def trained(state: State) -> set[int]:
        never_used = state.recall("weights").get("never_used")
        return set() if never_used is None else set(state.trained) - set(never_used)

    @property
    def unused(self) -> set[int]:
        """The parameters that no process had read when losses were last waited for."""
        return self.passes.exchange.unused

    def at(self, direction: Direction = NOWHERE, distance: float = 0.0) -> int:
        """Start the pass at distance·direction, unless it has been made, and give its number."""
        point = (direction, distance)
        if point not in self._numbers:
            self._numbers[point] = self.passes.submit(self._evaluate(direction, distance))
        return self._numbers[point]

    def losses(self, numbers: Sequence[int]) -> Losses:
        """Wait for these passes."""
        # The step's first pass moves the buffers, so where they move every process makes it.
        probe, self._first_of_another = self._first_of_another, None
        if probe and (not self.passes.has_run or self.passes.observer.buffers.changed()):
            self._run(probe, is_first=True)
        return self.passes.losses(numbers)

    def second_differences(self, directions: Sequence[Direction], distance: float = 1.0) -> Losses:
        """Proposition 1's oracle: uᵀHu for each u = distance·direction, and for each row."""
        sides = [self.at(u, side) for u in directions for side in (distance, -distance)]
        losses = self.losses([self.at(), *sides])
        return second_difference(losses[1::2], losses[2::2], losses[0])

    def differences(self, losses: Losses, behind: Losses) -> Losses:
        """α·slope for each probe, from the unperturbed losses and then theirs.

        All are raised by about α²·tr(ΣH)/2, which their mean takes out, or a probe `behind`.
        """
        ahead, count = losses[1:], len(losses) - 1
        if count == 1:
            return (ahead - behind) / 2
        return (ahead - ahead.mean(axis=0)) * count / (count - 1)

    def alpha_range(self, scales: Sequence[Scale]) -> tuple[float, float]:
        """The least α that the number formats resolve, and the most that the model bears."""
        largest = [max(scale) if isinstance(scale, tuple) else scale for scale in scales]
        limits = [
            (f / s, c / s) for f, c, s in zip(self.floors, self.ceilings, largest, strict=True) if s
        ]
        floors, ceilings = zip(*limits, strict=True)
        return statistics.median(floors), min(ceilings)

    def update(
        self, coefficients: Losses, scales: Sequence[Scale], distribution: Distribution = "sign"
    ) -> Update:
        """The move by −lr·Σ coefficients[k]·scales·z_k, along the step's directions z_k."""
        warn_if_slow(self.weights[0].values.device)
        with np.errstate(over="ignore"):
            rounded = coefficients.ravel().astype(np.float32).tolist()
        if not all(map(math.isfinite, rounded)):
            raise NonFiniteLoss
        never_used, unused = self._memory.never_used, self.unused
        self._memory.never_used = sorted(unused if never_used is None else unused & {*never_used})
        self._state.remember(weights=self._memory)
        by_index = {
            w.index: s for w, s in zip(self.weights, scales, strict=True) if w.index not in unused
        }
        every = [by_index.get(index, 0.0) for index in range(sum(self.settings.group_sizes))]
        return Update(
            **asdict(self.settings),
            distribution=distribution,
            coefficients=tuple(rounded),
            scales=tuple(every),
        )

    def _evaluate(self, direction: Direction, distance: float) -> Tensor | None:
        probe, number = Probe(direction, distance, self._rounding_key), self.passes.next_number
        if self._exploring:
            return self._explore(probe)
        if self.passes.exchange.owns(number):
            return self._run(probe)
        if number == 0:
            self._first_of_another = probe
        return None

    def _hide(self, indices: Iterable[int]) -> None:
        """Probe these weights in place, and count them as used in every step."""
        hidden = {*self._memory.hidden, *indices}
        chosen = hidden.union(self._memory.written or ())
        self._addresses = AddressMap(w for w in self.weights if w.index not in chosen)
        overlapping = {weight.index for weight in self._addresses.overlapping}
        chosen |= overlapping
        self._hidden = hidden | overlapping
        self._memory.written, self._memory.hidden = sorted(chosen), sorted(self._hidden)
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

    def _run(self, probe: Probe, is_first: bool = False, decides: bool = False) -> Tensor:
        self._write(probe)
        watchers: list[Interception | ReadWatcher] = []
        is_own_first, self._has_run = not self._has_run, True
        if is_own_first:
            watched = AddressMap(w for w, _ in self._copies.values() if w.index not in self._hidden)
            self.passes.unused -= {weight.index for weight in watched.overlapping}
            watchers += [ReadWatcher(watched)] if watched.weights else []
        if self._addresses.weights:
            watchers.append(Interception(self._addresses, self._products, probe))
        with ExitStack() as stack:
            for watcher in watchers:
                stack.enter_context(watcher)
            stack.enter_context(listening(listener := Listener()))
            loss = self.passes.call(is_first=is_first)
        # A vector of one loss is one number, unless `row_losses` or another process knows better.
        by_row = loss.numel() != 1 or (loss.dim() > 0 and listener.announced == 1)
        if self.passes.exchange.anywhere(by_row) if decides and loss.dim() else by_row:
            raise OtherProbing(str(not_a_loss(loss)))
        self.passes.unused.difference_update(*(watcher.seen for watcher in watchers))
        if is_own_first and self._hidden:
            idle = self.passes.observer.idle_shards()
            self.passes.unused -= {
                w.index
                for w in self.weights
                if w.index in self._hidden and id(w.parameter) not in idle
            }
        return loss.reshape(())

    def _explore(self, probe: Probe) -> Tensor:
        """The first pass of all. A weight that it does not show is unused, or read out of sight.

        TorchScript, extensions, other threads and NumPy views read memory unseen.
        """
        self._exploring = False
        with refusing_backward(self.weights):
            loss = self._run(probe, decides=True)
        unseen = [
            w for w in self.weights if w.index in self.passes.unused and w.index not in self._hidden
        ]
        intercepted = [weight for weight in unseen if weight.index not in self._copies]
        if not unseen:
            return loss
        if intercepted or len(unseen) < len(self.weights):
            with _disturbed(unseen, self._copies):
                unchanged = torch.equal(self._run(probe), loss)
            self.passes.count += 1
            if unchanged:
                return loss
        size = sum(weight.values.nbytes for weight in intercepted)
        if size > SMALL_BYTES and loss.isfinite():
            warnings.warn(
                f"The closure reads {len(unseen)} parameters where PyTorch does not show it "
                "(TorchScript, an extension, another thread or a NumPy view). They are probed "
                f"in place, over a copy that takes {size / 1e6:.0f} MB during a step.",
                RuntimeWarning,
                stacklevel=2,
            )
        self._hide(weight.index for weight in unseen)
        self.passes.unused -= self._hidden
        if any(map(probe.moves, intercepted)):
            self.passes.count += 1
            return self._run(probe)
        return loss


@contextmanager
def _disturbed(
    weights: Sequence[Weight], copies: Mapping[int, tuple[Weight, Tensor]]
) -> Iterator[None]:
    """Flip the top bit of each mantissa, which needs no copy to undo. Zeros become 0.1."""
    flips = []
    for weight in weights:
        values = weight.values
        integers = {2: torch.int16, 4: torch.int32, 8: torch.int64}[values.itemsize]
        bits = round(0.5 / torch.finfo(values.dtype).eps)
        if not weight.sample().any():
            bits = int(values.new_tensor(0.1).view(integers))
        # A pass writes the weights that have a copy anew from it, if it perturbs them.
        tensors = [values, *copies.get(weight.index, ())[1:]]
        flips += [(tensor.view(integers), bits) for tensor in tensors]

    def flip() -> None:
        for integers, bits in flips:
            integers.bitwise_xor_(bits)

    with ExitStack() as stack:
        with uninterrupted():
            flip()
            stack.callback(uninterrupted()(flip))
        yield
