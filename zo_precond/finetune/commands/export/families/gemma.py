"""The language models of Gemma 1 to 4."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from zo_precond.finetune.commands.export.families.base import TANH_GELU, Family
from zo_precond.finetune.commands.export.tensors import Tensors


class Gemma(Family):
    name = "gemma"
    # The first checkpoints say "gelu" and mean the tanh form.
    activations = (*TANH_GELU, "gelu")

    def describe_layers(self) -> None:
        super().describe_layers()
        self.require(not self.config.attention_bias, "biases in its attention")

    def converted(self, name: str, tensor: Tensor) -> tuple[str, Tensor]:
        # The checkpoint holds a norm's scale less one.
        return name, tensor.float() + 1 if name.endswith("norm.weight") else tensor


class Gemma2(Gemma):
    name = "gemma2"
    has_windows = True
    largest: ClassVar[int] = 46
    """The layers of the one size whose queries llama.cpp scales by another rule."""

    def describe_layers(self) -> None:
        super().describe_layers()
        config, writer = self.config, self.writer
        scalar = self.head_size
        if config.num_hidden_layers == self.largest:
            scalar = config.hidden_size // config.num_attention_heads
        self.require(config.query_pre_attn_scalar == scalar, "an unusual query_pre_attn_scalar")
        writer.add_sliding_window(config.sliding_window)
        writer.add_sliding_window_pattern(self.period_of_full_attention())
        self.describe_caps()

    def describe_caps(self) -> None:
        caps = self.config.attn_logit_softcapping, self.config.final_logit_softcapping
        self.require(all(caps), "no soft cap")
        self.writer.add_attn_logit_softcapping(caps[0])
        self.writer.add_final_logit_softcapping(caps[1])


class Gemma3(Gemma2):
    name = "gemma3"
    largest = 62

    def describe_layers(self) -> None:
        super().describe_layers()
        local = self.config.rope_parameters["sliding_attention"]
        self.require(local["rope_type"] == "default", "scaled RoPE in its sliding window")
        self.writer.add_rope_freq_base_swa(local["rope_theta"])

    def describe_caps(self) -> None:
        if self.config.final_logit_softcapping:
            self.writer.add_final_logit_softcapping(self.config.final_logit_softcapping)


class Gemma4(Family):
    name = "gemma4"
    has_windows = True
    activations = TANH_GELU
    rope_types = ("proportional",)

    @property
    def rotated(self) -> int:
        return self.head_size

    def describe_layers(self) -> None:
        config, writer, layers = self.config, self.writer, self.decoder.layers
        self.require(not config.enable_moe_block, "a mixture of experts")
        attentions = [layer.self_attn for layer in layers]
        heads = [config.num_attention_heads // one.num_key_value_groups for one in attentions]
        local_size = next(one.head_dim for one in attentions if one.is_sliding)
        writer.add_feed_forward_length([layer.mlp.intermediate_size for layer in layers])
        writer.add_head_count_kv(heads)
        writer.add_layer_norm_rms_eps(config.rms_norm_eps)
        writer.add_sliding_window(config.sliding_window)
        writer.add_sliding_window_pattern([one.is_sliding for one in attentions])
        writer.add_key_length_swa(local_size)
        writer.add_value_length_swa(local_size)
        writer.add_rope_dimension_count_swa(local_size)
        writer.add_rope_freq_base_swa(config.rope_parameters["sliding_attention"]["rope_theta"])
        writer.add_shared_kv_layers(config.num_kv_shared_layers)
        writer.add_embedding_length_per_layer_input(config.hidden_size_per_layer_input or 0)
        writer.add_final_logit_softcapping(config.final_logit_softcapping or 0.0)

    def converted(self, name: str, tensor: Tensor) -> tuple[str, Tensor]:
        return f"{name}.weight" if name.endswith("layer_scalar") else name, tensor

    def computed_tensors(self) -> Tensors:
        # Some dimensions do not turn at all, which llama.cpp can express only as very slowly.
        slowing = self.plain_frequencies() / self.decoder.rotary_emb.full_attention_inv_freq.float()
        yield "rope_freqs.weight", torch.where(slowing == math.inf, 1e30, slowing)
