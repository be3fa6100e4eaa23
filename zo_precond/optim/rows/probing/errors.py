"""The head's error, by autograd from the loss down to the last block's output and no further."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from zo_precond.optim.engine.errors import RowProbingError
from zo_precond.optim.engine.hardware import wide_type
from zo_precond.optim.rows import tokens
from zo_precond.optim.rows.probing.survey import NO_GRAPH

LAST_BLOCK, NEW_TOKENS = -1, -2


@dataclass
class Tap:
    """One call of the last block or of a head's layer, at whose output a graph begins."""

    key: int
    call: int
    """How many calls of it the pass has made before."""
    first: int
    """How many sequences those had."""
    values: Tensor
    """[sequences, positions, width]: the block's output, or the layer's input."""
    leaf: Tensor


@dataclass
class Kept:
    """The tokens of one call that a step learns from, with a line for each."""

    call: int
    size: int
    """The call's sequences times its positions."""
    places: Tensor
    """Among those."""
    sequences: Tensor
    """Numbered through the pass."""
    weights: Tensor
    errors: Tensor
    values: Tensor
    factors: Tensor
    """On the errors, since they were probed."""
    inputs: dict[int, Tensor] = field(default_factory=dict)
    """By layer below the head, x, once a pass has shown it."""

    def reweigh(self, errors: Tensor) -> None:
        """The closure has gone on to weigh the losses, and these are the call's errors now."""
        now = errors.flatten(0, 1)[self.places].to(self.errors)
        squares = self.errors.square().sum(1)
        self.factors = (torch.linalg.vecdot(now, self.errors) / squares).where(squares > 0, 0)


class Choice:
    """A call's kept tokens, in slots [sequences, slots]. Making it waits for the device.

    Attributes:
        lengths: The `live` tokens of each sequence that has an error, and else 0.
        slots: Those that hold a token, once flattened.
    """

    def __init__(self, tap: Tap, errors: Tensor, key: int, live: Tensor | None = None) -> None:
        sizes = torch.linalg.vector_norm(errors, dim=2, dtype=wide_type(errors))
        live = torch.ones_like(sizes, dtype=torch.bool) if live is None else live.to(sizes.device)
        # An error that is not finite is kept, so that the step is skipped.
        positions, weights = tokens.keep(sizes.nan_to_num(1.0, 1.0) * live, key)
        counts = (weights > 0).sum(1)
        held, lengths = torch.stack([counts, live.sum(1)]).tolist()
        self.tokens = sum(lengths)
        self.lengths = [length * bool(count) for count, length in zip(held, lengths, strict=True)]
        self.positions, self.weights = (v[:, : max(1, *held)] for v in (positions, weights))
        self.slots = (self.weights == 0).flatten().byte().argsort(stable=True)[: sum(held)]
        rows = torch.arange(len(sizes), device=sizes.device)[:, None].expand_as(self.positions)
        self.errors = errors[rows, self.positions].to(sizes.dtype)
        rows, positions, weights, errors = (
            table.flatten(0, 1)[self.slots]
            for table in (rows, self.positions, self.weights, self.errors)
        )
        places, values = rows * sizes.shape[1] + positions, tap.values[rows, positions]
        lines = places, tap.first + rows, weights, errors, values, torch.ones_like(weights)
        self.kept = Kept(tap.call, sizes.numel(), *lines)


def errors_at(taps: Sequence[Tap], result: Any, keep_graph: bool) -> list[Tensor]:
    """The gradient of the sum of `result` at each, as [sequences, positions, width]."""
    found: Sequence[Tensor | None] = [None] * len(taps)
    if taps and not (isinstance(result, Tensor) and not result.numel()):
        if not isinstance(result, Tensor) or not result.requires_grad:
            raise RowProbingError(NO_GRAPH)
        leaves, ones = [tap.leaf for tap in taps], torch.ones_like(result)
        found = torch.autograd.grad(result, leaves, ones, keep_graph, allow_unused=True)
        if all(error is None for error in found):
            raise RowProbingError(NO_GRAPH)
    return [
        (tap.leaf.detach() if error is None else error).reshape(*tap.values.shape[:2], -1)
        for tap, error in zip(taps, found, strict=True)
    ]
