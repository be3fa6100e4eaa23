"""A GGUF file as a base, through transformers' loader, with the settings that this leaves out."""

import tempfile
from functools import cached_property
from typing import Any

import gguf
import torch
import transformers
from huggingface_hub.errors import StrictDataclassError
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from zo_precond.finetune.models.source import Source
from zo_precond.finetune.models.word_splitting import split_as
from zo_precond.settings.errors import UserError, shorten
from zo_precond.settings.failures import foreseen_failures

_TOKENS = ("bos", "padding", "eos", "eot", "eom")
_UNREADABLE = (AttributeError, KeyError, RuntimeError, StrictDataclassError, TypeError, ValueError)
_SETTINGS = {
    "attention.key_length": "head_dim",
    "attention.sliding_window": "sliding_window",
    "attn_logit_softcapping": "attn_logit_softcapping",
    "final_logit_softcapping": "final_logit_softcapping",
}
# The file has only the factors that these give, and every Llama 3 has the same.
_LLAMA_3 = {"rope_type": "llama3", "original_max_position_embeddings": 8192}
_LLAMA_3 |= {"low_freq_factor": 1.0, "high_freq_factor": 4.0}
# llama.cpp knows by their layers the two Gemmas that scale their queries by another rule.
_LARGEST_GEMMAS = {"gemma2": 46, "gemma3_text": 62}


class GgufSource(Source):
    def load(self, auto_class: Any, **keywords: Any) -> Any:
        is_model = "config" in keywords
        # Its kernels for packed blocks come from the hub, and serve few models and devices.
        if is_model and hasattr(transformers, "GgufConfig"):
            keywords["quantization_config"] = transformers.GgufConfig(dequantize=True)
        # transformers would also read any tokenizer or adapter that lies beside the file.
        with tempfile.TemporaryDirectory() as empty:
            try:
                with foreseen_failures():
                    loaded = auto_class.from_pretrained(empty, gguf_file=self.base, **keywords)
            except _UNREADABLE as error:
                raise self._refusal(" ".join(str(error).split())) from error
        if is_model:
            model, report = loaded
            model.name_or_path = model.config.name_or_path = self.base
            for name in sorted(report["missing_keys"]):
                raise self._refusal(f"it finds no {name}.")
        return loaded

    def config(self) -> Any:
        start, padding, *ends = (self._stated(f"tokenizer.ggml.{n}_token_id") for n in _TOKENS)
        config = super().config()
        config.bos_token_id, config.pad_token_id = start, padding
        config.eos_token_id = [end for end in ends if end is not None] or None
        for key, name in _SETTINGS.items():
            if value := self._stated(f"{{}}.{key}"):
                setattr(config, name, value)
        if config.model_type == "gemma4_text":
            raise self._refusal("it takes most settings of a Gemma 4 from defaults, not the file.")
        if config.model_type == "llama":
            names = {tensor.name for tensor in self._file.tensors}
            config.attention_bias = "blk.0.attn_q.bias" in names
            config.mlp_bias = "blk.0.ffn_up.bias" in names
        if config.model_type in _LARGEST_GEMMAS:
            self._describe_gemma(config)
        rope = getattr(config, "rope_parameters", None) or {}
        if (rope := rope.get("full_attention", rope)).get("rope_type") == "default":
            self._scale_rope(config, rope)
        return config

    def _own_tokenizer(self) -> Any:
        tokenizer = self.load(transformers.PreTrainedTokenizerFast)
        split_as(tokenizer.backend_tokenizer, self._stated("tokenizer.ggml.pre"))
        return tokenizer

    def _describe_gemma(self, config: Any) -> None:
        is_largest = config.num_hidden_layers == _LARGEST_GEMMAS[config.model_type]
        width = config.hidden_size // config.num_attention_heads
        config.query_pre_attn_scalar = width if is_largest else config.head_dim
        if period := self._stated("{}.attention.sliding_window_pattern"):
            kinds = ["sliding_attention"] * (period - 1) + ["full_attention"]
            config.layer_types = [kinds[at % period] for at in range(config.num_hidden_layers)]
        if base := self._stated("{}.rope.freq_base_swa"):
            config.rope_parameters.get("sliding_attention", {})["rope_theta"] = base

    def _scale_rope(self, config: Any, rope: dict[str, Any]) -> None:
        """Left alone, Llama 3.2, Gemma 3 and Phi-4-mini would misplace their tokens in silence."""
        factors = {
            t.name: t.data.tolist() for t in self._file.tensors if t.name.startswith("rope_")
        }
        original = self._stated("{}.rope.scaling.original_context_length")
        if (kind := self._stated("{}.rope.scaling.type")) in ("linear", "yarn"):
            rope.update(rope_type=kind, factor=self._stated("{}.rope.scaling.factor"))
            rope.update({"original_max_position_embeddings": original} if kind == "yarn" else {})
        if config.model_type == "phi3":
            size = getattr(config, "head_dim", config.hidden_size // config.num_attention_heads)
            rope["partial_rotary_factor"] = self._stated("{}.rope.dimension_count") / size
        if "rope_factors_short.weight" in factors:
            rope.update(
                {f"{n}_factor": factors[f"rope_factors_{n}.weight"] for n in ("short", "long")}
            )
            rope.update(rope_type="longrope", original_max_position_embeddings=original)
            rope["attention_factor"] = self._stated("{}.rope.scaling.attn_factor")
            rope["factor"] = config.max_position_embeddings / original
            config.original_max_position_embeddings = original
        if slowing := factors.get("rope_freqs.weight"):
            rope.update(_LLAMA_3, factor=float(round(max(slowing))))
            plain = rope["rope_theta"] ** -(torch.arange(len(slowing)) / len(slowing))
            found = plain / ROPE_INIT_FUNCTIONS["llama3"](config, "cpu")[0]
            if not found.allclose(torch.tensor(slowing), rtol=1e-3):
                raise self._refusal("its RoPE is scaled, and not as Llama 3's is.")

    @cached_property
    def _file(self) -> Any:
        try:
            return gguf.GGUFReader(self.base)
        except (IndexError, KeyError, ValueError) as error:
            raise UserError(f"{self.base} is cut short, or is not a GGUF file.") from error

    def _stated(self, key: str) -> Any:
        """A value of the file's, in whose key {} stands for the architecture."""
        fields = self._file.fields
        field = fields.get(key.format(fields["general.architecture"].contents()))
        return field and field.contents()

    def _refusal(self, cause: str) -> UserError:
        return UserError(
            f"transformers cannot read {self.base}. Upgrade it, or name the model that "
            "the file was made from. "
            f"Cause: {shorten(cause, 240)}"
        )
