"""The cross-entropy of each labelled token, with all that a step can ask to know of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from zo_precond.losses.head import at_places, base_of, has_virtual_tokens, is_seq2seq
from zo_precond.losses.logits import Logits
from zo_precond.losses.new_tokens import are_among, showing
from zo_precond.losses.prompt_cache import copied, few_rows, will_copy
from zo_precond.optim.rows.probing.interface import (
    Owners,
    RowLayout,
    listener,
    ordinals,
    scored,
)


@dataclass(frozen=True)
class Targets:
    """The tokens that have a loss, in row-major order. The lists spare a wait for the device."""

    sequences: Tensor
    positions: Tensor
    """Of the output that scores each, from the end, where virtual tokens cannot move it."""
    tokens: Tensor
    live: Tensor
    """[sequences, positions]: false for the padding of the sequences that give the answers."""
    counts: list[int]
    """How many each sequence has."""
    lengths: list[int]
    """Where each sequence's padding on the right begins."""
    weigh: Callable[[Tensor, Tensor], Tensor] | None = None
    """Makes each token's loss from its cross-entropy and its line of `terms`."""
    terms: Tensor | None = None
    has_new: bool | None = None
    """Whether any is among the step's `wanted_tokens`, if the caller knows."""

    def of(self, rows: slice) -> "Targets":
        """For some sequences, without the padding that they all end in."""
        own = slice(sum(self.counts[: rows.start]), sum(self.counts[: rows.stop]))
        length = max(self.lengths[rows])
        return Targets(
            self.sequences[own] - rows.start,
            self.positions[own] + self.live.shape[1] - length,
            self.tokens[own],
            self.live[rows, :length],
            self.counts[rows],
            self.lengths[rows],
            self.weigh,
            None if self.terms is None else self.terms[own],
        )


def token_losses(model: Any, inputs: Mapping[str, Any], targets: Targets) -> Tensor:
    """In float32. A step that probes copies of tokens gets the rows a few at a time."""
    by_token = max(targets.counts) > 1
    is_copied = will_copy(model, inputs, targets.live)
    new = [] if targets.weigh else listener().wanted_tokens(base_of(model))
    if new and targets.has_new is None:
        targets = replace(targets, has_new=bool(are_among(targets.tokens, new).any()))
    new = new if targets.has_new else []
    if not is_copied or len(runs := few_rows(model, targets.lengths)) == 1:
        return _losses(model, inputs, targets, by_token, is_copied, new)
    parts = []
    for rows in runs:
        own = targets.of(rows)
        length = own.live.shape[1]
        given = {k: v[rows, :length] if torch.is_tensor(v) else v for k, v in inputs.items()}
        parts.append(_losses(model, given, own, by_token, is_copied, new))
    return torch.cat(parts)


def _losses(
    model: Any,
    inputs: Mapping[str, Any],
    targets: Targets,
    by_token: bool,
    is_copied: bool,
    new: list[int],
) -> Tensor:
    def losses() -> Tensor:
        each = torch.arange(len(targets.tokens), device=targets.tokens.device)
        places = targets.sequences, targets.positions
        with (
            showing(base_of(model), inputs, places, targets.tokens, new) as show,
            copied(model, inputs, targets.live, is_copied) as given,
        ):

            def use(logits: Logits) -> Tensor:
                found = logits.log_probabilities(each, targets.tokens)
                show(logits)
                return found

            plain = -at_places(model, given, places, use)
        # In here, so that the step's error and its probes follow the weights.
        if targets.terms is None or not targets.weigh:
            return plain
        return targets.weigh(plain, targets.terms)

    return scored(_layout(model, inputs, targets, by_token), losses)


def _layout(model: Any, inputs: Mapping[str, Any], targets: Targets, by_token: bool) -> RowLayout:
    """Each loss owns the position that is read for it. A row's only loss owns the whole row."""
    base, live, count = base_of(model), targets.live, len(targets.tokens)
    places = targets.sequences, targets.positions
    read = torch.zeros_like(live).index_put_(places, live.new_ones(()))
    rows = ordinals(read.any(1))
    owners = Owners.of_tokens(read) if by_token else Owners.of_rows(live, rows)
    summaries = None if by_token else read.byte().argmax(1)
    layout = RowLayout(count, owners, summaries=summaries, has_advantages=bool(targets.weigh))
    if not is_seq2seq(model):
        from_end = has_virtual_tokens(model) or "pixel_values" in inputs
        return replace(layout, live=live, from_end=from_end)
    encoded = None if by_token else Owners.of_rows(live_inputs(inputs), rows)
    return replace(layout, encoder=base.get_encoder(), encoder_owners=encoded)


def live_inputs(inputs: Mapping[str, Any]) -> Tensor:
    """False for padding. An image or a sound, which only the model cuts up, has one position."""
    ids, embedded = inputs.get("input_ids"), inputs.get("inputs_embeds")
    if ids is None and embedded is None:
        given = next(value for value in inputs.values() if torch.is_tensor(value))
        return torch.ones(len(given), 1, dtype=torch.bool, device=given.device)
    tokens = inputs["inputs_embeds"][..., 0] if ids is None else ids
    if (mask := inputs.get("attention_mask")) is not None and mask.shape == tokens.shape:
        return mask != 0
    return torch.ones_like(tokens, dtype=torch.bool)
