"""Qwen2 and Qwen2.5, Qwen3, and Qwen3.5 with its layers of linear attention."""

import torch
from torch import Tensor

from zo_precond.finetune.commands.export.families.base import Family


class Qwen2(Family):
    name = "qwen2"


class Qwen3(Qwen2):
    name = "qwen3"

    def describe_layers(self) -> None:
        super().describe_layers()
        self.require(not self.config.attention_bias, "biases in its attention")


class Qwen35(Qwen3):
    name = "qwen35"

    @property
    def head_size(self) -> int:
        return self.config.head_dim

    def describe_layers(self) -> None:
        super().describe_layers()
        config, writer = self.config, self.writer
        size = config.linear_key_head_dim
        self.require(size == config.linear_value_head_dim, "keys and values of different sizes")
        writer.add_full_attention_interval(self.period_of_full_attention())
        writer.add_rope_dimension_sections([*self.decoder.rotary_emb.mrope_section, 0])
        writer.add_ssm_conv_kernel(config.linear_conv_kernel_dim)
        writer.add_ssm_state_size(size)
        writer.add_ssm_group_count(config.linear_num_key_heads)
        writer.add_ssm_time_step_rank(config.linear_num_value_heads)
        writer.add_ssm_inner_size(config.linear_num_value_heads * size)

    def converted(self, name: str, tensor: Tensor) -> tuple[str, Tensor]:
        _, is_linear, part = name.partition(".linear_attn.")
        if not is_linear:
            return name, tensor.float() + 1 if name.endswith("norm.weight") else tensor
        if part == "norm.weight":
            return name, tensor
        if part == "out_proj.weight":
            return name, self._dealt_out(tensor.T).T
        if part in ("in_proj_qkv.weight", "conv1d.weight"):
            values = 2 * self.config.linear_num_key_heads * self.config.linear_key_head_dim
            return name, torch.cat([tensor[:values], self._dealt_out(tensor[values:])]).flatten(1)
        if part == "A_log":
            tensor = -tensor.float().exp()
        return name.replace("dt_bias", "dt_proj.bias"), self._dealt_out(tensor)

    def _dealt_out(self, tensor: Tensor) -> Tensor:
        """Neighbouring value heads share a key in transformers. In llama.cpp they take turns."""
        keys = self.config.linear_num_key_heads
        heads = tensor.unflatten(0, (keys, self.config.linear_num_value_heads // keys, -1))
        return heads.transpose(0, 1).flatten(0, 2)
