"""ZOTrainer combined with TRL's trainers, against what TRL's own compute."""

import json
import runpy
import warnings
from pathlib import Path

import pytest
import tiny_models
import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import AutoModelForCausalLM, TrainingArguments
from trl import DPOConfig, DPOTrainer, RewardTrainer, SFTConfig, SFTTrainer

from zo_precond import MeZO, ZOPrecondOptimizer
from zo_precond.integrations.accelerate import UnsupportedSetupError
from zo_precond.integrations.trainer import ZOTrainer
from zo_precond.integrations.trl import adapter_for

pytestmark = pytest.mark.usefixtures("fresh_accelerate")

RECIPE = Path(__file__).parents[2] / "recipes" / "trl_trainer.py"
PAIRS = [
    {"prompt": f"It {noun} was", "chosen": chosen, "rejected": rejected}
    for noun in ("film", "the plot")
    for chosen, rejected in [(" good", " very bad"), (" so very great", " dull")]
]
ROWS = {
    "sft": [{"prompt": row["prompt"], "completion": row["chosen"]} for row in PAIRS],
    "dpo": PAIRS,
}
STOCK = {"sft": (SFTTrainer, SFTConfig), "dpo": (DPOTrainer, DPOConfig)}
METHODS = pytest.mark.parametrize("method", ["sft", "dpo"])
PROBINGS = pytest.mark.parametrize("probing", ["rows", "weights"])


@pytest.fixture(autouse=True)
def no_telemetry(monkeypatch):
    monkeypatch.setenv("CI", "1")


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The policy, which has dropout, and a reference that differs from it."""
    return [
        tiny_models.causal(tmp_path_factory.mktemp("model"), num_hidden_layers=1, seed=seed)
        for seed in (0, 1)
    ]


@pytest.fixture
def make(folders, tmp_path):
    def make(method, settings=(), stock=False, mezo=False, **options):
        trainer, config = STOCK[method]
        defaults = {
            "output_dir": str(tmp_path),
            "max_steps": 2,
            "per_device_train_batch_size": 4,
            "lr_scheduler_type": "constant",
            "logging_steps": 1,
            "save_strategy": "no",
            "disable_tqdm": True,
            "use_cpu": True,
            "bf16": False,
        }
        model, reference = map(AutoModelForCausalLM.from_pretrained, folders)
        if method == "dpo" and "peft_config" not in options:
            options["ref_model"] = reference
        if mezo:
            options["optimizers"] = MeZO(model.parameters(), lr=1e-3, alpha=1e-2), None
        trainer = trainer if stock else type("Combined", (ZOTrainer, trainer), {})
        rows = Dataset.from_list(ROWS[method])
        options.setdefault("args", config(**defaults | dict(settings)))
        return trainer(model=model, train_dataset=rows, eval_dataset=rows, **options)

    return make


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def steps(trainer):
    return [row for row in trainer.state.log_history if "loss" in row]


@METHODS
@PROBINGS
def test_each_step_logs_trls_figures_for_the_weights_before_it(make, method, probing):
    evaluating = {"eval_strategy": "steps", "eval_steps": 1, "eval_on_start": True}
    trainer = make(method, evaluating, probing=probing)
    trainer.train()
    evaluations = [row for row in trainer.state.log_history if "eval_loss" in row]
    assert evaluations[1]["eval_loss"] != evaluations[0]["eval_loss"]
    figures = ["loss", "entropy", "mean_token_accuracy"] + ["rewards/margins"] * (method == "dpo")
    tokens = int(next(iter(trainer.get_train_dataloader()))["attention_mask"].sum())
    for count, (step, before) in enumerate(zip(steps(trainer), evaluations[:2], strict=True), 1):
        assert not [key for key in step if key.startswith("eval_")]
        assert step["num_tokens"] == count * tokens
        for name in figures:
            assert step[name] == pytest.approx(before[f"eval_{name}"], rel=1e-4), name


@METHODS
@PROBINGS
def test_every_forward_pass_is_counted(make, method, probing):
    trainer, calls, copies = make(method, probing=probing), [], []

    def count(module, _inputs, keywords, output):
        if getattr(keywords.get("attention_mask"), "ndim", 0) == 4:
            copies.append(module)
        elif len(output[0]) > 1:  # row_losses checks itself once, on a few tokens of one row.
            calls.append(module)

    for model in filter(None, [trainer.model, getattr(trainer, "ref_model", None)]):
        model.transformer.register_forward_hook(count, with_kwargs=True)
    trainer.train()
    # A call of copies has up to three for each token, and counts for no more passes than that.
    beyond = steps(trainer)[-1]["forward_passes"] - len(calls)
    assert bool(copies) == (probing == "rows") == (beyond > 0)
    assert 0 <= beyond <= 3 * len(copies)
    assert sum(module is not trainer.model.transformer for module in calls) == 2 * (method == "dpo")


@METHODS
@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
def test_the_heads_error_guides_and_no_graph_enters_the_body(make, method, lora):
    options = {"peft_config": LoraConfig(r=2, target_modules=["c_proj"])} if lora else {}
    trainer, graphs = make(method, **options), []
    for name, module in trainer.model.named_modules():
        if name.endswith(("mlp.c_fc", "ln_f")):
            module.register_forward_hook(
                lambda _, x, y, n=name: graphs.append((n, y.requires_grad))
            )
    trainer.train()
    assert {name.rpartition(".")[2] for name, has_graph in graphs if has_graph} == {"ln_f"}
    assert all(parameter.grad is None for parameter in trainer.model.parameters())


@METHODS
def test_trls_default_rate_is_not_taken_for_ours(make, method, tmp_path):
    default = ZOPrecondOptimizer([torch.ones(1, requires_grad=True)]).defaults["lr"]
    unset = [make(method)]
    if method == "sft":
        unset.append(make(method, args=TrainingArguments(str(tmp_path), use_cpu=True)))
    with warnings.catch_warnings(action="error"):
        assert {trainer.create_optimizer().defaults["lr"] for trainer in unset} == {default}
    assert make(method, {"learning_rate": 0.2}).create_optimizer().defaults["lr"] == 0.2
    with pytest.warns(UserWarning, match="almost nothing"):
        make(method, {"learning_rate": 3e-6}).create_optimizer()


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("sft", {}),
        ("sft", {"packing": True, "max_length": 16}),
        ("dpo", {}),
        ("dpo", {"max_length": 6, "beta": 0.5}),
        ("dpo", {"loss_type": ["hinge", "sigmoid"], "loss_weights": [0.3, 2.0]}),
    ],
)
def test_the_losses_by_token_have_trls_mean_and_gradient(make, method, settings):
    trainer = make(method, settings, probing="rows")
    model, batch = trainer.model.eval(), next(iter(trainer.get_train_dataloader()))
    expected = trainer.compute_loss(model, dict(batch))
    adapter = adapter_for(trainer)
    with adapter.step([batch]):
        loss = adapter.row_closures(model, [batch])[0]().mean()
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(value, list(model.parameters())) for value in (loss, expected))
    )


@METHODS
def test_accumulation_gives_the_step_of_the_whole_batch(make, method):
    whole = make(method, {"max_steps": 1}, mezo=True)
    split = {"max_steps": 1, "per_device_train_batch_size": 3, "gradient_accumulation_steps": 2}
    start = weights(whole.model)
    whole.train()
    by_weight, by_row = make(method, split, mezo=True), make(method, split, probing="rows")
    for trainer in (by_weight, by_row):
        trainer.train()
        assert steps(trainer)[0]["num_tokens"] == steps(whole)[0]["num_tokens"]
    before = make(method, stock=True).evaluate()["eval_loss"]
    assert steps(by_row)[0]["loss"] == pytest.approx(before, rel=1e-5)
    moved = weights(whole.model) - start
    assert (weights(by_weight.model) - weights(whole.model)).norm() < 0.01 * moved.norm()


@PROBINGS
@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
def test_under_lora_the_reference_is_the_model_without_its_adapter(make, probing):
    lora = LoraConfig(task_type="CAUSAL_LM", r=2)
    trainer = make("dpo", {"max_steps": 3}, probing=probing, peft_config=lora)
    trainer.train()
    first, *_, last = steps(trainer)
    assert first["rewards/chosen"] == pytest.approx(0, abs=1e-6)
    assert last["logps/chosen"] != first["logps/chosen"]
    gain = trainer.beta * (last["logps/chosen"] - first["logps/chosen"])
    assert last["rewards/chosen"] == pytest.approx(gain, abs=1e-5)


def test_a_precomputed_reference_gives_the_same_losses_in_fewer_passes(make):
    logs = []
    for precompute in (False, True):
        settings = {"precompute_ref_log_probs": precompute, "max_steps": 1}
        trainer = make("dpo", settings, probing="rows")
        trainer.train()
        logs += steps(trainer)
    assert logs[1]["loss"] == pytest.approx(logs[0]["loss"], rel=1e-5)
    assert logs[1]["forward_passes"] == logs[0]["forward_passes"] - 1


@pytest.mark.parametrize(
    ("method", "probing"), [("sft", "auto"), ("dpo", "auto"), ("dpo", "weights")]
)
def test_resuming_is_bit_exact_under_trls_default_precision(make, method, probing, tmp_path):
    settings = {"save_strategy": "steps", "save_steps": 1, "bf16": None}
    whole, resumed = make(method, settings, probing=probing), make(method, settings)
    whole.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-1"))
    assert torch.equal(weights(resumed.model), weights(whole.model))
    assert steps(resumed)[-1]["forward_passes"] == steps(whole)[-1]["forward_passes"]


@pytest.mark.parametrize(
    ("method", "settings", "probing", "message"),
    [
        ("sft", {"loss_type": "dft"}, "weights", "detaches"),
        ("dpo", {"use_weighting": True}, "weights", "detaches"),
        ("dpo", {"loss_type": ["ipo"]}, "rows", "loss_type=.'ipo'. is not one of"),
        ("dpo", {"ld_alpha": 0.5}, "rows", "ld_alpha"),
        ("dpo", {"f_divergence_type": "js_divergence"}, "rows", "js_divergence"),
    ],
)
def test_a_loss_that_would_be_trained_wrongly_is_refused(make, method, settings, probing, message):
    with pytest.raises(UnsupportedSetupError, match=message):
        make(method, settings, probing=probing)


def test_a_loss_that_rows_do_not_have_probes_weights(make):
    settings = {"loss_type": ["ipo"], "max_steps": 1}
    trainer = make("dpo", settings)
    trainer.train()
    before = make("dpo", settings, stock=True).evaluate()["eval_loss"]
    assert steps(trainer)[0]["loss"] == pytest.approx(before, rel=1e-5)
    assert not trainer.optimizer.optimizer.probes_rows


def test_another_of_trls_trainers_draws_a_warning():
    with pytest.warns(UserWarning, match="With RewardTrainer"):
        adapter_for(object.__new__(type("Combined", (ZOTrainer, RewardTrainer), {})))


@METHODS
def test_the_recipe_saves_a_better_model(make, folders, method, tmp_path):
    data = tmp_path / "rows.jsonl"
    data.write_text("".join(json.dumps(row) + "\n" for row in ROWS[method] * 5))
    arguments = [method, folders[0], data, tmp_path / "out", "--steps", 10]
    runpy.run_path(str(RECIPE))["main"](list(map(str, arguments)))
    judge = make(method, stock=True)
    before = judge.evaluate()["eval_loss"]
    tuned = AutoModelForCausalLM.from_pretrained(tmp_path / "out" / "model")
    judge.model.load_state_dict(tuned.state_dict())
    assert judge.evaluate()["eval_loss"] < 0.9 * before
