"""All that a loss can tell a step on rows. Outside a step, none of it has any effect.

A loss runs each call of its model through `scored`, with a `RowLayout` that says which tokens each
loss belongs to. The step then differentiates the head. If the `listener` wants copies of tokens,
the loss may also make that call under its `offered`, and the step probes those.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor, nn


@dataclass(frozen=True, eq=False)
class Owners:
    """For [sequences, positions] of activations: the number of the loss that owns each, or −1.

    By row, all of a sequence's positions have one owner. By token, each loss owns one position.
    """

    index: Tensor
    by_token: bool = False

    @classmethod
    def of_rows(cls, live: Tensor, rows: Tensor | None = None) -> Self:
        """Each sequence's `live` tokens belong to its number in `rows`."""
        rows = torch.arange(len(live), device=live.device) if rows is None else rows
        return cls(torch.where(live, rows[:, None], -1))

    @classmethod
    def of_tokens(cls, scored: Tensor) -> Self:
        """Each `scored` position has a loss, in row-major order."""
        return cls(ordinals(scored), True)

    @cached_property
    def owned(self) -> Tensor:
        return self.index >= 0


def ordinals(marked: Tensor) -> Tensor:
    """0, 1, 2 and so on where `marked`, in row-major order, and −1 elsewhere."""
    return torch.where(marked, marked.flatten().cumsum(0).view_as(marked) - 1, -1)


@dataclass(frozen=True)
class RowLayout:
    """What one call of a model does with its `count` losses, as its caller knows it."""

    count: int
    owners: Owners
    encoder: nn.Module | None = None
    encoder_owners: Owners | None = None
    """None leaves the encoder unprobed."""
    live: Tensor | None = None
    """The positions that are not padding, for a model that is given no mask."""
    summaries: Tensor | None = None
    """[sequences]: the position that the head is likely to read, if it reads one of each."""
    from_end: bool = False
    """Whether activations of another length end where the layout does, as in generation.

    Otherwise they may only be longer, because the model has padded them on the right.
    """
    in_nats: bool = True
    """Whether the losses are cross-entropies, whose scale is known."""
    has_advantages: bool = False
    """Whether each is weighed by how its sampled reply fared, as in a policy gradient."""


class NewTokens(NamedTuple):
    """What one call shows of the tokens that `wanted_tokens` has named."""

    ids: Tensor | None
    """[sequences, positions]: what the blocks have read, if that is known."""
    hidden: Tensor
    """[sequences, positions, width]: the head's input."""
    errors: Tensor
    """[sequences, positions, tokens]: the slope of each loss in their logits."""


class Copier(Protocol):
    """Runs copies of a causal model's tokens, against the keys and values of one call.

    `at` [sequences, copies] has the token that each copies. `positions` are the `position_ids` that
    the model's blocks were given in that call, if any.
    """

    model: nn.Module
    ids: Tensor
    live: Tensor

    def fill(self) -> None:
        """Make that call with no head, for its keys and values."""

    def run(self, at: Tensor, positions: Tensor | None) -> None:
        """Call the model with no head. A copy sees the live tokens before it, and itself."""

    def second_differences(self, at: Tensor, positions: Tensor | None) -> Tensor:
        """Of the cross-entropy against the model's own odds, for copies that come in threes.

        Each three is a centre and its two sides, and gives one number.
        """


class Listener:
    """A pass, as its closure meets it. This one wants nothing but to count the losses.

    Attributes:
        has_graph: Whether the closure runs with gradients on, so that it can turn them off.
        first_copied_block: If the pass wants copies, the lowest block that they go through.
        announced: The number of losses that have been announced, if any have.
    """

    def __init__(self, has_graph: bool = False) -> None:
        self.has_graph, self.is_paused = has_graph, False
        self.first_copied_block: int | None = None
        self.announced: int | None = None

    @property
    def is_ignoring(self) -> bool:
        """A call under the closure's own `no_grad`, such as a reference model's, is a constant."""
        return self.is_paused or (self.has_graph and not torch.is_grad_enabled())

    def announce(self, layout: RowLayout) -> None:
        self.announced = (self.announced or 0) + layout.count

    def score(self, losses: Callable[[], Tensor]) -> Tensor:
        return losses()

    def offered(self, copier: Copier) -> AbstractContextManager[bool]:
        """Make the copier's call in here. It gives True if the step has run `fill` already."""
        return nullcontext(False)

    def retire(self, ended: Tensor) -> None:
        pass

    def wanted_tokens(self, model: Any) -> list[int]:
        """Those whose own rows the step learns. A call with one among its labels may `show`."""
        return []

    def show(self, found: NewTokens) -> None:
        pass


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(own: Listener | None) -> Iterator[None]:
    token = _listener.set(own)
    try:
        yield
    finally:
        _listener.reset(token)


def in_step() -> bool:
    return _listener.get() is not None


def announce(layout: RowLayout) -> None:
    """Say how the next calls of the model are laid out, where the losses have no gradient."""
    listener().announce(layout)


def scored(layout: RowLayout, losses: Callable[[], Tensor]) -> Tensor:
    """Announce a call of the model, make it, and let the step differentiate its head."""
    announce(layout)
    return listener().score(losses)


def retire(ended: Tensor) -> None:
    """In a generation: the sequences that have `ended` are padding from here on."""
    listener().retire(ended)


@contextmanager
def unprobed() -> Iterator[None]:
    """Calls of the model in here are neither read nor perturbed."""
    own = _listener.get() or Listener()
    before, own.is_paused = own.is_paused, True
    try:
        yield
    finally:
        own.is_paused = before


def listener() -> Listener:
    found = _listener.get()
    return Listener() if found is None or found.is_ignoring else found
