"""A transformers or peft model's loss, before its mean is taken."""

import inspect
import warnings
import weakref
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from zo_precond.losses.head import base_of, has_virtual_tokens, is_seq2seq, without_cache
from zo_precond.losses.new_tokens import are_among
from zo_precond.losses.prompt_cache import will_copy
from zo_precond.losses.tokens import Targets, live_inputs, token_losses
from zo_precond.optim.rows.probing.interface import (
    Owners,
    RowLayout,
    listener,
    ordinals,
    scored,
    unprobed,
)

IGNORED_LABEL = -100
# A language model computes its own loss for this many tokens, since it makes all their logits.
_CHECKED_TOKENS = 16

_checked: weakref.WeakSet[Any] = weakref.WeakSet()


def row_losses(model: Any, batch: Mapping[str, Any]) -> Tensor:
    """A transformers or peft model's loss for each row, or for each labelled token.

    The result is a float32 vector whose mean is `model(**batch).loss`. If a closure returns it,
    `ZOPrecondOptimizer` steps on rows. Return it unchanged, or join those of several micro-batches
    with `torch.cat`. Labels of −100 have no loss.
    """
    inputs, name = {**without_cache(model), **batch}, type(base_of(model)).__name__
    if "start_positions" in inputs:
        return _span_losses(model, inputs)
    if inputs.get("labels") is None:
        raise ValueError(
            f"row_losses needs `labels` in the batch, which has only {', '.join(batch)}. For "
            "language modelling, they are the input_ids with -100 for padding."
        )
    is_classifier = "Classification" in name and "ForToken" not in name
    if is_classifier or name.endswith("ForMultipleChoice") or inputs["labels"].dim() == 1:
        return _sequence_losses(model, inputs)
    losses = _token_losses(model, dict(inputs))
    if model not in _checked:
        _check_tokens(model, _sample(model, inputs))
    return losses


def is_causal(model: Any) -> bool:
    """Whether the model's loss compares each position with the next one's label."""
    from transformers.models.auto import modeling_auto

    name = type(base_of(model)).__name__
    listed = name in modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()
    named = name.endswith(("ForCausalLM", "ForConditionalGeneration"))
    return (listed or named) and not is_seq2seq(model)


def classifier_layout(
    model: Any, inputs: Mapping[str, Any], count: int, in_nats: bool, rows: Tensor | None = None
) -> RowLayout:
    """For a sequence classifier, whose `count` losses are numbered by `rows`, or −1.

    A causal model's head, `score`, reads only the last token that is not the padding token.
    """
    base, live = base_of(model), live_inputs(inputs)
    if live.dim() == 3:  # Each choice is a sequence.
        rows = None if rows is None else rows.repeat_interleave(live.shape[1])
        live = live.flatten(0, 1)
    if not hasattr(base, "score"):
        owners, first = Owners.of_rows(live, rows), live.new_zeros(len(live), dtype=torch.int64)
        return RowLayout(count, owners, live=live, summaries=first, in_nats=in_nats)
    pad, ids = base.config.get_text_config().pad_token_id, inputs.get("input_ids")
    kept = torch.ones_like(live) if pad is None or ids is None else ids != pad
    owners = Owners.of_rows(kept & (kept.cumsum(1) == kept.sum(1, keepdim=True)), rows)
    last, from_end = owners.index.argmax(1), has_virtual_tokens(model)
    return RowLayout(count, owners, summaries=last, from_end=from_end, in_nats=in_nats)


def _aligned_labels(model: Any, inputs: Mapping[str, Any]) -> Tensor:
    """Each at the position whose output scores it."""
    if not is_causal(model):
        return inputs["labels"]
    if (shifted := inputs.get("shift_labels")) is not None:
        return shifted
    return functional.pad(inputs["labels"], (-1, 1), value=IGNORED_LABEL)


def _token_losses(model: Any, inputs: dict[str, Any]) -> Tensor:
    labels = _aligned_labels(model, inputs)
    del inputs["labels"]
    inputs.pop("shift_labels", None)
    counted, length = labels != IGNORED_LABEL, labels.shape[1]
    if is_seq2seq(model):
        live = counted.flip(1).cumsum(1).flip(1) > 0
        live[:, 0] = True
        inputs = _decoder_inputs(base_of(model), labels, live, inputs) | inputs
    else:
        live = live_inputs(inputs).to(labels.device)
        live = live if live.shape == labels.shape else torch.ones_like(counted)
    if (positions := inputs.get("position_ids")) is not None and positions.shape == (1, length):
        inputs["position_ids"] = positions.expand_as(labels)
    ends = ((live | counted) * torch.arange(length, device=labels.device)).amax(1) + 1
    is_new = are_among(labels, listener().wanted_tokens(base_of(model)))
    sums = [marked.sum(1) for marked in (counted, live, is_new)]
    counts, tokens, new, lengths = torch.stack([*sums, ends]).tolist()
    # `nonzero` would wait for the device again.
    places = (~counted).flatten().byte().argsort(stable=True)[: sum(counts)]
    sequences, at = places // length, places % length
    if lengths == tokens and will_copy(model, inputs, live):
        # No token sees the padding to its right, and a mask would rule out the fused kernel.
        inputs.pop("attention_mask", None)
    targets = Targets(sequences, at - length, labels[sequences, at], live, counts, lengths)
    return token_losses(model, inputs, replace(targets, has_new=any(new)))


def _decoder_inputs(
    base: Any, labels: Tensor, live: Tensor, inputs: Mapping[str, Any]
) -> dict[str, Tensor]:
    """What the model makes of `labels`. Given those, it would also make all their logits."""
    if "decoder_input_ids" in inputs or "decoder_inputs_embeds" in inputs:
        return {}
    if hasattr(base, "prepare_decoder_input_ids_from_labels"):
        made = {"decoder_input_ids": base.prepare_decoder_input_ids_from_labels(labels=labels)}
    elif (start := getattr(base.config, "decoder_start_token_id", None)) is not None:
        ids = functional.pad(labels, (1, -1), value=start)
        made = {"decoder_input_ids": ids.where(ids != IGNORED_LABEL, base.config.pad_token_id)}
    else:
        made = {"labels": labels}
    if "decoder_attention_mask" in inspect.signature(base.forward).parameters:
        # It changes no loss, and tells the step which of the decoder's positions are padding.
        made["decoder_attention_mask"] = live.long()
    return made


def _sequence_losses(model: Any, inputs: dict[str, Any]) -> Tensor:
    config, labels = base_of(model).config, inputs["labels"]
    if model in _checked:
        del inputs["labels"]
    kind = getattr(config, "problem_type", None)
    is_regression = config.num_labels == 1 or kind == "regression"
    are_classes = labels.numel() == len(labels) and not labels.is_floating_point()
    are_classes &= live_inputs(inputs).dim() == 3 or not is_regression
    counted = labels.flatten() != IGNORED_LABEL if are_classes else labels.new_ones(len(labels)) > 0
    kept = counted.nonzero()[:, 0]

    def losses() -> Tensor:
        output = model(**inputs)
        logits = output.logits.float().to(labels.device)
        if are_classes:
            found = functional.cross_entropy(logits, labels.flatten(), reduction="none")[kept]
        elif is_regression:
            found = (logits - labels.view_as(logits)).float().square().mean(1)
        else:
            loss = functional.binary_cross_entropy_with_logits
            found = loss(logits, labels.float().view_as(logits), reduction="none").mean(1)
        _compare(model, found, output.loss)
        return found

    in_nats = are_classes or not is_regression
    return scored(classifier_layout(model, inputs, len(kept), in_nats, ordinals(counted)), losses)


def _span_losses(model: Any, inputs: dict[str, Any]) -> Tensor:
    """Extractive question answering: the mean of the losses of the answer's two ends."""
    live = live_inputs(inputs)
    ends = torch.stack([inputs.pop(f"{end}_positions").flatten() for end in ("start", "end")], 1)
    # An end that lies beyond the text has no loss, and the model takes each end's mean by itself.
    inside, length = ends < live.shape[1], live.shape[1]
    counted = inside.any(1)
    kept = counted.nonzero()[:, 0]
    weights = len(kept) / inside.sum(0).clamp(min=1)

    def losses() -> Tensor:
        output = model(**inputs)
        logits = torch.stack([output.start_logits, output.end_logits], 2).float().to(ends.device)
        at = ends.clamp(0, length)
        found = functional.cross_entropy(logits, at, ignore_index=length, reduction="none")
        return (found * weights).mean(1)[kept]

    return scored(RowLayout(len(kept), Owners.of_rows(live, ordinals(counted))), losses)


def _sample(model: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    """A few tokens of one row, from its first label on. All of a batch that cannot be cut."""
    labels, has_decoder = inputs["labels"], is_seq2seq(model)
    tensors = {name: value for name, value in inputs.items() if torch.is_tensor(value)}
    axes = 1 if has_decoder else 2
    if any(value.shape[:axes] != labels.shape[:axes] for value in tensors.values()):
        return inputs
    first = int((_aligned_labels(model, inputs) != IGNORED_LABEL).flatten().int().argmax())
    row, start = divmod(first, labels.shape[1])
    for name, value in tensors.items():
        is_cut = not has_decoder or name.startswith(("labels", "decoder_"))
        own = value[row : row + 1]
        tensors[name] = own[:, start : start + _CHECKED_TOKENS].contiguous() if is_cut else own
    return inputs | tensors


def _check_tokens(model: Any, sample: Mapping[str, Any]) -> None:
    """Dropout must go on as if this call had not been made."""
    labels = _aligned_labels(model, sample)
    kind, devices = labels.device.type, [] if labels.is_cpu else [labels.device]
    with unprobed(), torch.no_grad(), torch.random.fork_rng(devices, device_type=kind):
        output = model(**sample)
        logits = output.logits[:, -labels.shape[1] :].flatten(0, 1).float()
        own = functional.cross_entropy(logits, labels.flatten().to(logits.device))
    _compare(model, own[None], output.loss)


def _compare(model: Any, losses: Tensor, own: Tensor | None) -> None:
    _checked.add(model)
    if (
        own is not None
        and abs((mean := losses.mean().item()) - own.item()) > 0.02 * abs(own) + 1e-3
    ):
        warnings.warn(
            f"The mean of row_losses is {mean:.4g} where the model's own loss is {own.item():.4g}. "
            "It may add a term for the whole batch, which a step on rows leaves out. If its loss "
            "is of another kind, return that loss for each row yourself.",
            stacklevel=3,
        )
