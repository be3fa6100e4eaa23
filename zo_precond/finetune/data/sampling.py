"""Which rows are copies of each other, and which to hold out."""

from collections.abc import Iterable, Sequence
from hashlib import blake2b

import numpy as np


def hash_rows(rows: Iterable[Sequence[str | None]]) -> np.ndarray:
    """64 bits for each row, whatever its letter case and spacing. Runs store these."""
    texts = (
        "\0".join([" ".join(words) for cell in row if cell and (words := cell.split())])
        for row in rows
    )
    digests = (
        blake2b(t.casefold().encode(errors="replace"), digest_size=8).digest() for t in texts
    )
    return np.fromiter(digests, "S8").view("<u8")


def hold_out(hashes: np.ndarray, labels: np.ndarray, count: int, seed: list[int]) -> np.ndarray:
    """A mask of about `count` rows, which does not depend on the rows' order.

    Copies stay together. Each label gives its share, and keeps a row for training.
    """
    shuffled = hashes * (
        np.random.default_rng(seed).integers(2**64, dtype=np.uint64) | np.uint64(1)
    )
    _, text_of, copies = np.unique(shuffled, return_inverse=True, return_counts=True)
    queue = np.lexsort((text_of, copies[text_of] > count, labels))
    # A text's turn is the share of its label's rows that stand before it in the queue.
    turn = np.zeros(len(copies))
    for rows in np.split(queue, np.flatnonzero(np.diff(labels[queue])) + 1):
        np.maximum.at(turn, text_of[rows], (np.arange(len(rows)) + 0.5) / len(rows))
        turn[text_of[rows[-1]]] = np.inf
    order = np.argsort(turn, kind="stable")[: np.isfinite(turn).sum()]
    taken = max(1, int(np.searchsorted(np.cumsum(copies[order]), count, side="right")))
    return np.isin(text_of, order[:taken])
