"""What the decoders that can be exported have in common."""

from typing import Any, ClassVar

import gguf
import torch
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from zo_precond.finetune.commands.export.tensors import Tensors
from zo_precond.finetune.commands.merge.layers import merged_tensors
from zo_precond.settings.errors import UserError

TANH_GELU = ("gelu_pytorch_tanh", "gelu_new", "gelu_fast")


class Family:
    name: ClassVar[str]
    """The architecture, as llama.cpp calls it."""
    activations: ClassVar[tuple[str, ...]] = ("silu", "swish")
    rope_types: ClassVar[tuple[str, ...]] = ("default", "linear", "yarn")
    has_windows: ClassVar[bool] = False
    """Whether llama.cpp applies a sliding window in this architecture."""

    def __init__(self, model: Any, writer: Any, length: int) -> None:
        """`length` is the most tokens that the model was tuned on, or 0."""
        self.model, self.writer, self.length = model, writer, length
        self.config = model.config.get_text_config()
        self.decoder = model.get_decoder()

    @property
    def head_size(self) -> int:
        return self.decoder.layers[-1].self_attn.head_dim

    @property
    def rope(self) -> dict[str, Any]:
        """The settings of the layers that attend to every token."""
        return self.config.rope_parameters.get("full_attention", self.config.rope_parameters)

    @property
    def rotated(self) -> int:
        """How many of a head's dimensions carry the position."""
        return int(self.head_size * self.rope.get("partial_rotary_factor", 1.0))

    @property
    def ignored_window(self) -> int | None:
        """A sliding window that the model has, and llama.cpp does not apply."""
        kinds = getattr(self.config, "layer_types", None) or ["sliding_attention"]
        slides = "sliding_attention" in kinds and not self.has_windows
        return getattr(self.config, "sliding_window", None) if slides else None

    def describe(self) -> None:
        """Give the writer the settings, or refuse those that llama.cpp would not follow."""
        config, writer = self.config, self.writer
        activation = getattr(config, "hidden_activation", None) or config.hidden_act
        self.require(activation in self.activations, f"the activation {activation}")
        self.require(self.rope["rope_type"] in self.rope_types, f"{self.rope['rope_type']} RoPE")
        self.require(getattr(config, "use_bidirectional_attention", None) is not True, "no mask")
        writer.add_block_count(config.num_hidden_layers)
        writer.add_context_length(self.context_length())
        writer.add_embedding_length(config.hidden_size)
        writer.add_head_count(config.num_attention_heads)
        writer.add_key_length(self.head_size)
        writer.add_value_length(self.head_size)
        writer.add_rope_freq_base(self.rope["rope_theta"])
        writer.add_rope_dimension_count(self.rotated)
        self.describe_layers()
        self._describe_scaling()

    def describe_layers(self) -> None:
        self.writer.add_feed_forward_length(self.config.intermediate_size)
        self.writer.add_head_count_kv(self.config.num_key_value_heads)
        self.writer.add_layer_norm_rms_eps(self.config.rms_norm_eps)

    def context_length(self) -> int:
        """Within a window that llama.cpp ignores, it computes what the model does."""
        limit = self.config.max_position_embeddings
        if window := self.ignored_window:
            longer = f"a sliding window of {window} tokens and was tuned on up to {self.length}"
            self.require(self.length <= window, longer)
        return min(limit, window or limit)

    def tensors(self) -> Tensors:
        """Every tensor of the language model, by its name in the file."""
        arch = next(arch for arch, name in gguf.MODEL_ARCH_NAMES.items() if name == self.name)
        names = gguf.get_tensor_name_map(arch, self.config.num_hidden_layers)
        yield from self.computed_tensors()
        for given, weight in self._weights():
            name, tensor = self.converted(given, weight)
            known = names.get_name(name, try_suffixes=(".weight", ".bias"))
            is_head = given == "lm_head.weight"
            extra = "a head that differs from its embeddings" if is_head else f"the tensor {given}"
            self.require(known is not None, extra)
            yield known, tensor

    def converted(self, name: str, tensor: Tensor) -> tuple[str, Tensor]:
        return name, tensor

    def computed_tensors(self) -> Tensors:
        """Those that llama.cpp reads from the file, and transformers works out from its config."""
        yield from ()

    def plain_frequencies(self) -> Tensor:
        return self.rope["rope_theta"] ** -(torch.arange(0, self.rotated, 2) / self.rotated)

    def require(self, holds: bool, otherwise: str) -> None:
        if not holds:
            raise UserError(
                f"This {self.config.model_type} model has {otherwise}, with which the exported "
                "file would compute something else. Use it through transformers."
            )

    def _weights(self) -> Tensors:
        yield from merged_tensors(self.decoder, "model.")
        head, embeddings = self.model.get_output_embeddings(), self.decoder.embed_tokens
        own, table = dict(merged_tensors(head, "lm_head.")), dict(merged_tensors(embeddings, ""))
        if len(own) > 1 or not own["lm_head.weight"].equal(table["weight"]):
            yield from own.items()

    def _describe_scaling(self) -> None:
        rope, writer = self.rope, self.writer
        if rope["rope_type"] not in ("linear", "yarn"):
            return
        writer.add_rope_scaling_type(gguf.RopeScalingType(rope["rope_type"]))
        writer.add_rope_scaling_factor(rope["factor"])
        if rope["rope_type"] == "yarn":
            usual = {"rope_type", "type", "rope_theta", "factor", "partial_rotary_factor"}
            for key in rope.keys() - usual - {"original_max_position_embeddings"}:
                self.require(rope[key] is None or key.startswith("mrope"), f"yarn's {key}")
            writer.add_rope_scaling_orig_ctx_len(rope["original_max_position_embeddings"])

    def scaled_frequencies(self) -> tuple[Tensor, float]:
        """The model's own, and the factor on its attention."""
        return ROPE_INIT_FUNCTIONS[self.rope["rope_type"]](self.config, "cpu")

    def period_of_full_attention(self) -> int:
        """llama.cpp takes every nth layer to attend to all tokens."""
        is_full = [kind == "full_attention" for kind in self.config.layer_types]
        period = [*is_full, True].index(True) + 1
        regular = [(layer + 1) % period == 0 for layer in range(len(is_full))]
        self.require(is_full == regular, "an irregular order of layer_types")
        return period
