"""ZOTrainer against the real Trainer's machinery, and against a plain loop."""

import math
import runpy
from functools import partial
from pathlib import Path

import pytest
import tiny_models
import torch
import transformers
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from transformers import AutoModelForCausalLM, Trainer, TrainerCallback, TrainingArguments

from zo_precond import MeZO, ZOPrecondOptimizer, row_losses
from zo_precond.integrations.accelerate import UnsupportedSetupError
from zo_precond.integrations.obstacles import unknown_loss
from zo_precond.integrations.trainer import ZOTrainer

pytestmark = pytest.mark.usefixtures("fresh_accelerate")

RECIPE = Path(__file__).parents[2] / "recipes" / "trainer.py"
TOKENS = torch.randint(1, 9, (8, 6), generator=torch.Generator().manual_seed(0))
# Rows have unequal numbers of labels, and the first two have none.
LABELS = TOKENS.masked_fill(torch.arange(6) > torch.tensor([0, 0, 1, 2, 5, 5, 3, 4])[:, None], -100)
ROWS = [{"input_ids": ids, "labels": labels} for ids, labels in zip(TOKENS, LABELS, strict=True)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tiny_models.causal(tmp_path_factory.mktemp("model"), num_hidden_layers=1)


@pytest.fixture
def make(folder, tmp_path):
    def make(settings=(), optimizer=None, trainer=ZOTrainer, wrap=None, shuffle=False, **options):
        model = AutoModelForCausalLM.from_pretrained(folder)
        model = wrap(model) if wrap else model
        defaults = {
            "output_dir": tmp_path,
            "max_steps": 3,
            "per_device_train_batch_size": 8,
            "lr_scheduler_type": "constant",
            "logging_steps": 1,
            "save_strategy": "no",
            "disable_tqdm": True,
            "use_cpu": True,
        }
        if optimizer:
            options["optimizers"] = (optimizer(model.parameters()), None)
        arguments = TrainingArguments(**defaults | dict(settings))
        made = trainer(model, arguments, train_dataset=ROWS, eval_dataset=ROWS, **options)
        if not shuffle:
            made._get_train_sampler = torch.utils.data.SequentialSampler
        return made

    return make


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def logged(trainer, key="loss"):
    return [row[key] for row in trainer.state.log_history if key in row]


def mezo(parameters):
    return MeZO(parameters, lr=1e-3, alpha=1e-2)


@pytest.mark.parametrize(
    ("optimizer", "probing"),
    [
        (ZOPrecondOptimizer, "weights"),
        (partial(ZOPrecondOptimizer, probing="weights"), "auto"),
        (mezo, "auto"),
        (mezo, "rows"),
    ],
)
def test_probing_weights_takes_the_steps_of_a_plain_loop(make, folder, optimizer, probing):
    trainer = make(optimizer=optimizer, probing=probing)
    trainer.train()
    model = AutoModelForCausalLM.from_pretrained(folder)
    plain = optimizer(model.parameters())
    losses = [plain.step(lambda: model(TOKENS, labels=LABELS).loss).item() for _ in range(3)]
    assert torch.equal(weights(trainer.model), weights(model))
    assert logged(trainer) == pytest.approx(losses)
    assert logged(trainer, "forward_passes")[-1] == plain.forward_passes
    assert all(parameter.grad is None for parameter in trainer.model.parameters())
    assert not logged(trainer, "grad_norm")


@pytest.mark.parametrize("rows", [8, 2], ids=["whole", "accumulated"])
def test_by_default_it_takes_the_steps_of_a_plain_loop_on_rows(make, folder, rows):
    sizes = {"per_device_train_batch_size": rows, "gradient_accumulation_steps": 8 // rows}
    trainer = make(sizes | {"seed": 0})
    trainer.train()
    model = AutoModelForCausalLM.from_pretrained(folder)
    start, plain = weights(model), ZOPrecondOptimizer(model.parameters())
    batch = {"input_ids": TOKENS, "labels": LABELS}
    losses = [plain.step(lambda: row_losses(model, batch)).item() for _ in range(3)]
    assert (weights(trainer.model) - weights(model)).norm() < 1e-3 * (weights(model) - start).norm()
    assert logged(trainer) == pytest.approx(losses, rel=1e-4)


def test_probing_rows_refuses_a_loss_that_it_would_pass_over(make):
    with pytest.raises(UnsupportedSetupError, match="own loss"):
        make(probing="rows", compute_loss_func=summed_loss)
    on_rows = partial(ZOPrecondOptimizer, probing="rows")
    with pytest.raises(UnsupportedSetupError, match="own loss"):
        make(optimizer=on_rows, compute_loss_func=summed_loss).train()
    with pytest.raises(ValueError, match="but its optimizer"):
        make(optimizer=on_rows, probing="weights").train()


class Doubling(ZOTrainer):
    def compute_loss(self, model, inputs, **_):
        return 2 * model(**inputs).loss


class DoublingForCausalLM(transformers.GPT2LMHeadModel):
    def forward(self, input_ids, labels):
        return {"loss": 2 * super().forward(input_ids, labels=labels).loss}


def with_loss_function(model):
    stock = model.loss_function
    model.loss_function = lambda *args, **kwargs: 2 * stock(*args, **kwargs)
    return model


def with_soft_prompt(model):
    return get_peft_model(model, PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=1))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"trainer": Doubling}, "computes its own loss"),
        ({"settings": {"label_smoothing_factor": 0.5}}, "label smoothing"),
        ({"wrap": lambda model: DoublingForCausalLM(model.config)}, "DoublingForCausalLM"),
        ({"wrap": with_loss_function}, "loss_function"),
        ({"wrap": with_soft_prompt}, "no linear layer"),
        (
            {
                "wrap": with_soft_prompt,
                "optimizer": {"preconditioner": "element", "num_samples": 3},
            },
            "element",
        ),
    ],
)
def test_what_rows_cannot_serve_probes_weights(make, options, reason, caplog):
    options = dict(options)
    settings = {"max_steps": 1} | options.pop("settings", {})
    brief = {"directions": 1, "preconditioner": "none"} | options.pop("optimizer", {})
    trainer = make(settings, optimizer_cls_and_kwargs=(ZOPrecondOptimizer, brief), **options)
    start = weights(trainer.model)
    expected = trainer.compute_loss(trainer.model.eval(), {"input_ids": TOKENS, "labels": LABELS})
    trainer.train()
    assert logged(trainer) == pytest.approx([expected.item()])
    assert not trainer.optimizer.optimizer.probes_rows
    assert not torch.equal(weights(trainer.model), start)
    assert [reason in text for text in caplog.messages if "probes weights" in text] == [True]


@pytest.mark.parametrize(
    ("name", "is_known"),
    [
        ("BertForMaskedLM", True),
        ("BertForSequenceClassification", True),
        ("T5ForConditionalGeneration", True),
        ("BertForPreTraining", False),
        ("WhisperForConditionalGeneration", False),
    ],
)
def test_only_the_losses_that_row_losses_has_are_known(name, is_known):
    kind = getattr(transformers, name)
    model = kind.__new__(kind)  # Its class and config decide, so it needs no weights.
    transformers.PreTrainedModel.__init__(model, kind.config_class(attn_implementation="eager"))
    assert (unknown_loss(model) is None) == is_known


def test_a_guided_optimizer_probes_rows_with_a_loss_of_ones_own(make):
    guided = partial(ZOPrecondOptimizer, probing="rows", guided=True)
    trainer = make({"max_steps": 1}, guided, trainer=Doubling)
    expected = 2 * trainer.model.eval()(TOKENS, labels=LABELS).loss.item()
    trainer.train()
    assert logged(trainer) == pytest.approx([expected])
    assert trainer.optimizer.optimizer.bands()


def summed_loss(outputs, labels, num_items_in_batch):
    logits, labels = outputs.logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten()
    return torch.nn.functional.cross_entropy(logits, labels, reduction="sum") / num_items_in_batch


@pytest.mark.parametrize("options", [{}, {"compute_loss_func": summed_loss}])
def test_accumulation_gives_the_step_of_the_whole_batch(make, options):
    whole = make(optimizer=mezo)
    start = weights(whole.model)
    whole.train()
    settings = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 4}
    split = make(settings, mezo, **options)
    split.train()
    moved = weights(whole.model) - start
    assert (weights(split.model) - weights(whole.model)).norm() < 0.01 * moved.norm()
    assert logged(split) == pytest.approx(logged(whole), rel=1e-4)


@pytest.mark.parametrize("probing", ["auto", "weights"])
def test_resuming_is_bit_exact_and_probes_as_the_checkpoint_did(make, tmp_path, probing):
    settings = {
        "max_steps": 4,
        "per_device_train_batch_size": 3,
        "lr_scheduler_type": "linear",
        "save_strategy": "steps",
        "save_steps": 2,
    }
    whole = make(settings, shuffle=True, train_mode=True, probing=probing)
    whole.train()
    resumed = make(settings, shuffle=True, train_mode=True)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    assert torch.equal(weights(resumed.model), weights(whole.model))
    assert logged(resumed, "forward_passes")[-1] == logged(whole, "forward_passes")[-1]


def test_callbacks_and_evaluation_see_the_step_where_they_expect_it(make):
    seen = []

    class Watch(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            seen.append(weights(model))

        def on_optimizer_step(self, args, state, control, model, **_):
            seen.append(weights(model))
            control.should_training_stop = state.global_step == 1

    trainer = make({"eval_strategy": "steps", "eval_steps": 1, "max_steps": 9}, callbacks=[Watch])
    start = weights(trainer.model)
    trainer.train()
    assert len(seen) == 4
    assert torch.equal(seen[0], start)
    assert not torch.equal(seen[1], start)
    assert len(logged(trainer, "eval_loss")) == 2


@pytest.mark.parametrize("train_mode", [False, True])
def test_dropout_is_off_unless_asked_for(make, train_mode):
    trainer = make(optimizer=mezo, train_mode=train_mode)
    modes = set()
    trainer.model.register_forward_pre_hook(lambda model, _: modes.add(model.training))
    trainer.model.train(not train_mode)
    trainer.train()
    assert modes == {train_mode}


def test_the_learning_rate_is_ours_unless_it_was_set(make):
    default = ZOPrecondOptimizer([torch.ones(1, requires_grad=True)]).defaults["lr"]
    assert make().create_optimizer().defaults["lr"] == default
    assert make({"learning_rate": 0.01}).create_optimizer().defaults["lr"] == 0.01
    with pytest.warns(UserWarning, match="almost nothing"):
        make({"learning_rate": 2e-5}).create_optimizer()


@pytest.mark.parametrize("kind", [ZOPrecondOptimizer, MeZO])
def test_an_optimizers_class_gets_the_rate_and_seed_that_its_settings_lack(make, kind):
    for given, expected in [({}, (0.01, 7)), ({"lr": 0.5, "seed": 1}, (0.5, 1))]:
        trainer = make({"learning_rate": 0.01, "seed": 7}, optimizer_cls_and_kwargs=(kind, given))
        optimizer = trainer.create_optimizer().optimizer
        assert type(optimizer) is kind
        assert (optimizer.defaults["lr"], optimizer.defaults["seed"]) == expected


def test_mixed_precision_reaches_the_probes(make):
    trainer = make({"bf16": True, "max_steps": 1}, mezo)
    start, types = weights(trainer.model), set()
    trainer.model.lm_head.register_forward_hook(lambda _, __, output: types.add(output.dtype))
    trainer.train()
    assert types == {torch.bfloat16}
    assert not torch.equal(weights(trainer.model), start)


def test_fp16s_gradient_scaler_is_never_used(make):
    trainer = make({"max_steps": 1}, optimizer_cls_and_kwargs=(MeZO, {"lr": 1e-3}))
    # accelerate makes one only on a GPU. Its step would raise, since no loss was scaled.
    trainer.accelerator.scaler = torch.amp.GradScaler("cpu")
    start = weights(trainer.model)
    trainer.train()
    assert not torch.equal(weights(trainer.model), start)


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
def test_only_a_peft_adapter_moves_and_the_best_is_kept(make):
    settings = {
        "eval_strategy": "steps",
        "eval_steps": 1,
        "save_strategy": "steps",
        "save_steps": 1,
    }
    trainer = make(
        settings | {"load_best_model_at_end": True},
        wrap=lambda model: get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", r=2)),
    )
    start = {name: value.clone() for name, value in trainer.model.named_parameters()}
    trainer.train()
    moved = [name for name, now in trainer.model.named_parameters() if not now.equal(start[name])]
    assert moved
    assert all("lora_" in name for name in moved)
    best = min(logged(trainer, "eval_loss"))
    assert trainer.evaluate()["eval_loss"] == best


def test_a_loss_that_is_not_finite_shows_in_the_log(make):
    trainer = make({"max_steps": 1}, compute_loss_func=lambda *_, **__: torch.tensor(math.nan))
    with pytest.warns(RuntimeWarning, match="skipped"):
        trainer.train()
    assert math.isnan(logged(trainer)[0])


def test_the_stock_trainer_says_what_to_use(make):
    with pytest.raises(TypeError, match=r"zo_precond\.integrations\.trainer\.ZOTrainer"):
        make(optimizer=ZOPrecondOptimizer, trainer=Trainer).train()


def test_what_is_not_supported_is_refused(make):
    with pytest.raises(TypeError, match="AdamW"):
        make(optimizer=torch.optim.AdamW).train()
    with pytest.raises(ValueError, match="split="):
        make(optimizer=lambda parameters: MeZO(parameters, 1e-3, split="probes")).train()


@pytest.mark.parametrize(
    ("attribute", "name"),
    [
        ("is_deepspeed_enabled", "DeepSpeed"),
        ("is_fsdp_enabled", "FSDP"),
        ("is_distributed_loading_by_transformers", "sharded as it loads"),
        ("args.torch_compile", "torch_compile"),
        ("args._n_gpu", "DataParallel"),
    ],
)
def test_a_setup_that_needs_gpus_is_refused_by_name(make, monkeypatch, attribute, name):
    initialise = Trainer.__init__

    def initialise_as_on_gpus(self, *args, **kwargs):
        initialise(self, *args, **kwargs)
        owner, _, field = attribute.rpartition(".")
        monkeypatch.setattr(
            self.args if owner else self,
            field,
            2,
            raising=field != "is_distributed_loading_by_transformers",
        )

    monkeypatch.setattr(Trainer, "__init__", initialise_as_on_gpus)
    with pytest.raises(ValueError, match=name):
        make()


def test_the_recipe_saves_a_better_model(folder, tmp_path):
    (tmp_path / "text.txt").write_text("the film was good\n" * 20)
    arguments = [folder, tmp_path / "text.txt", tmp_path / "out", "--steps", 10]
    runpy.run_path(str(RECIPE))["main"](list(map(str, arguments)))
    tokens = tiny_models.byte_tokenizer()("the film was good", return_tensors="pt").input_ids
    before, after = (
        AutoModelForCausalLM.from_pretrained(path)(tokens, labels=tokens).loss
        for path in (folder, tmp_path / "out" / "model")
    )
    assert after < before


@pytest.mark.parametrize(("probing", "moved"), [("weights", ""), ("auto", "c_proj")])
def test_weight_decay_shrinks_the_weights_that_move_as_under_adamw(make, probing, moved):
    def of(trainer):
        named = trainer.model.named_parameters()
        return torch.cat([value.detach().flatten() for name, value in named if moved in name])

    def lost(**options):
        with_decay, without = (
            make({"weight_decay": decay, "max_steps": 1}, **options) for decay in (20.0, 0.0)
        )
        start = of(without)
        with_decay.train()
        without.train()
        return ((of(without) - of(with_decay)) @ start).item()

    assert lost(probing=probing) == pytest.approx(
        lost(trainer=Trainer, wrap=without_dropout), rel=0.01
    )


def without_dropout(model):
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
    return model
