"""Greedy generation."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch.distributed.fsdp import register_fsdp_forward_method
from transformers import GenerationConfig

from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.tasks.endings import end_tokens
from zo_precond.finetune.tasks.layouts import EncoderDecoderLayout, Layout
from zo_precond.finetune.tasks.patching import without_autocast
from zo_precond.finetune.tasks.reading import padded_inputs


class Generation(NamedTuple):
    text: str
    tokens: int
    cut: bool
    """Whether it reached the limit of new tokens before it ended."""


class Generator:
    def __init__(
        self, loaded: LoadedModel, layout: Layout, max_new_tokens: int, *, one_line: bool
    ) -> None:
        self._loaded, self._layout, self._one_line = loaded, layout, one_line
        self._max_new_tokens = max_new_tokens
        self._ends = end_tokens(loaded)
        self._stops = self._ends + (_line_breaks(loaded.tokenizer) if one_line else [])
        # Does nothing unless the model is sharded.
        register_fsdp_forward_method(loaded.model, "generate")

    @torch.no_grad()
    def __call__(self, prompts: Sequence[Sequence[int]]) -> list[Generation]:
        loaded, layout = self._loaded, self._layout
        opening = layout.decoder_opening if isinstance(layout, EncoderDecoderLayout) else None
        inputs = padded_inputs(prompts, layout, loaded.device, left=opening is None)
        start = inputs["input_ids"].shape[1]
        if opening is not None:
            inputs["decoder_input_ids"] = inputs["input_ids"].new_tensor([opening] * len(prompts))
            start = len(opening)
        greedy = GenerationConfig(
            do_sample=False,
            max_new_tokens=self._max_new_tokens,
            eos_token_id=self._stops or None,
            pad_token_id=layout.padding,
            decoder_start_token_id=opening[0] if opening else None,
        )
        # Unset values would come from the model's own config: beams, penalties, a least length.
        saved, loaded.base.generation_config = loaded.base.generation_config, greedy
        try:
            with without_autocast(loaded.base.get_output_embeddings()):
                output = loaded.model.generate(**inputs, generation_config=copy.copy(greedy))
        finally:
            loaded.base.generation_config = saved
        return [self._generation(tokens) for tokens in output[:, start:].tolist()]

    def _generation(self, tokens: list[int]) -> Generation:
        stops = set(self._stops)
        cut = stops.isdisjoint(tokens)
        for index, token in enumerate(tokens):
            if token in stops:
                # A token such as ".\n" stops the line and still holds some of it.
                tokens = tokens[: index + (token not in self._ends)]
                break
        text = self._loaded.tokenizer.decode(tokens, skip_special_tokens=True)
        text = text.partition("\n")[0] if self._one_line else text
        return Generation(text.strip(), len(tokens), cut)


def _line_breaks(tokenizer: Any) -> list[int]:
    texts = tokenizer.batch_decode([[token] for token in range(len(tokenizer))])
    return [token for token, text in enumerate(texts) if "\n" in text]
