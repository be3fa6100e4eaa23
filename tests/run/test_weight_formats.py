"""An adapter over weights that have no backward, and over checkpoints in other formats."""

import json
import shutil
import sys
from pathlib import Path
from typing import get_args

import pytest
import tiny_models
import torch
from safetensors.torch import save_file
from taught_models import conversation, write_config
from tiny_runs import distance, summary_of, weights_of
from transformers import AutoModelForCausalLM
from transformers.integrations.bitnet import pack_weights

from zo_precond.cli import main
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import load_model

pytest.importorskip("torchao")

ROWS = [{"messages": conversation(f"say {word}", f"it is {word}")} for word in ("red", "one")]
PAIRS = [{"prompt": "It is", "chosen": f" {word}", "rejected": " bad"} for word in ("fun", "fine")]
SIZES = {"hidden_size": 64, "head_dim": 32, "num_hidden_layers": 1}
IDS = torch.arange(12).view(2, 6)


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return tiny_models.causal(tmp_path_factory.mktemp("base"), "llama", **SIZES)


def train(folder, model, *options, rows=ROWS):
    folder.mkdir()
    config = write_config(folder, rows, model, steps=2, eval_replies=0, keep_best=False)
    return main(["train", config, "model.adapter=lora", "model.device=cpu", *options])


def load(model, **settings):
    return load_model(ModelConfig(name=str(model), **settings), TaskConfig.model_validate({}))


def loss_falls(folder):
    summary = summary_of(folder / "run")
    return summary["final"]["loss"] < 0.9 * summary["initial"]["loss"]


def checkpoint(folder, source, settings, pack=lambda name, weight: {name: weight}):
    """`source` as a quantised checkpoint. `pack` gives the tensors that stand for a projection."""
    shutil.copytree(source, folder)
    tensors = {}
    for name, weight in weights_of(source).items():
        tensors |= pack(name, weight) if "_proj" in name else {name: weight}
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"quantization_config": settings}))
    return folder


def test_lora_learns_over_int4_whose_backward_raises(base, tmp_path):
    pytest.importorskip("torchao", "0.18")
    model = load(base, adapter="lora", quantize="int4").model
    with pytest.raises(RuntimeError, match=r"derivative .* is not implemented"):
        model(IDS).logits.sum().backward()
    assert train(tmp_path / "chats", base, "model.quantize=int4") == 0
    assert loss_falls(tmp_path / "chats")
    pairs = ("model.quantize=int4", "task.kind=preference")
    assert train(tmp_path / "pairs", base, *pairs, rows=PAIRS) == 0
    assert loss_falls(tmp_path / "pairs")

    adapted = load(tmp_path / "chats/run/model", quantize="int4")
    packed = adapted.base.model.layers[0].mlp.down_proj.base_layer.weight
    assert packed.qdata.nbytes == packed.numel() // 2
    assert main(["merge", str(tmp_path / "chats/run"), "--output", str(tmp_path / "merged")]) == 0
    merged = AutoModelForCausalLM.from_pretrained(tmp_path / "merged")(IDS).logits
    with adapted.inference():
        assert (adapted.model(IDS).logits - merged).norm() < 0.03 * merged.norm()


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_the_unquantised_file_does_not_stay_in_memory(base, tmp_path):
    shutil.copytree(base, tmp_path / "own")
    loaded = load(tmp_path / "own", adapter="lora", quantize="int8")
    assert loaded.base.is_quantized
    assert str(tmp_path / "own") not in Path("/proc/self/maps").read_text()


def test_lora_over_fp8_learns_what_it_does_over_the_same_values(base, tmp_path):
    def rounded(weight):
        scale = weight.abs().amax(1, keepdim=True) / 448
        return (weight / scale).to(torch.float8_e4m3fn), scale

    def pack(name, weight):
        values, scale = rounded(weight)
        return {name: values, f"{name}_scale_inv": scale}

    twin = shutil.copytree(base, tmp_path / "twin")
    values = {n: rounded(w) for n, w in weights_of(base).items() if "_proj" in n}
    values = weights_of(base) | {name: q.float() * scale for name, (q, scale) in values.items()}
    save_file(values, twin / "model.safetensors", {"format": "pt"})
    settings = {"quant_method": "fp8", "weight_block_size": [1, 64]}
    stored = checkpoint(tmp_path / "stored", base, settings, pack)
    assert train(tmp_path / "a", twin) == 0
    assert train(tmp_path / "b", base, "model.quantize=fp8") == 0
    assert train(tmp_path / "c", stored) == 0
    expected, *others = (tmp_path / name / "run/model" for name in "abc")
    moved = sum(w.square().sum() for name, w in weights_of(expected).items() if "_B" in name) ** 0.5
    assert all(distance(other, expected) < 0.01 * moved for other in others)


@pytest.mark.filterwarnings("ignore:Unsupported layer type")
def test_lora_learns_over_a_layer_that_peft_does_not_know(base, tmp_path):
    def pack(name, weight):
        signs = (10 * weight).round().clamp(-1, 1).to(torch.int8)
        return {name: pack_weights(signs), f"{name}_scale": torch.tensor([10.0])}

    stored = checkpoint(tmp_path / "stored", base, {"quant_method": "bitnet"}, pack)
    with torch.compiler.set_stance("force_eager"):
        assert train(tmp_path / "job", stored) == 0
        layer = load(tmp_path / "job/run/model").base.model.layers[0].mlp.down_proj
    assert loss_falls(tmp_path / "job")
    assert layer.base_layer.weight.dtype == torch.uint8


def test_mxfp4_without_its_kernel_is_unpacked_and_learns(tmp_path, monkeypatch):
    def pack(name, weight):
        if weight.dim() < 3:
            return {name: weight}
        # The code 2 stands for 1, and the scale 120 for 2 to the power of -7.
        shape = (len(weight), weight.shape[2], weight.shape[1] // 32)
        blocks = torch.full((*shape, 16), 0x22, dtype=torch.uint8)
        return {f"{name}_blocks": blocks, f"{name}_scales": torch.full(shape, 120).byte()}

    experts = {"num_local_experts": 2, "num_experts_per_tok": 1, "dtype": torch.bfloat16}
    plain = tiny_models.causal(tmp_path / "plain", "gpt_oss", **SIZES, **experts)
    stored = checkpoint(tmp_path / "stored", plain, {"quant_method": "mxfp4"}, pack)
    monkeypatch.setattr("transformers.quantizers.quantizer_mxfp4.is_kernels_available", bool)
    assert (load(stored).base.model.layers[0].mlp.experts.down_proj == 2**-7).all()
    assert train(tmp_path / "job", stored) == 0
    assert loss_falls(tmp_path / "job")


@pytest.mark.parametrize(
    ("method", "named"), [("awq", "missing. Loading an AWQ"), ("exl2", "quantised by exl2")]
)
def test_a_format_that_cannot_run_is_named(method, named, base, tmp_path, capsys):
    stored = checkpoint(tmp_path / "stored", base, {"quant_method": method, "bits": 4})
    assert train(tmp_path / "job", stored) == 2
    assert named in capsys.readouterr().err


def test_the_manuals_table_has_every_way_to_quantise():
    page = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    stated = "".join(line for line in page.splitlines() if line.startswith("| Quantised to"))
    offered = get_args(ModelConfig.model_fields["quantize"].annotation)
    assert {"none", *stated.split("`")[1::2]} == set(offered)


def test_a_pattern_that_selects_nothing_that_moves_is_refused(base, tmp_path, capsys):
    options = ["model.adapter=none", "model.trainable=['*down_proj*', '*norm*']"]
    assert train(tmp_path / "job", base, *options) == 2
    assert "'*norm*' selects nothing that probing rows moves" in capsys.readouterr().err
    again = ["train", str(next((tmp_path / "job").glob("*.yaml"))), "model.trainable=*down_proj*"]
    assert main(again) == 0
