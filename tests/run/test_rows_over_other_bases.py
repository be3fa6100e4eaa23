"""Row probing over a base in 4 bits, and in a mixture of experts."""

import pytest
import tiny_models
from tiny_runs import distance, summary_of, weights_of

from zo_precond.cli import main
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import load_model
from zo_precond.optim.steplog.records import read_log


def train_rows(train, output, base, *options):
    assert train(output, f"model.name={base}", *options) == 0
    assert read_log(output / "steps.zolog").probes_rows
    return output / "model"


@pytest.mark.parametrize("model_type", ["gpt2", "llama"])
def test_lora_over_nf4_learns_what_it_does_over_the_dequantised_base(model_type, train, tmp_path):
    bitsandbytes = pytest.importorskip("bitsandbytes")
    sizes = {"hidden_size": 64, "head_dim": 32, "num_hidden_layers": 1}
    base, twin = (tiny_models.causal(tmp_path / n, model_type, **sizes) for n in ("base", "twin"))
    task = TaskConfig(kind="language_modeling")
    quantised = load_model(ModelConfig(name=str(base), quantize="nf4", adapter="lora"), task).base
    plain = load_model(ModelConfig(name=str(base)), task).model.requires_grad_(False)
    for name, layer in quantised.named_modules():
        if type(layer) is bitsandbytes.nn.Linear4bit:
            values = bitsandbytes.functional.dequantize_4bit(layer.weight, layer.weight.quant_state)
            weight = plain.get_submodule(name.removesuffix(".base_layer")).weight
            weight.copy_(values.T if model_type == "gpt2" else values)
    plain.save_pretrained(twin)

    # The best step may be the first, where no adapter has moved.
    lora = ("model.adapter=lora", "train.steps=3", "train.keep_best=false")
    actual = train_rows(train, tmp_path / "actual", base, *lora, "model.quantize=nf4")
    expected = train_rows(train, tmp_path / "expected", twin, *lora)
    moved = sum(w.square().sum() for name, w in weights_of(expected).items() if "_B" in name) ** 0.5
    assert distance(actual, expected) < 0.01 * moved


@pytest.mark.parametrize(
    ("model_type", "experts", "trained"),
    [
        ("mixtral", {"num_local_experts": 4}, {"o_proj"}),
        (
            "qwen2_moe",
            {"num_experts": 4, "moe_intermediate_size": 16, "shared_expert_intermediate_size": 16},
            {"o_proj", "down_proj"},
        ),
    ],
)
def test_a_mixture_of_experts_trains_what_every_token_passes_through(
    model_type, experts, trained, train, tmp_path
):
    base = tiny_models.causal(tmp_path / "base", model_type, num_experts_per_tok=2, **experts)
    before, after = weights_of(base), weights_of(train_rows(train, tmp_path / "run", base))
    moved = {name for name in before if not before[name].equal(after[name])}
    assert {name.split(".")[-2] for name in moved} == trained
    assert (
        summary_of(tmp_path / "run")["final"]["loss"]
        < summary_of(tmp_path / "run")["initial"]["loss"]
    )
    assert not any(".experts." in name for name in moved)
    assert main(["replay", str(tmp_path / "run"), "--output", str(tmp_path / "again")]) == 0
    assert distance(tmp_path / "again", tmp_path / "run/model") == 0
