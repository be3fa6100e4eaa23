"""llama.cpp computes from the exported file what transformers computes from the model."""

import gguf
import llama_cpp
import numpy as np
import peft
import pytest
import tiny_models
import torch
import transformers
from taught_models import conversation, write_config
from tiny_tokenizers import gemma, qwen

from zo_precond.cli import main

PROMPT = "It was the red cat and the blue dog, but not a very good day for one film or two"
TOKENIZER = tiny_models.byte_tokenizer()
WINDOW = {"sliding_window": 4, "query_pre_attn_scalar": 16}
THREE_LAYERS = {
    "num_hidden_layers": 3,
    "layer_types": ["sliding_attention"] * 2 + ["full_attention"],
}


def rope(kind, **settings):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": 100.0, **settings}}


SHORT = {"original_max_position_embeddings": 16}
MODELS = {
    "llama": ("llama", {"tie_word_embeddings": True, "attention_bias": True, "mlp_bias": True}),
    "llama3": ("llama", rope("llama3", factor=4.0, low_freq_factor=1, high_freq_factor=4, **SHORT)),
    "mistral": ("mistral", {"sliding_window": None, "head_dim": 32}),
    "ministral": ("ministral", {"sliding_window": 32, "head_dim": 32}),
    "smollm3": ("smollm3", {"num_hidden_layers": 4}),
    "qwen2-yarn": ("qwen2", rope("yarn", factor=4.0, **SHORT)),
    "qwen3": ("qwen3", {"head_dim": 32}),
    "qwen3.5": (
        "qwen3_5_text",
        {"layer_types": ["linear_attention", "full_attention"], "head_dim": 32}
        | {"linear_key_head_dim": 16, "linear_value_head_dim": 16}
        | {"linear_num_key_heads": 2, "linear_num_value_heads": 4}
        | rope("default", partial_rotary_factor=0.5, mrope_section=[3, 3, 2]),
    ),
    "gemma": ("gemma", {}),
    "gemma2": ("gemma2", WINDOW | {"final_logit_softcapping": 3.0, "attn_logit_softcapping": 2.0}),
    "gemma3": (
        "gemma3_text",
        WINDOW
        | THREE_LAYERS
        | {
            "rope_parameters": {
                "full_attention": {"rope_type": "linear", "factor": 4.0, "rope_theta": 1000.0},
                "sliding_attention": {"rope_type": "default", "rope_theta": 50.0},
            }
        },
    ),
    "gemma4": (
        "gemma4_text",
        {"num_hidden_layers": 4, "layer_types": ["sliding_attention", "full_attention"] * 2}
        | {"sliding_window": 4, "global_head_dim": 32, "final_logit_softcapping": 3.0}
        | {"num_kv_shared_layers": 2, "use_double_wide_mlp": True}
        | {"hidden_size_per_layer_input": 8, "vocab_size_per_layer_input": len(TOKENIZER)},
    ),
    "phi2": ("phi", {"num_key_value_heads": 2}),
    "phi3": (
        "phi3",
        {"max_position_embeddings": 1024, "original_max_position_embeddings": 256}
        | rope(
            "longrope",
            partial_rotary_factor=0.5,
            short_factor=[1.0, 2.0, 3.0, 4.0],
            long_factor=[9.0] * 4,
        ),
    ),
}


def write_model(folder, model_type, tokenizer=None, **settings):
    """Norms and scalars get values of their own, so that one that is converted wrongly shows."""
    if model_type not in transformers.CONFIG_MAPPING:
        pytest.skip(f"This release of transformers has no {model_type}.")
    model = load(tiny_models.causal(folder, model_type, tokenizer, **settings))
    generator = torch.Generator().manual_seed(0)
    for tensor in model.state_dict().values():
        if tensor.dim() == 1:
            tensor += 0.2 * torch.randn(tensor.shape, generator=generator)
    model.save_pretrained(folder)
    return folder


def load(folder, **settings):
    auto = transformers.AutoModelForCausalLM
    return auto.from_pretrained(folder, attn_implementation="eager", **settings)


def error_of(source, model, *options):
    """The distance of llama.cpp's logits from the model's, as a share of their size."""
    path = source.parent / f"{source.name}{''.join(options)}.gguf"
    assert main(["export", str(source), "--output", str(path), *options]) == 0
    tokens, logits = llama_cpp.read(path, PROMPT)
    assert tokens == TOKENIZER.encode(PROMPT)
    with torch.no_grad():
        expected = model(input_ids=torch.tensor([tokens])).logits[0, -1].numpy()
    return np.linalg.norm(logits - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("name", MODELS)
def test_each_family_has_its_logits(tmp_path, name):
    model_type, settings = MODELS[name]
    folder = write_model(tmp_path / "model", model_type, **settings)
    assert error_of(folder, load(folder)) < 0.005


# Ollama has code of its own for these. It knows only the real Gemma 3's order of layers.
SIX_LAYERS = {"num_hidden_layers": 6, "layer_types": ["sliding_attention"] * 5 + ["full_attention"]}
IN_OLLAMA = {name: MODELS[name] for name in ("qwen3", "qwen3.5", "gemma4")}
IN_OLLAMA["gemma3"] = ("gemma3_text", WINDOW | SIX_LAYERS)


@pytest.mark.parametrize("name", IN_OLLAMA)
def test_ollamas_own_engine_has_the_probabilities(tmp_path, name):
    (model_type, settings), prompt = IN_OLLAMA[name], "It was the red cat and the dog"
    tokenizer = gemma() if "gemma" in name else qwen("Qwen2Tokenizer")
    settings = settings | {"vocab_size_per_layer_input": len(tokenizer)}
    folder = write_model(tmp_path / "model", model_type, tokenizer, **settings)
    assert main(["export", str(folder), "--output", str(tmp_path / "a.gguf")]) == 0
    with llama_cpp.ollama(tmp_path / "a.Modelfile") as post:
        options = {"raw": True, "stream": False, "options": {"num_predict": 1, "num_thread": 1}}
        # A format keeps it from half a character, for which it would report nothing.
        options |= {"logprobs": True, "top_logprobs": 5, "format": {"enum": [1]}}
        (first,) = post("api/generate", model="tuned", prompt=prompt, **options)["logprobs"]
    # Its sliding window is one token wider.
    model = load(folder, **({"sliding_window": 5} if "gemma" in name else {}))
    wanted = model(torch.tensor([tokenizer.encode(prompt)])).logits[0, -1].log_softmax(0).topk(5)
    found = [one["logprob"] for one in first["top_logprobs"]]
    assert found == pytest.approx(wanted.values.tolist(), abs=0.02)


def test_of_a_model_with_vision_the_language_model_is_exported(tmp_path):
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    sizes["num_hidden_layers"] = 1
    text = sizes | WINDOW | {"head_dim": 16, "num_key_value_heads": 1, "vocab_size": len(TOKENIZER)}
    text |= THREE_LAYERS
    vision = sizes | {"image_size": 8, "patch_size": 4}
    config = transformers.Gemma3Config(
        text_config=text, vision_config=vision, mm_tokens_per_image=4
    )
    model = transformers.Gemma3ForConditionalGeneration(config).eval()
    model.save_pretrained(tmp_path / "model")
    TOKENIZER.save_pretrained(tmp_path / "model")
    assert error_of(tmp_path / "model", model) < 0.005


def test_fewer_bits_give_a_smaller_file_and_nearly_the_logits(tmp_path):
    # Rows of 48 weights do not fill llama.cpp's blocks, so that layer stays in 16 bits.
    sizes = {"hidden_size": 256, "intermediate_size": 48, "initializer_range": 0.05}
    folder = write_model(tmp_path / "model", "llama", **sizes)
    errors = [error_of(folder, load(folder), f"--bits={bits}") for bits in (8, 4)]
    assert errors[0] < 0.03 < errors[1] < 0.3
    tensors = gguf.GGUFReader(tmp_path / "model--bits=4.gguf").tensors
    types = {tensor.name: tensor.tensor_type.name for tensor in tensors}
    names = ("token_embd", "blk.0.ffn_up", "blk.0.ffn_down", "output_norm")
    assert [types[f"{name}.weight"] for name in names] == ["Q4_K", "Q4_K", "F16", "F32"]
    assert not list(tmp_path.glob(".*"))


@pytest.mark.filterwarnings("ignore:.*(tie_word_embeddings|save_embedding_layers)")
def test_an_adapter_is_merged_in_also_on_a_tied_head(tmp_path):
    base = write_model(tmp_path / "base", "llama", tie_word_embeddings=True)
    targets = ["q_proj", "down_proj", "lm_head"]
    lora = peft.LoraConfig(task_type="CAUSAL_LM", target_modules=targets, init_lora_weights=False)
    adapted = peft.get_peft_model(load(base), lora).eval()
    adapted.save_pretrained(tmp_path / "adapter", save_embedding_layers=False)
    assert error_of(tmp_path / "adapter", adapted) < 0.005 < 0.1 < error_of(base, adapted)


@pytest.mark.parametrize(
    ("model_type", "settings", "named"),
    [
        ("gpt2", {}, "of type gpt2"),
        ("llama", {"hidden_act": "relu"}, "the activation relu"),
        ("llama", rope("dynamic", factor=2.0), "dynamic RoPE"),
        ("gemma2", {"query_pre_attn_scalar": 7}, "query_pre_attn_scalar"),
        ("smollm3", {"no_rope_layer_interval": 2}, "other no_rope_layers"),
        ("gemma", {"tie_word_embeddings": False}, "a head that differs"),
    ],
)
def test_what_llama_cpp_would_get_wrong_is_refused(tmp_path, capsys, model_type, settings, named):
    folder = tiny_models.causal(tmp_path / "model", model_type, **settings)
    assert main(["export", str(folder), "--output", str(tmp_path / "out.gguf")]) == 2
    assert named in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


@pytest.mark.parametrize("model_type", ["mistral", "phi3"])
def test_the_context_ends_at_a_window_that_llama_cpp_ignores(tmp_path, capsys, model_type):
    base = tiny_models.causal(tmp_path / "base", model_type, sliding_window=12)
    assert main(["export", str(base), "--output", str(tmp_path / "base.gguf")]) == 0
    fields = gguf.GGUFReader(tmp_path / "base.gguf").fields
    assert [f.contents() for key, f in fields.items() if key.endswith(".context_length")] == [12]

    rows = [{"messages": conversation("red cat " * 6, "dog")}] * 2
    assert main(["train", write_config(tmp_path, rows, base, eval_replies=0)]) == 0
    assert main(["export", str(tmp_path / "run"), "--output", str(tmp_path / "run.gguf")]) == 2
    assert "a sliding window of 12 tokens" in capsys.readouterr().err
