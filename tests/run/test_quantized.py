"""Runs over a base in 4 bits, whether quantised as it loads or saved so."""

import json
import shutil
import sys

import pytest
import tiny_models
import torch
import transformers
from tiny_runs import same_bits, write_job

from zo_precond.cli import main
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import load_model

bitsandbytes = pytest.importorskip("bitsandbytes")

NF4 = ("model.quantize=nf4", "model.adapter=lora")
IDS = torch.arange(12).view(2, 6)
SIZES = {"hidden_size": 64, "num_hidden_layers": 1}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return write_job(tmp_path_factory.mktemp("job"), **SIZES)


@pytest.fixture
def train(job):
    return lambda output, *more: main(["train", str(job), f"output_dir={output}", *more])


@pytest.mark.parametrize("device_map", [None, {"": "cpu"}])
@pytest.mark.parametrize("model_type", ["gpt2", "llama"])
def test_nf4_computes_what_its_dequantised_weights_do(model_type, device_map, tmp_path):
    folder = str(tiny_models.causal(tmp_path, model_type, head_dim=32, **SIZES))
    config = ModelConfig(name=folder, quantize="nf4", adapter="lora", device_map=device_map)
    loaded = load_model(config, TaskConfig(kind="language_modeling"))
    twin = transformers.AutoModelForCausalLM.from_pretrained(folder).requires_grad_(False)
    unquantised, count = twin(IDS).logits, 0
    for name, layer in loaded.base.named_modules():
        if type(layer) is bitsandbytes.nn.Linear4bit:
            weight = twin.get_submodule(name.removesuffix(".base_layer")).weight
            assert layer.weight.nbytes == weight.numel() // 2
            values = bitsandbytes.functional.dequantize_4bit(layer.weight, layer.weight.quant_state)
            values = values.T if model_type == "gpt2" else values
            assert (values - weight).norm() < 0.11 * weight.norm()
            weight.copy_(values)
            count += 1
    assert count == {"gpt2": 4, "llama": 7}[model_type]
    with loaded.inference():
        logits = loaded.model(IDS).logits
    torch.testing.assert_close(logits, twin(IDS).logits)
    assert not torch.allclose(logits, unquantised)


@pytest.mark.parametrize(
    ("model_type", "quantize"),
    [("bert", "nf4"), ("distilbert", "nf4"), ("roberta", "nf4"), ("distilbert", "fp8")],
)
def test_a_new_head_over_a_quantised_base_stays_in_floats(model_type, quantize, tmp_path):
    folder = str(tiny_models.masked(tmp_path, model_type, **SIZES))
    task = TaskConfig(kind="classification_head", labels=["a", "b"])
    plain, quantised = (
        dict(load_model(ModelConfig(name=folder, adapter="lora", quantize=q), task).trainable())
        for q in ("none", quantize)
    )
    assert any("classifier" in name for name in plain)
    torch.testing.assert_close(quantised, plain, rtol=0, atol=0)


def test_a_run_over_nf4_resumes_and_replays(train, tmp_path):
    whole, parts, replayed = tmp_path / "whole", tmp_path / "parts", tmp_path / "replayed"
    options = [*NF4, "train.keep_best=false"]  # Three steps may not beat the start.
    assert train(whole, *options, "train.steps=3") == 0
    assert train(parts, *options, "train.steps=1") == 0
    assert not same_bits(parts / "model", whole / "model")
    assert train(parts, *options, "train.steps=3") == 0
    assert same_bits(parts / "model", whole / "model")
    assert main(["replay", str(whole), "--output", str(replayed)]) == 0
    assert same_bits(replayed, whole / "model")


def test_a_bitsandbytes_checkpoint_trains_only_under_an_adapter(job, train, tmp_path, capsys):
    base = shutil.copytree(job.with_name("base"), tmp_path / "base")
    four_bits = transformers.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    transformers.AutoModelForCausalLM.from_pretrained(
        job.with_name("base"), quantization_config=four_bits, device_map="cpu"
    ).save_pretrained(base)
    assert "quantization_config" in json.loads((base / "config.json").read_text())
    run, named = tmp_path / "run", f"model.name={base}"
    assert train(run, named) == 2
    assert "Add model.adapter=lora" in capsys.readouterr().err
    assert not list(run.glob("checkpoint-*"))
    assert train(run, named, *NF4) == 2
    assert "quantised already" in capsys.readouterr().err
    assert main(["evaluate", str(job), named]) == 0
    assert train(run, named, "model.adapter=lora", "train.steps=1") == 0


def test_a_width_that_the_cpu_kernel_misreads_is_refused(train, tmp_path, capsys):
    base = tiny_models.causal(tmp_path / "base", hidden_size=96, num_hidden_layers=1)
    assert train(tmp_path / "run", f"model.name={base}", "model.device=cpu", *NF4) == 2
    assert "multiple of 64, and transformer.h.0.attn.c_attn" in capsys.readouterr().err


def test_a_missing_library_is_named(train, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "bitsandbytes", None)
    assert train(tmp_path, *NF4) == 2
    assert "pip install bitsandbytes" in capsys.readouterr().err
