"""Which rows make each step's batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Rows = NDArray[np.intp]

# Rows are sorted by length among this many batches: more would pad less, but mix less too.
_POOL = 32


class BatchOrder:
    """The rows of each step, as a pure function of the seed and the step.

    An epoch holds every row. All batches are full, so an epoch's last batch may repeat a few rows
    of the others.

    Args:
        num_rows: How many rows there are. If they are fewer than `batch_size`, all are one batch.
        strata: Each row's class. Each batch then holds the classes in the data's proportions.
        lengths: Each row's length. Each batch then holds rows of like length.
    """

    def __init__(
        self,
        num_rows: int,
        batch_size: int,
        seed: int,
        *,
        strata: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
    ) -> None:
        self.batch_size = min(batch_size, num_rows)
        self.steps_in_epoch = steps_in_epoch(num_rows, batch_size)
        self._seed = seed
        self._strata = np.zeros(num_rows, dtype=int) if strata is None else np.asarray(strata)
        self._lengths = None if lengths is None else np.asarray(lengths)
        self._planned: tuple[int, Rows] | None = None

    def rows(self, step: int) -> list[int]:
        """The indices of the rows in the batch of `step`, which counts from 0."""
        epoch, position = divmod(step, self.steps_in_epoch)
        if self._planned is None or self._planned[0] != epoch:
            self._planned = epoch, self._plan(epoch)
        return self._planned[1][position].tolist()

    def _plan(self, epoch: int) -> Rows:
        # Unlike Generator's, RandomState's stream is the same in every release of NumPy.
        random = np.random.RandomState([self._seed, epoch])
        order = _interleave(self._strata, random)
        last = order[-self.batch_size :]
        others = order[: (self.steps_in_epoch - 1) * self.batch_size]
        if self._lengths is not None:
            others = _group_by_length(others, self._strata, self._lengths, _POOL * self.batch_size)
        batches = np.concatenate([others, last]).reshape(-1, self.batch_size)
        return batches[random.permutation(len(batches))]


def steps_in_epoch(num_rows: int, batch_size: int) -> int:
    return -(-num_rows // batch_size)


def split_evenly(items: Sequence[Any], parts: int) -> list[Sequence[Any]]:
    """`items` in consecutive parts whose sizes differ by at most one. None is empty."""
    parts = min(parts, len(items))
    return [items[len(items) * i // parts : len(items) * (i + 1) // parts] for i in range(parts)]


def _interleave(strata: NDArray[Any], random: np.random.RandomState) -> Rows:
    """A random order in which each class's rows are evenly spaced."""
    shuffled = random.permutation(len(strata))
    by_class = shuffled[np.argsort(strata[shuffled], kind="stable")]
    counts = np.unique(strata, return_counts=True)[1]
    rank_in_class = np.arange(len(strata)) - np.repeat(np.cumsum(counts) - counts, counts)
    phase = np.repeat(random.random_sample(len(counts)), counts)
    return by_class[np.argsort((rank_in_class + phase) / np.repeat(counts, counts), kind="stable")]


def _group_by_length(order: Rows, strata: NDArray[Any], lengths: NDArray[Any], pool: int) -> Rows:
    """Sort each class's rows by length within a pool, among the places that the class holds."""
    pools, classes = np.arange(len(order)) // pool, strata[order]
    grouped = np.empty_like(order)
    grouped[np.lexsort((classes, pools))] = order[np.lexsort((lengths[order], classes, pools))]
    return grouped
