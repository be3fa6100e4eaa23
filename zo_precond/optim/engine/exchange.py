"""Data parallelism: processes share their losses, and nothing else."""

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

    def settle(self, losses: Sequence[Tensor | None], seen: Observed) -> NDArray[np.float64]:
        """The job's losses, with None for another process's. This is where a step waits."""
        own = [loss for loss in losses if loss is not None]
        arrived = iter(torch.stack(own).tolist() if own else [])
        values = [0.0 if loss is None else float(next(arrived)) for loss in losses]
        if self._processes == 1:
            self.passes, self.stops = seen.passes, self._wants_to_stop()
            self.unused = set(seen.unused)
            return np.array(values)[:, None]

        # An empty shard's mean is often NaN, and must count for nothing.
        weighted = [value * self._share if self._share else 0.0 for value in values]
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
        return np.array(sums)[:, None] / (1.0 if self._splits_probes else shares)

    def _sum(self, numbers: Sequence[float]) -> list[float]:
        device = self._device if distributed.get_backend(self._group) != "gloo" else "cpu"
        message = torch.tensor(numbers, dtype=torch.float64, device=device)
        try:
            distributed.all_reduce(message, group=self._group)
        except RuntimeError as error:
            raise ExchangeError(lost_peer(error)) from error
        return message.tolist()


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
