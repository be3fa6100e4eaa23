"""Runs that probe rows, as they do by default."""

import json
import re
import shutil
from unittest.mock import Mock

import pytest
import tiny_models
import torch
from safetensors.torch import load_file
from tiny_runs import metrics_of, same_bits, summary_of, weights_of, write_rows
from torch.utils._python_dispatch import TorchDispatchMode

from zo_precond import ZOPrecondOptimizer
from zo_precond.cli import main
from zo_precond.optim.engine import hardware
from zo_precond.optim.steplog.records import read_log


def probed_rows(output):
    return read_log(output / "steps.zolog").probes_rows


def replay(source, output, *options):
    return main(["replay", str(source), "--output", str(output), *map(str, options)])


def test_a_run_trains_the_layers_that_write_into_the_stream(job, straight):
    before, after = weights_of(job.parent / "base"), weights_of(straight / "model")
    moved = {name for name in before if not before[name].equal(after[name])}
    assert moved == {name for name in before if "c_proj" in name}
    assert summary_of(straight)["final"]["loss"] < summary_of(straight)["initial"]["loss"]


@pytest.mark.parametrize(
    ("options", "by_row", "said"),
    [
        ([], True, None),
        (["optimizer.probing=rows"], True, None),
        (["optimizer.probing=weights"], False, None),
        (["optimizer={name: mezo, lr: 1e-3}"], False, None),
        (["task.objective=f1"], False, "probes weights, since F1"),
        (["model.adapter=prefix"], False, "probes weights, since no linear layer"),
        (
            ["model.trainable=['*.ln_f.*']", "optimizer={preconditioner: element}"],
            False,
            "probes weights, since optimizer.preconditioner=element",
        ),
    ],
)
def test_a_run_says_once_when_it_cannot_probe_rows(train, tmp_path, capsys, options, by_row, said):
    assert train(tmp_path, *options, "train.steps=1") == 0
    assert probed_rows(tmp_path) == by_row
    printed = capsys.readouterr().err.splitlines()
    lines = [line for line in printed if "probes weights" in line]
    assert [said in line for line in lines] == [True] * bool(said)


def test_rows_that_are_asked_for_and_do_not_apply_are_an_error(train, tmp_path, capsys):
    assert train(tmp_path, "optimizer.probing=rows", "model.adapter=prefix") == 2
    assert "does not apply: no linear layer" in capsys.readouterr().err


def test_alpha_and_n_reach_the_step(train, tmp_path, monkeypatch):
    seen, step = [], ZOPrecondOptimizer.step

    def watched(optimizer, *arguments, **keywords):
        loss = step(optimizer, *arguments, **keywords)
        seen.append((optimizer.defaults["alpha"], bool(optimizer.bands())))
        return loss

    monkeypatch.setattr(ZOPrecondOptimizer, "step", watched)
    assert train(tmp_path, "optimizer={probing: rows, alpha: 0.07, N: 300}", "train.steps=3") == 0
    assert (seen[0], seen[-1]) == ((0.07, False), (0.07, True))  # One step has too few queries.


@pytest.mark.parametrize("adapter", ["none", "lora"])
def test_the_bands_are_stored_and_reported_by_their_layers_names(train, tmp_path, adapter):
    options = ["optimizer={probing: rows, N: 6}", f"model.adapter={adapter}", "train.steps=1"]
    assert train(tmp_path, *options) == 0
    bands = json.loads((tmp_path / "curvature.json").read_text())["bands"]
    names = [band["layers"] for band in bands]
    assert names == [["transformer.h.0.attn.c_proj"], ["transformer.h.0.mlp.c_proj"]]
    assert all(band["error"] > 0 for band in bands)
    assert "transformer.h.0.mlp.c_proj" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("guided", "is_used"), [("null", True), ("true", True), ("false", False)])
def test_guided_decides_whether_the_head_is_differentiated(
    train, tmp_path, monkeypatch, guided, is_used
):
    monkeypatch.setattr(torch.autograd, "grad", grad := Mock(wraps=torch.autograd.grad))
    assert train(tmp_path, f"optimizer.guided={guided}", "train.steps=30") == 0
    assert grad.called == is_used
    assert summary_of(tmp_path)["final"]["loss"] < summary_of(tmp_path)["initial"]["loss"]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("optimizer.probing=weights", "values alone"),
        ("task.objective=accuracy", "accuracy has no gradient"),
        ("model.adapter=prefix", "no linear layer"),
        ("optimizer={name: mezo, lr: 1e-3}", "mezo does not use optimizer.guided"),
    ],
)
def test_a_guide_that_cannot_apply_is_an_error(train, tmp_path, capsys, option, message):
    assert train(tmp_path, option, "optimizer.guided=true") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("option", "targets"),
    [
        ("optimizer.probing=auto", ["c_proj"]),
        ("model.lora_targets=[usual]", ["c_attn"]),
        ("optimizer.probing=weights", ["c_attn"]),
        ("optimizer={name: mezo, lr: 1e-3}", ["c_attn"]),
        ("task.objective=f1", ["c_attn"]),
    ],
)
def test_the_default_adapter_suits_the_way_of_probing(train, tmp_path, option, targets):
    assert train(tmp_path, "model.adapter=lora", option, "train.steps=0") == 0
    saved = json.loads((tmp_path / "model/adapter_config.json").read_text())
    assert saved["target_modules"] == targets


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["task={kind: language_modeling}"],
        ["task={kind: language_modeling}", "optimizer.guided=true"],
        ["optimizer.guided=false"],
        ["optimizer={probing: weights, N: 1, directions: 2}"],
        ["model.adapter=lora"],
        ["model.adapter=lora", "model.quantize=int8"],
        ["model.adapter=lora", "model.device_map={model: disk, lm_head: disk}"],
    ],
    ids=" ".join,
)
def test_a_cpu_without_bfloat16_emulates_no_large_product(train, tmp_path, monkeypatch, options):
    emulated = []

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if re.search(r"mm|dot_product|conv", func.__name__) and args[0].itemsize == 2:
                result = func(*args, **(kwargs or {}))
                if "mm" not in func.__name__ or result.shape[:-1].numel() >= 8:
                    emulated.append(func)
                return result
            return func(*args, **(kwargs or {}))

    monkeypatch.setattr(hardware, "_cpu_multiplies", lambda _: False)
    base = tiny_models.causal(tmp_path / "base", "llama", num_hidden_layers=1)
    model = [f"model.name={base}", "model.dtype=bfloat16"]
    with Watching():
        assert train(tmp_path / "run", *model, "train.steps=2", *options) == 0
    assert not emulated


def test_a_run_resumes_bit_for_bit(train, straight, tmp_path):
    output = shutil.copytree(straight, tmp_path / "run")
    for name in ("checkpoint-8", "model"):
        shutil.rmtree(output / name)
    (output / "summary.json").unlink()
    assert train(output) == 0
    assert same_bits(output / "model", straight / "model")
    assert metrics_of(output) == metrics_of(straight)


def test_replay_repeats_the_training_and_checks_its_hash(straight, tmp_path, capsys):
    assert replay(straight, tmp_path / "last") == 0
    assert same_bits(tmp_path / "last", straight / "model")
    said = capsys.readouterr().err
    assert "training is repeated" in said
    assert "have the hash that the run recorded at step 8" in said
    assert replay(straight, tmp_path / "6", "--step", 6) == 0
    saved = load_file(straight / "checkpoint-6/weights.safetensors")
    assert all(tensor.equal(saved[name]) for name, tensor in weights_of(tmp_path / "6").items())


@pytest.mark.parametrize(
    "options",
    [
        ["model.dtype=bfloat16", "optimizer={weight_decay: 0.1, schedule: cosine}"],
        ["model.adapter=lora"],
        ["task={kind: classification_head, labels: [0, 1]}"],
    ],
    ids=lambda options: options[0],
)
def test_an_extended_run_replays(train, tmp_path, options):
    for steps in (2, 4):
        assert train(tmp_path / "run", *options, f"train.steps={steps}") == 0
    assert probed_rows(tmp_path / "run")
    assert replay(tmp_path / "run", tmp_path / "replayed") == 0
    assert same_bits(tmp_path / "replayed", tmp_path / "run/model")


def test_replay_refuses_what_it_cannot_repeat(train, tmp_path, capsys, monkeypatch):
    run, rows = tmp_path / "run", tmp_path / "train.jsonl"
    write_rows(rows, 12, seed=0)
    assert train(run, f"data.train={rows}", "train.steps=2", "train.keep_best=false") == 0

    def refusal(source, *options):
        capsys.readouterr()
        assert replay(source, tmp_path / "replayed", *options) == 2
        assert not (tmp_path / "replayed").exists()
        return capsys.readouterr().err

    assert "a step log alone cannot rebuild" in refusal(shutil.copy(run / "steps.zolog", tmp_path))
    other = tiny_models.causal(tmp_path / "other", num_hidden_layers=1, seed=1)
    assert "is not the base model" in refusal(run, "--base", other)
    monkeypatch.setattr("zo_precond.optim.rows.length.WHOLE_LR", 0.5)
    assert "did not give the weights that it recorded" in refusal(run)
    write_rows(rows, 12, seed=5)
    assert "are not those it had" in refusal(run)
