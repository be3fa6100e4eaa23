"""Replays of runs that probed weights. test_rows.py has those that probed rows."""

import os
import shutil

import pytest
import tiny_models
import torch
from safetensors.torch import load_file
from tiny_runs import WEIGHTS, same_bits, summary_of, weights_of

from zo_precond import finetune
from zo_precond.cli import main
from zo_precond.finetune.commands.saved_run import load_run_or_config


def replay(source, output, *options):
    return main(["replay", str(source), "--output", str(output), *map(str, options)])


def test_the_log_alone_gives_any_step_with_no_forward_pass(job, of_weights, tmp_path, monkeypatch):
    log = shutil.copy(of_weights / "steps.zolog", tmp_path)
    monkeypatch.setattr(torch.nn.Module, "__call__", lambda *_, **__: pytest.fail("A pass ran."))
    assert replay(log, tmp_path / "last") == 0
    assert same_bits(tmp_path / "last", of_weights / "model")
    assert replay(of_weights, tmp_path / "0", "--step", 0) == 0
    assert same_bits(tmp_path / "0", job.parent / "base")
    assert replay(of_weights, tmp_path / "6", "--step", 6) == 0
    saved = load_file(of_weights / "checkpoint-6/weights.safetensors")
    assert all(tensor.equal(saved[name]) for name, tensor in weights_of(tmp_path / "6").items())


@pytest.mark.parametrize(
    "options",
    [
        ["model.dtype=bfloat16"],
        ["model.adapter=lora"],
        ["model.adapter=prefix"],
        ["model.quantize=int8", "model.adapter=lora"],
        ["model.trainable=['*.ln_f.*']", "optimizer={preconditioner: element}"],
        ["task={kind: classification_head, labels: [0, 1]}"],
        ["optimizer={name: mezo, lr: 1e-3, weight_decay: 0.1, schedule: cosine}"],
    ],
    ids=lambda options: options[0],
)
def test_every_kind_of_run_extends_reloads_and_replays(train, tmp_path, options):
    options = [WEIGHTS, "train.keep_best=false", *options]
    if "model.quantize=int8" in options:
        pytest.importorskip("torchao")
        options = [*options, f"model.name={tiny_models.causal(tmp_path / 'base', 'llama')}"]
    assert train(tmp_path / "run", *options, "train.steps=2") == 0
    assert train(tmp_path / "run", *options, "train.steps=4") == 0
    reloaded = finetune.evaluate(load_run_or_config(str(tmp_path / "run"), []))
    assert reloaded == pytest.approx(summary_of(tmp_path / "run")["final"], rel=1e-6)
    assert replay(tmp_path / "run", tmp_path / "again") == 0
    assert same_bits(tmp_path / "again", tmp_path / "run/model")
    assert replay(tmp_path / "run", tmp_path / "earlier", "--step", 3) == 0
    assert not same_bits(tmp_path / "earlier", tmp_path / "run/model")


def test_a_base_may_move_but_not_change(job, of_weights, tmp_path, capsys):
    other = tiny_models.causal(tmp_path / "other", num_hidden_layers=1, seed=1)
    assert replay(of_weights, tmp_path / "out", "--base", other) == 2
    assert "not the base model" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    moved = shutil.copytree(job.parent / "base", tmp_path / "moved")
    assert replay(of_weights, tmp_path / "out", "--base", moved) == 0


def test_a_torn_log_gives_its_last_whole_step(of_weights, tmp_path, capsys):
    log = shutil.copy(of_weights / "steps.zolog", tmp_path)
    os.truncate(log, os.path.getsize(log) - 55)
    assert replay(log, tmp_path / "out") == 0
    printed = capsys.readouterr()
    assert "Warning: The last record" in printed.err
    assert "of step 7" in printed.out


def test_what_cannot_be_replayed_is_named(of_weights, tmp_path, capsys):
    for source, output, options, message in [
        (of_weights, of_weights / "model", [], "not an empty folder"),
        (of_weights, tmp_path / "out", ["--step", 9], "steps 0 to 8"),
        (tmp_path, tmp_path / "out", [], "does not exist"),
        (of_weights / "config.yaml", tmp_path / "out", [], "not a step log"),
    ]:
        assert replay(source, output, *options) == 2
        assert message in capsys.readouterr().err
