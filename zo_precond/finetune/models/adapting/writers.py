"""The layers that write into the residual stream before the head, found by what a pass does."""

import logging
from collections.abc import Collection
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch

from zo_precond.finetune.models.widening import widened
from zo_precond.optim.rows.probing.layers import Layer, find_layers, is_call_of
from zo_precond.optim.rows.probing.stream import CallRecord, above_lowest_quarter, final_writers

logger = logging.getLogger(__name__)

_TOKENS = 4


def writer_names(model: Any) -> list[str]:
    """The shortest endings of their names that select nothing else. Empty if none is found."""
    names = {module: name for name, module in model.named_modules()}
    found = [names[layer.module] for layer in _writers(model)]
    found = [name for name in found if not _is_in_mamba(model, name)]
    # peft takes the name of fused experts' weights for a target too.
    others = {*names.values(), *(name for name, _ in model.named_parameters())}.difference(found)
    taken = {ending for name in others for ending in _endings(name)}
    return list(dict.fromkeys(_shortest_ending(name, taken) for name in found))


@torch.no_grad()
def _writers(model: Any) -> list[Layer]:
    record = CallRecord()

    def note(layer: Layer, _module: Any, inputs: Any, output: Any) -> None:
        if is_call_of(layer, inputs, output):
            record.note(layer, output)

    with ExitStack() as hooks:
        for layer in (layers := find_layers(model, {})):
            hooks.enter_context(layer.module.register_forward_hook(partial(note, layer)))
        for block in {block for layer in layers for block in layer.stack}:
            hooks.enter_context(block.register_forward_hook(record.note_block))
        try:
            with widened(model.dtype, model.device), record:
                model(**_some_tokens(model))
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as failure:
            logger.info("LoRA goes on the usual layers, as a trial pass failed: %s", failure)
            return []
    return [calls.layer for calls in above_lowest_quarter(final_writers([*record.called.values()]))]


def _some_tokens(model: Any) -> dict[str, torch.Tensor]:
    config, tokens = model.config, list(range(_TOKENS, 2 * _TOKENS))
    # The classifiers of BART and T5 read the end token.
    if isinstance(end := getattr(config, "eos_token_id", None), int) and config.is_encoder_decoder:
        tokens.append(end)
    ids = torch.tensor([tokens], device=model.get_input_embeddings().weight.device)
    inputs = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    return inputs | ({"decoder_input_ids": ids} if config.is_encoder_decoder else {})


def _is_in_mamba(model: Any, name: str) -> bool:
    """Its fused kernel reads a layer's weight without calling it, so peft refuses LoRA there."""
    parent = type(model.get_submodule(name.rpartition(".")[0])).__name__
    return parent.endswith(("Mixer", "MambaLayer"))


def _endings(name: str) -> list[str]:
    parts = name.split(".")
    return [".".join(parts[start:]) for start in reversed(range(len(parts)))]


def _shortest_ending(name: str, taken: Collection[str]) -> str:
    return next((ending for ending in _endings(name) if ending not in taken), name)
