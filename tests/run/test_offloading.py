"""An adapter over an offloaded base does, bit for bit, what it does over a resident one."""

import gc
import json
import shutil

import peft
import pytest
import tiny_models
import torch
import transformers
from accelerate import dispatch_model
from packaging.version import Version
from tiny_runs import WEIGHTS, same_bits, summary_of, write_job

from zo_precond.cli import main
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import load_model
from zo_precond.finetune.models.offloaded_weight import OffloadedWeight
from zo_precond.optim.steplog.hashing import hash_weights
from zo_precond.settings.errors import UserError

ONLY_DISK = {"device_map": {"": "disk"}}
TAKES_ONLY_DISK = Version(transformers.__version__) >= Version("5.13")
# Earlier versions set offloading up only if the map names two places.
ON_DISK = ONLY_DISK if TAKES_ONLY_DISK else {"device_map": {"": "disk", "nothing": "cpu"}}
PARTLY = ["model.device_map=auto", "model.max_memory={cpu: 120KB}"]
LANGUAGE = TaskConfig(kind="language_modeling")
HEAD = TaskConfig(kind="classification_head", labels=["a", "b", "c"])
WORDS = TaskConfig(template="{text}", label_words={"0": "bad", "1": "good"})
IDS = torch.arange(5, 17).view(2, 6)
EXPERTS = {"model_type": "mixtral", "num_local_experts": 2, "num_experts_per_tok": 1}
# peft knows experts' checkpoint names from 0.19.
EXPERT_TARGETS = ["gate_up_proj"] if peft.__version__.startswith("0.18.") else ["w1", "w2", "w3"]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return write_job(tmp_path_factory.mktemp("job"), num_hidden_layers=2)


def run(*arguments):
    return main([*map(str, arguments)])


def offloaded(loaded):
    return {name for name, p in loaded.model.named_parameters() if isinstance(p, OffloadedWeight)}


def assert_same_as_resident(folder, task=LANGUAGE, placement=ON_DISK, **settings):
    resident, away = (
        load_model(ModelConfig(name=str(folder), **settings, **where), task, seed=3)
        for where in ({}, placement)
    )
    before = offloaded(away)
    assert before
    assert before.isdisjoint(dict(away.trainable()))
    assert dict(away.trainable()).keys() == dict(resident.trainable()).keys()
    assert away.fingerprint == resident.fingerprint
    hashes = [hash_weights(loaded.model.named_parameters()) for loaded in (away, resident)]
    assert hashes[0] == hashes[1]
    inputs = {"decoder_input_ids": IDS} if away.base.config.is_encoder_decoder else {}
    with away.inference():
        logits = [loaded.model(input_ids=IDS, **inputs).logits for loaded in (away, resident)]
    assert logits[0].equal(logits[1])
    assert offloaded(away) == before
    return away


@pytest.mark.parametrize("probing", ["rows", "weights"])
def test_every_command_gives_what_it_does_with_the_base_resident(job, probing, tmp_path):
    resident, away, replayed = tmp_path / "resident", tmp_path / "away", tmp_path / "replayed"
    config = ModelConfig(name=str(job.with_name("base")), device_map="auto", adapter="lora")
    config.max_memory = {"cpu": "120KB"}
    assert any(".h.1." in name for name in offloaded(load_model(config, LANGUAGE)))
    train = ["train", job, "model.adapter=lora", f"optimizer.probing={probing}"]
    assert run(*train, f"output_dir={resident}", "train.steps=3") == 0
    assert run(*train, *PARTLY, f"output_dir={away}", "train.steps=1") == 0
    assert not same_bits(away / "model", resident / "model")
    assert run(*train, *PARTLY, f"output_dir={away}", "train.steps=3") == 0
    assert same_bits(away / "model", resident / "model")
    assert summary_of(away)["final"] == summary_of(resident)["final"]

    assert run("replay", away, "--output", replayed) == 0
    assert same_bits(replayed, resident / "model")
    rows = job.with_name("validation.jsonl")
    for folder in (resident, away):
        assert run("predict", folder, "--input", rows, "--output", folder / "out.jsonl") == 0
    assert (away / "out.jsonl").read_text() == (resident / "out.jsonl").read_text()


@pytest.mark.parametrize("probing", ["rows", "weights"])
def test_a_replay_offloads_when_it_is_asked_to(job, probing, tmp_path, caplog):
    train = ["train", job, "model.adapter=lora", f"optimizer.probing={probing}"]
    assert run(*train, f"output_dir={tmp_path / 'run'}", "train.steps=2") == 0
    with caplog.at_level("INFO", "zo_precond"):
        replay = ["replay", tmp_path / "run", "--step", 2, "--output"]
        assert run(*replay, tmp_path / "resident") == 0
        assert "offloaded" not in caplog.text
        assert run(*replay, tmp_path / "away", "--max-memory", "120KB") == 0
    assert "are offloaded" in caplog.text
    assert same_bits(tmp_path / "away", tmp_path / "resident")


def test_a_replay_refuses_a_limit_that_it_cannot_keep(job, tmp_path, capsys):
    assert run("train", job, WEIGHTS, f"output_dir={tmp_path / 'run'}", "train.steps=1") == 0
    for limit, words in ("120KB", "Only an adapter's base"), ("plenty", "a size such as"):
        output = tmp_path / "replayed"
        assert run("replay", tmp_path / "run", "--output", output, "--max-memory", limit) == 2
        assert words in capsys.readouterr().err
        assert not output.exists()


def test_without_an_adapter_it_evaluates_and_does_not_train(job, tmp_path, capsys):
    figures = []
    for placement in ([], PARTLY):
        assert run("evaluate", job, *placement) == 0
        figures.append(json.loads(capsys.readouterr().out))
    assert figures[0] == figures[1]
    assert run("train", job, *PARTLY, f"output_dir={tmp_path}") == 2
    assert "Only the frozen base under an adapter" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("write", "sizes", "task", "settings"),
    [
        ("causal", {"model_type": "llama"}, LANGUAGE, {"dtype": "bfloat16"}),
        ("causal", {"model_type": "llama"}, HEAD, {}),
        ("causal", {}, LANGUAGE, {"adapter": "prefix"}),
        ("causal", EXPERTS, LANGUAGE, {"lora_targets": EXPERT_TARGETS}),
        ("masked", {}, WORDS, {}),
        ("masked", {}, HEAD, {}),
        ("encoder_decoder", {}, WORDS, {}),
    ],
)
def test_a_new_adapter_starts_the_same(write, sizes, task, settings, tmp_path):
    folder = getattr(tiny_models, write)(tmp_path, **sizes)
    assert_same_as_resident(folder, task, **{"adapter": "lora", **settings})


def test_lora_on_offloaded_experts_trains_as_on_resident_ones(job, tmp_path):
    base = tiny_models.causal(tmp_path / "base", num_hidden_layers=1, **EXPERTS)
    train = ["train", job, f"model.name={base}", "model.adapter=lora", "train.steps=1"]
    train.append(f"model.lora_targets={EXPERT_TARGETS}")
    on_disk = f"model.device_map={ON_DISK['device_map']}"
    assert run(*train, f"output_dir={tmp_path / 'resident'}") == 0
    assert run(*train, f"output_dir={tmp_path / 'away'}", on_disk) == 0
    assert same_bits(tmp_path / "away/model", tmp_path / "resident/model")


@pytest.mark.parametrize(
    "case", ["dora", "pissa", "biases", "more tokens", "own embeddings", "whole layer"]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_adapter_that_reads_or_changes_its_base_loads_the_same(case, tmp_path):
    base = tiny_models.causal(tmp_path / "base", "llama", attention_bias=True)
    model = transformers.AutoModelForCausalLM.from_pretrained(base)
    if case == "more tokens":
        model.resize_token_embeddings(model.config.vocab_size + 2, mean_resizing=False)
    options = {
        "dora": {"use_dora": True},
        "pissa": {"init_lora_weights": "pissa"},
        "biases": {"bias": "all"},
        "whole layer": {"modules_to_save": ["down_proj"]},
    }.get(case, {})
    model = peft.get_peft_model(model, peft.LoraConfig(task_type="CAUSAL_LM", **options))
    for parameter in model.parameters():
        parameter.data += 0.05
    embeds = case in ("more tokens", "own embeddings")
    model.save_pretrained(tmp_path / "adapter", save_embedding_layers=embeds)
    assert_same_as_resident(tmp_path / "adapter").save(tmp_path / "again")
    assert_same_as_resident(tmp_path / "again")


def test_weights_held_in_host_memory_serve_too(job, monkeypatch):
    """As with a GPU and `cpu` in the map. accelerate takes `cpu:0` for such a device."""
    load = transformers.AutoModelForCausalLM.from_pretrained

    def load_and_offload(*arguments, offload_folder=None, **options):
        model, report = load(*arguments, **options)
        if offload_folder:
            places = {"transformer": "cpu", "lm_head": "cpu"}
            dispatch_model(model, places, main_device="cpu:0", force_hooks=True)
        return model, report

    monkeypatch.setattr(transformers.AutoModelForCausalLM, "from_pretrained", load_and_offload)
    placement = {"device_map": {"": "cpu"}}
    assert_same_as_resident(job.with_name("base"), placement=placement, adapter="lora")


def test_a_pass_holds_one_layer_at_a_time_and_none_after_an_error(job):
    config = ModelConfig(name=str(job.with_name("base")), adapter="lora", **ON_DISK)
    loaded = load_model(config, LANGUAGE)
    at_rest, fetched = offloaded(loaded), []
    layer = loaded.base.transformer.h[1].mlp.c_fc

    def fail(*_):
        fetched.extend(sorted(name.partition(".h.")[2] for name in at_rest - offloaded(loaded)))
        raise RuntimeError("no room")

    layer.forward = fail
    with pytest.raises(RuntimeError, match="no room"):
        loaded.model(IDS)
    assert fetched == ["1.mlp.c_fc.bias", "1.mlp.c_fc.weight"]
    assert offloaded(loaded) == at_rest


def test_rewritten_weights_last_as_long_as_the_model(tmp_path):
    base, folder = tiny_models.causal(tmp_path / "base", **EXPERTS), tmp_path / "scratch"
    placement = ON_DISK | {"offload_folder": str(folder)}
    loaded = assert_same_as_resident(base, placement=placement, adapter="lora")
    gc.collect()
    assert list(folder.glob("*/*experts*"))
    shutil.rmtree(base)
    with pytest.raises(UserError, match="must stay until the run ends"):
        loaded.model(IDS)
    del loaded
    gc.collect()
    assert not list(folder.iterdir())


@pytest.mark.skipif(TAKES_ONLY_DISK, reason="transformers can do so from 5.13")
@pytest.mark.parametrize(
    "placement", [ONLY_DISK, {"device_map": "auto", "max_memory": {"cpu": "1KB"}}]
)
def test_early_transformers_cannot_put_everything_on_disk(job, placement):
    config = ModelConfig(name=str(job.with_name("base")), adapter="lora", **placement)
    with pytest.raises(UserError, match=r"needs transformers 5\.13"):
        load_model(config, LANGUAGE)


def test_an_offload_folder_that_is_a_file_is_refused(job):
    config = ModelConfig(name=str(job.with_name("base")), offload_folder=str(job), **ON_DISK)
    with pytest.raises(UserError, match="offload_folder cannot be written to"):
        load_model(config, LANGUAGE)


@pytest.mark.parametrize(("quantize", "library"), [("int8", "torchao"), ("nf4", "bitsandbytes")])
@pytest.mark.parametrize(
    "placement", [ON_DISK, {"device_map": "auto", "max_memory": {"cpu": "1KB"}}]
)
def test_quantised_weights_are_not_offloaded(quantize, library, placement, tmp_path):
    pytest.importorskip(library)
    base = tiny_models.causal(tmp_path, "llama", hidden_size=64, head_dim=32)
    config = ModelConfig(name=str(base), adapter="lora", quantize=quantize, **placement)
    with pytest.raises(UserError, match="uantised weights cannot be offloaded"):
        load_model(config, LANGUAGE)
