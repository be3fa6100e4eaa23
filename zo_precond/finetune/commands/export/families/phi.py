"""Phi-1 and Phi-2, and the architecture of Phi-3 and Phi-4."""

import torch

from zo_precond.finetune.commands.export.families.base import TANH_GELU, Family
from zo_precond.finetune.commands.export.tensors import Tensors


class Phi2(Family):
    name = "phi2"
    activations = TANH_GELU

    def describe_layers(self) -> None:
        self.writer.add_feed_forward_length(self.config.intermediate_size)
        self.writer.add_head_count_kv(self.config.num_key_value_heads)
        self.writer.add_layer_norm_eps(self.config.layer_norm_eps)


class Phi3(Family):
    name = "phi3"
    rope_types = ("default", "longrope")

    def describe_layers(self) -> None:
        super().describe_layers()
        self.writer.add_sliding_window(self.config.sliding_window or 0)
        if self._short_length:
            self.writer.add_rope_scaling_orig_ctx_len(self._short_length)
            self.writer.add_rope_scaling_attn_factors(self.scaled_frequencies()[1])

    def context_length(self) -> int:
        """llama.cpp picks its factors by the context that it reserves, not by the text's length."""
        limit, short = super().context_length(), self._short_length
        return min(limit, short) if short and self.length <= short else limit

    def computed_tensors(self) -> Tensors:
        for length in ("long", "short") if self._short_length else ():
            yield f"rope_factors_{length}.weight", torch.tensor(self.rope[f"{length}_factor"])

    @property
    def _short_length(self) -> int | None:
        is_long = self.rope["rope_type"] == "longrope"
        return self.rope["original_max_position_embeddings"] if is_long else None
