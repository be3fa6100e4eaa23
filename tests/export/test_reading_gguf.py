"""A GGUF file is read as llama.cpp reads it, is trained, and goes back."""

import io
import json

import llama_cpp
import numpy as np
import pytest
import tiny_models
import torch
from taught_models import conversation, write_config
from tiny_runs import summary_of
from tokenizers.pre_tokenizers import ByteLevel, Digits, Sequence

from zo_precond.cli import main
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import load_model

PROMPT = "It was the red cat and the blue dog, but not a very good day for one film or two"


def rope(kind, theta=100.0, **settings):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": theta, **settings}}


BANDS = {"factor": 32.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
WINDOW = {"sliding_window": 4, "query_pre_attn_scalar": 16}
# Each has settings that transformers alone would leave out.
MODELS = {
    "llama": {"attention_bias": True, "mlp_bias": True, "max_position_embeddings": 16384}
    | rope("llama3", 5e5, original_max_position_embeddings=8192, **BANDS),
    "qwen3": rope("yarn", factor=4.0, original_max_position_embeddings=16),
    "gemma2": WINDOW | {"final_logit_softcapping": 3.0, "attn_logit_softcapping": 2.0},
    "gemma3_text": WINDOW
    | {"layer_types": ["sliding_attention", "full_attention"]}
    | {
        "rope_parameters": {
            "full_attention": {"rope_type": "linear", "factor": 4.0, "rope_theta": 1000.0},
            "sliding_attention": {"rope_type": "default", "rope_theta": 50.0},
        }
    },
    "phi3": {"max_position_embeddings": 1024, "original_max_position_embeddings": 256}
    | rope(
        "longrope", partial_rotary_factor=0.5, short_factor=[1.0, 2, 3, 4], long_factor=[9.0] * 4
    ),
}


def exported(source, path, *options):
    assert main(["export", str(source), "--output", str(path), *options]) == 0
    return path


def load(path):
    return load_model(ModelConfig(name=str(path)), TaskConfig.model_validate({}))


def error(loaded, path):
    tokens, logits = llama_cpp.read(path, PROMPT)
    assert tokens == loaded.tokenizer.encode(PROMPT)
    with loaded.inference():
        found = loaded.model(torch.tensor([tokens])).logits[0, -1].numpy()
    return np.linalg.norm(logits - found) / np.linalg.norm(found)


@pytest.mark.parametrize("model_type", MODELS)
def test_a_file_computes_what_its_model_did(model_type, tmp_path):
    base = tiny_models.causal(tmp_path / "base", model_type, **MODELS[model_type])
    models = [load(source).model for source in (base, exported(base, tmp_path / "a.gguf"))]
    # Llama 3's scaling shows only over long distances.
    places = torch.arange(20)[None] * (500 if model_type == "llama" else 1)
    ids = torch.arange(20)[None]
    expected, found = (m(ids, torch.ones_like(ids), places).logits for m in models)
    assert (found - expected).norm() < 0.005 * expected.norm()


@pytest.mark.parametrize("adapter", ["none", "lora"])
def test_a_quantised_file_is_trained_and_goes_back(adapter, tmp_path):
    tokenizer = tiny_models.byte_tokenizer()
    rule = Sequence([Digits(individual_digits=True), ByteLevel(add_prefix_space=False)])
    tokenizer.backend_tokenizer.pre_tokenizer = rule
    base = tiny_models.causal(tmp_path / "base", "llama", tokenizer)
    # What lies beside the file is not its own.
    start = exported(base, base / "start.gguf", "--bits=4")
    (base / "chat_template.jinja").write_text("other")
    assert error(load(start), start) < 0.03 < error(load(base), start)

    rows = [{"messages": conversation(f"say {word}", word)} for word in ("red", "one")]
    config = write_config(tmp_path, rows, start, steps=2, eval_replies=0, keep_best=False)
    assert main(["train", config, f"model.adapter={adapter}"]) == 0
    tuned, back = load(tmp_path / "run/model"), exported(tmp_path / "run", tmp_path / "back.gguf")
    assert error(tuned, back) < 0.005 < 0.1 < error(tuned, start)
    split = tuned.tokenizer.backend_tokenizer.pre_tokenizer.pre_tokenize_str
    assert split("a  12") == rule.pre_tokenize_str("a  12")
    if adapter == "lora":
        start.write_bytes(back.read_bytes())
        assert main(["evaluate", str(tmp_path / "run")]) == 2


def test_chat_predict_and_evaluate_read_the_file(chat_run, tmp_path, capsys, monkeypatch):
    path = str(exported(chat_run, tmp_path / "tuned.gguf"))

    def said(*command):
        capsys.readouterr()
        assert main(list(command)) == 0
        return capsys.readouterr().out

    monkeypatch.setattr("sys.stdin", io.StringIO("one\ntwo\n"))
    assert said("chat", path) == "red café\nblue\n"
    assert said("predict", path, "--text", "two") == "green\n"
    rows = chat_run.with_name("rows.jsonl")
    expected = pytest.approx(summary_of(chat_run)["final"]["loss"], rel=0.02)
    for command in (
        [path, f"data.train={rows}", f"data.validation={rows}"],
        [str(chat_run), f"model.name={path}"],
    ):
        assert json.loads(said("evaluate", *command))["loss"] == expected


def test_a_file_that_cannot_be_read_is_named(tmp_path, capsys):
    short = rope("llama3", original_max_position_embeddings=16, **BANDS)
    scaled = exported(tiny_models.causal(tmp_path / "a", "llama", **short), tmp_path / "a.gguf")
    exported(tiny_models.causal(tmp_path / "b", "gemma"), tmp_path / "b.gguf")
    (tmp_path / "cut.gguf").write_bytes(scaled.read_bytes()[:-5000])
    (tmp_path / "text.gguf").write_text("No model.")
    (tmp_path / "empty.gguf").touch()
    causes = {"a": "not as Llama 3's", "b": "architecture gemma", "none": "does not exist"}
    causes |= dict.fromkeys(["cut", "text", "empty"], "cut short, or is not a GGUF file")
    for name, cause in causes.items():
        assert main(["predict", str(tmp_path / f"{name}.gguf"), "--text", "one"]) == 2
        assert cause in capsys.readouterr().err
