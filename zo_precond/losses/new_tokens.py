"""What a step needs of a call in order to learn the rows of new tokens."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from zo_precond.losses.logits import Logits
from zo_precond.optim.rows.probing.interface import NewTokens, listener


def are_among(labels: Tensor, tokens: list[int]) -> Tensor:
    return (labels[..., None] == labels.new_tensor(tokens)).any(-1)


@contextmanager
def showing(
    base: Any,
    inputs: Mapping[str, Any],
    places: tuple[Tensor, Tensor],
    labels: Tensor,
    wanted: list[int],
) -> Iterator[Callable[[Logits], None]]:
    """Gives what the call's logits are handed to, once their probabilities have been taken."""
    if not wanted:
        yield lambda _: None
        return
    given: list[Tensor] = []

    @torch.no_grad()
    def use(logits: Logits) -> None:
        hidden, tokens = given[0].detach(), labels.new_tensor(wanted)
        odds = (logits.of(tokens) - logits.totals[:, None]).exp()
        is_label = (labels[:, None] == tokens).to(odds)
        at = tuple(axis.to(odds.device) for axis in places)
        errors = odds.new_zeros(*hidden.shape[:2], len(wanted)).index_put_(at, odds - is_label)
        # Only rows with such a label count, so that it does not matter how the batch is split.
        has_label = odds.new_zeros(len(hidden)).index_add_(0, at[0], is_label.sum(1)) > 0
        ids = inputs.get("decoder_input_ids", inputs.get("input_ids"))
        fits = ids is not None and ids.shape == hidden.shape[:2]
        ids = ids.to(odds.device).where(has_label[:, None], -1) if fits else None
        listener().show(NewTokens(ids, hidden.to(odds.device), errors * has_label[:, None, None]))

    with base.get_output_embeddings().register_forward_pre_hook(lambda _, x: given.append(x[0])):
        yield use
