"""Data parallelism: processes share their losses, and to probe rows, their layers' inputs."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, distributed

from zo_precond.optim.engine.errors import ExchangeError, lost_peer
from zo_precond.optim.engine.shards import is_sharded
from zo_precond.optim.engine.weights import Weight

Split = Literal["batch", "probes"]

_STEPS_BETWEEN_CHECKS = 32


class Observed(NamedTuple):
    """What only this process knows, and all must agree on."""

    passes: int
    called_a_module: bool
    unused: set[int]


class Span(NamedTuple):
    """Where this process's `own` things stand among the job's `total`."""

    first: int
    own: int
    total: int


class Exchange:
    """Turns the losses of this process's passes into those of the whole job, for one step.

    Attributes:
        passes: The first process's count of passes at the last exchange, which all go by.
        stops: Whether any process has asked to stop.
        unused: The parameters that no process has read.
    """

    def __init__(
        self,
        group: Any,
        split: Split,
        share: float,
        weights: Sequence[Weight],
        step: int,
        settings: object,
        wants_to_stop: Callable[[], bool],
    ) -> None:
        joined = distributed.is_available() and distributed.is_initialized()
        self._wants_to_stop = wants_to_stop
        self.passes = 0
        self.stops = False
        self.unused: set[int] = set()
        self._indices = [weight.index for weight in weights]
        self._group = group
        self._processes = distributed.get_world_size(group) if joined else 1
        self._rank = distributed.get_rank(group) if joined else 0
        self._splits_probes = split == "probes" and self._processes > 1
        self._splits_rows = split == "batch" and self._processes > 1
        self._rows, self._row_count = slice(None), 1
        self._share = 1.0 if self._splits_probes else share
        self._device = weights[0].values.device
        replicated = [weight for weight in weights if not is_sharded(weight.parameter)]
        if self._splits_probes and len(replicated) < len(weights):
            raise ValueError(
                'Under FSDP every process takes part in every pass: use split="batch".'
            )
        checks = self._processes > 1 and step % _STEPS_BETWEEN_CHECKS == 0
        self._fingerprint = _fingerprint(replicated, step) if checks else 0
        self._settings = (step, split, settings)

    def owns(self, number: int) -> bool:
        """Whether this process reports the loss of the step's pass `number`."""
        return not self._splits_probes or number % self._processes == self._rank

    @property
    def has_rows(self) -> bool:
        """False for a process that runs the model only to keep the others company."""
        return self._processes == 1 or self._share > 0

    def anywhere(self, flag: bool) -> bool:
        """Whether it holds for any process's rows."""
        return self._sum([flag])[0] > 0 if self._splits_rows else flag

    def tally(
        self, counts: Sequence[int], flags: Sequence[object]
    ) -> tuple[list[Span], list[bool]]:
        """Number each kind of thing over the processes, and find whether any has each flag."""
        if not self._splits_rows:
            return [Span(0, count, count) for count in counts], [bool(flag) for flag in flags]
        ranks, counts = self._processes, [count * self.has_rows for count in counts]
        own = [count * (rank == self._rank) for count in counts for rank in range(ranks)]
        message = list(map(int, self._sum([*own, *map(bool, flags)])))
        by_rank = [message[start : start + ranks] for start in range(0, len(own), ranks)]
        spans = [Span(sum(n[: self._rank]), n[self._rank], sum(n)) for n in by_rank]
        return spans, [flag > 0 for flag in message[len(own) :]]

    def share_rows(self, span: Span) -> None:
        """From now on, each pass gives several losses, which take their place in the job's."""
        self._rows, self._row_count = slice(span.first, span.first + span.own), span.total

    def weigh_by(self, count: int) -> None:
        """This process's one number is a mean of `count` losses. One may be a mean itself."""
        if self._splits_rows and self._share and count != 1:
            self._share = count

    def share_of_mean(self) -> float:
        """What this process's one number counts for in the job's."""
        return self._share / (self._sum([self._share])[0] or 1.0) if self._splits_rows else 1.0

    def sum_over_rows(self, tensors: list[Tensor]) -> list[Tensor]:
        """Each tensor's sum over the processes that have rows of their own."""
        if not self._splits_rows or not tensors:
            return tensors
        message = torch.cat([tensor.flatten().to(self._carrier) for tensor in tensors])
        self._all_reduce(message if self.has_rows else message.zero_())
        parts = zip(message.split([tensor.numel() for tensor in tensors]), tensors, strict=True)
        return [part.view_as(tensor).to(tensor) for part, tensor in parts]

    def settle(self, losses: Sequence[Tensor | None], seen: Observed) -> NDArray[np.float64]:
        """The job's losses by pass and row, from None for another's pass. Here a step waits."""
        values = np.zeros((len(losses), self._row_count))
        if own := {number: loss for number, loss in enumerate(losses) if loss is not None}:
            arrived = np.array(torch.stack(list(own.values())).tolist(), dtype=np.float64)
            values[list(own), self._rows] = arrived.reshape(len(own), -1) if arrived.size else 0.0
        if self._processes == 1:
            self.passes, self.stops = seen.passes, self._wants_to_stop()
            self.unused = set(seen.unused)
            return values

        # One loss a pass is a mean, and that of an empty shard is often NaN.
        is_mean = self._rows == slice(None)
        if is_mean:
            values = values * self._share if self._share else np.zeros_like(values)
        weighted = values.ravel().tolist()
        counted = seen.passes if self._rank == 0 else 0
        view = int(seen.called_a_module)
        checksums = [zlib.crc32(repr(self._settings).encode()), self._fingerprint, view]
        message = self._sum(
            [*weighted, self._share, counted, self._wants_to_stop(), not seen.unused, *checksums]
        )
        *sums, shares, passes, stops, use_all = message[: -len(checksums)]
        totals = message[-len(checksums) :]
        for checksum, total, problem in zip(checksums, totals, _DISAGREEMENTS, strict=True):
            if total != self._processes * checksum:
                raise ExchangeError(problem)
        if shares == 0:
            raise ValueError("Every process passed weight=0: the step has no rows.")
        self.passes, self.stops = int(passes), stops > 0
        self.unused = set()
        if not use_all:
            readers = self._sum([index not in seen.unused for index in self._indices])
            self.unused = {i for i, count in zip(self._indices, readers, strict=True) if not count}
        return np.reshape(sums, values.shape) / (shares if is_mean and self._splits_rows else 1.0)

    @property
    def _carrier(self) -> torch.device:
        return (
            torch.device("cpu") if distributed.get_backend(self._group) == "gloo" else self._device
        )

    def _sum(self, numbers: Sequence[float]) -> list[float]:
        message = torch.tensor(numbers, dtype=torch.float64, device=self._carrier)
        self._all_reduce(message)
        return message.tolist()

    def _all_reduce(self, message: Tensor) -> None:
        try:
            distributed.all_reduce(message, group=self._group)
        except RuntimeError as error:
            raise ExchangeError(lost_peer(error)) from error


_DISAGREEMENTS = (
    "The processes' optimizers differ in their step, seed, learning rate or another setting. Make "
    "them with the same arguments, and load the same state into each.",
    "The processes hold different weights. Build the model from one seed on all of them, or "
    "broadcast it once.",
    "The processes do not run the model alike. A process with no rows must still run the model, on "
    "any row, and pass weight=0.",
)


def _fingerprint(weights: Sequence[Weight], step: int) -> int:
    """A checksum of a sample of each tensor. A step moves every element, so a sample is enough."""
    checksum = 0
    for weight in weights:
        sample = weight.sample(step).contiguous().view(torch.uint8)
        checksum = zlib.crc32(sample.cpu().numpy().tobytes(), checksum)
    return checksum
