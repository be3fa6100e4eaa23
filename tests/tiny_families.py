"""A tiny random model of each current family, with the layers that write into its stream."""

from typing import NamedTuple

import pytest
import torch
import transformers
from row_problems import WIDTH, WORDS

FULL, SLIDING, LINEAR = "full_attention", "sliding_attention", "linear_attention"
_SIZES = {"hidden_size": WIDTH, "intermediate_size": WIDTH, "num_hidden_layers": 2}
_SIZES |= {"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": 8}
_SIZES |= {"vocab_size": WORDS, "initializer_range": 0.2, "max_position_embeddings": 64}
_SIZES |= {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
_WINDOWS = {"layer_types": [SLIDING, FULL], "sliding_window": 5}
_EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 8}
_LOCAL_EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2}
_DELTA = {"layer_types": [LINEAR, FULL], "linear_key_head_dim": 8, "linear_value_head_dim": 8}
_DELTA |= {"linear_num_key_heads": 2, "linear_num_value_heads": 2}
_LATENT = {"kv_lora_rank": 8, "q_lora_rank": WIDTH, "qk_rope_head_dim": 4, "qk_nope_head_dim": 4}
_LATENT |= {"v_head_dim": 8, "head_dim": 4, "num_key_value_heads": 2, "first_k_dense_replace": 1}
_LATENT |= {"n_routed_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 8}
_LATENT |= {"n_group": 1, "topk_group": 1, "n_shared_experts": 1}
_INDEX = {"index_topk": 32, "index_head_dim": 8, "index_n_heads": 2}
_PER_LAYER = {"hidden_size_per_layer_input": 8, "vocab_size_per_layer_input": WORDS}
_SHARED_KEYS = {"num_hidden_layers": 3, "num_kv_shared_layers": 1, "sliding_window": 5}
_SHARED_KEYS |= {"layer_types": [SLIDING, FULL, FULL]}
_LONG_ROPE = {"rope_type": "longrope", "short_factor": [1.0] * 4, "long_factor": [3.0] * 4}
_MAMBA = {"mamba_n_heads": 4, "mamba_d_head": 8, "mamba_d_state": 4, "mamba_chunk_size": 8}
_VISION = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2, "patch_size": 4}
_USUAL = "o_proj down_proj"


class Family(NamedTuple):
    kind: str
    writers: str = _USUAL
    """The last part of each one's name."""
    settings: dict = {}  # noqa: RUF012
    whole: tuple[str, dict] | None = None
    """The kind of the model with vision that holds it, and the settings of that."""

    is_copied: bool = True

    @property
    def is_hybrid(self):
        return not {LINEAR, "conv"}.isdisjoint(self.settings.get("layer_types", ()))

    def build(self, **options):
        settings, auto = _SIZES | self.settings, transformers.AutoModelForCausalLM
        kind = self.kind
        if self.whole:
            settings = self.whole[1] | {"text_config": settings | {"model_type": kind}}
            kind, auto = self.whole[0], transformers.AutoModelForImageTextToText
        if not {kind, self.kind} <= set(transformers.CONFIG_MAPPING):
            pytest.skip(f"This release of transformers has no {kind}.")
        if kind == "granitemoehybrid" and transformers.__version__.startswith("5.0."):
            pytest.skip("This release of transformers has other names for its blocks.")
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            config = transformers.AutoConfig.for_model(kind, **settings)
            return auto.from_config(config, **options).eval()


def _seeing(kind, **vision):
    return kind, {"vision_config": _VISION | vision}


FAMILIES = {
    "Llama 3": Family("llama"),
    "Llama 4": Family(
        "llama4_text",
        settings=_LOCAL_EXPERTS
        | {"intermediate_size_mlp": 8, "no_rope_layers": [1, 0], "attention_chunk_size": 7},
    ),
    "Qwen3": Family("qwen3"),
    "Qwen3 MoE": Family("qwen3_moe", "o_proj", _EXPERTS),
    "Qwen3-VL": Family(
        "qwen3_vl_text",
        settings={"rope_parameters": {"rope_type": "default", "mrope_section": [2, 1, 1]}},
        whole=_seeing("qwen3_vl", depth=1, num_heads=2, out_hidden_size=WIDTH),
    ),
    "Qwen3.5": Family("qwen3_5_text", f"{_USUAL} out_proj", _DELTA),
    "Qwen3.5 MoE": Family(
        "qwen3_5_moe_text",
        f"{_USUAL} out_proj",
        _DELTA | _EXPERTS | {"shared_expert_intermediate_size": 8},
    ),
    "Gemma 3": Family(
        "gemma3_text", settings=_WINDOWS, whole=_seeing("gemma3", num_hidden_layers=1, image_size=8)
    ),
    "Gemma 3n": Family(
        "gemma3n_text",
        f"{_USUAL} linear_right per_layer_projection",
        _SHARED_KEYS
        | _PER_LAYER
        | {
            "altup_num_inputs": 3,
            "altup_correct_scale": False,
            "laurel_rank": 4,
            "activation_sparsity_pattern": [0.0] * 3,
        },
    ),
    "Gemma 4": Family(
        "gemma4_text",
        f"{_USUAL} per_layer_projection",
        _SHARED_KEYS | _PER_LAYER | {"global_head_dim": 8},
    ),
    "Gemma 4 MoE": Family(
        "gemma4_text",
        settings=_WINDOWS
        | {"global_head_dim": 8, "hidden_size_per_layer_input": 0, "enable_moe_block": True}
        | {"num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 8},
    ),
    "Phi-4": Family(
        "phi3", settings={"original_max_position_embeddings": 12, "rope_parameters": _LONG_ROPE}
    ),
    "Mistral 3": Family(
        "mistral", whole=_seeing("mistral3", model_type="pixtral", num_hidden_layers=1, head_dim=4)
    ),
    "LFM2": Family("lfm2", "out_proj w2", {"layer_types": ["conv", FULL], "block_multiple_of": 4}),
    "Granite": Family("granite", settings={"residual_multiplier": 0.5, "logits_scaling": 2.0}),
    "Granite hybrid": Family(
        "granitemoehybrid",
        "o_proj out_proj output_linear",
        _LOCAL_EXPERTS | _MAMBA | {"layer_types": [LINEAR, FULL], "shared_intermediate_size": 8},
    ),
    "OLMo 3": Family("olmo3", settings=_WINDOWS),
    "gpt-oss": Family("gpt_oss", "o_proj", _WINDOWS | _LOCAL_EXPERTS),
    "DeepSeek-V3": Family("deepseek_v3", settings=_LATENT),
    "DeepSeek-V3.2": Family("deepseek_v32", settings=_LATENT | _INDEX, is_copied=False),
    "DeepSeek-V4": Family(
        "deepseek_v4",
        "o_b_proj down_proj",
        _INDEX
        | {"n_routed_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 8}
        | {"q_lora_rank": 8, "o_lora_rank": 8, "o_groups": 2, "hc_mult": 3}
        | {"head_dim": 16, "qk_rope_head_dim": 4},
        is_copied=False,
    ),
    "Falcon-H1": Family(
        "falcon_h1", f"{_USUAL} out_proj", _MAMBA | {"mamba_d_ssm": 32}, is_copied=False
    ),
    "Hunyuan MoE": Family("hunyuan_v1_moe", settings={"num_experts": 4, "moe_topk": 2}),
}
