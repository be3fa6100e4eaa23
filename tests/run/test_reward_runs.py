"""Whole runs on prompts alone."""

import json
import runpy

import pytest
import tiny_models
import yaml
from tiny_runs import ROOT, distance, metrics_of, same_bits, summary_of

from zo_precond.cli import main
from zo_precond.finetune.training import sampling
from zo_precond.finetune.training.job import Job

REWARDS = """
import os

def even(completion_ids):
    if os.path.exists(__file__ + ".fails"):
        even.calls = getattr(even, "calls", 0) + 1
        if even.calls > 6:
            raise OSError("the judge is down")
    return [sum(token % 2 == 0 for token in ids) for ids in completion_ids]

def alike(completion_ids):
    return [-len(set(ids)) + ids.count(20) for ids in completion_ids]

def flat(completions):
    return [0] * len(completions)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reward")
    tiny_models.causal(folder / "base", num_hidden_layers=1)
    prompts = [json.dumps({"prompt": f"the film is {word}"}) for word in tiny_models.WORDS[:24]]
    (folder / "prompts.jsonl").write_text("\n".join(prompts))
    (folder / "rewards.py").write_text(REWARDS)
    config = {
        "model": {"name": "base", "dtype": "float32"},
        "data": {"train": "prompts.jsonl", "validation": "prompts.jsonl"},
        "task": {"kind": "reward", "reward": ["rewards.py:even", "rewards.py:flat"]}
        | {"max_new_tokens": 3},
        "train": {"steps": 8, "batch_size": 8, "eval_batch_size": 24, "keep_best": False},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return folder


@pytest.fixture(scope="module")
def run(folder):
    return lambda output, *more: main(
        ["train", str(folder / "config.yaml"), f"output_dir={output}", *more]
    )


@pytest.fixture(scope="module")
def whole(run, folder):
    assert run(folder / "whole") == 0
    return folder / "whole"


def test_the_reward_rises_and_leads(run, tmp_path, capsys):
    assert run(tmp_path, "train.steps=40") == 0
    summary = summary_of(tmp_path)
    assert summary["final"].keys() == {
        "reward",
        "reward/even",
        "reward/flat",
        "length",
        "general_loss",
        *("drift", "distinct", "repetitive", "shared_phrase"),
    }
    assert summary["final"]["reward"] > (summary["initial"]["reward"] + 3) / 2
    assert "loss" not in capsys.readouterr().out.replace("general_loss", "")
    assert "the film is" in (tmp_path / "report.html").read_text()


def test_a_searchs_budget_need_not_allow_for_curvature_and_ends_with_a_full_bar(
    run, tmp_path, capsys
):
    assert run(tmp_path, "train.max_forward_passes=9", "task.temperature=0") == 0
    assert summary_of(tmp_path)["forward_passes"] == 7
    said = capsys.readouterr()
    assert "1 step, 7 forward passes" in said.out
    assert "100%" in said.err.rpartition("Training")[2].splitlines()[0]


def test_a_sampled_run_goes_on_exactly_after_its_reward_has_failed(
    run, folder, whole, tmp_path, capsys
):
    (switch := folder / "rewards.py.fails").touch()
    status = run(tmp_path)
    switch.unlink()
    assert status == 2
    assert "the judge is down" in capsys.readouterr().err
    last = metrics_of(tmp_path)[-1]["step"]
    assert 0 < last < 8
    assert (tmp_path / f"checkpoint-{last}").is_dir()
    assert run(tmp_path) == 0
    assert same_bits(tmp_path / "model", whole / "model")
    assert metrics_of(tmp_path) == metrics_of(whole)


def test_beta_holds_the_model_and_evaluate_finds_the_same_drift(run, whole, tmp_path, capsys):
    drifts = []
    for beta in (0, 20):
        assert run(tmp_path / str(beta), f"task.beta={beta}", "train.steps=16") == 0
        drifts.append(summary_of(tmp_path / str(beta))["final"]["drift"])
    assert drifts[1] < drifts[0] / 2
    capsys.readouterr()
    assert main(["evaluate", str(whole)]) == 0
    assert json.loads(capsys.readouterr().out) == pytest.approx(summary_of(whole)["final"])


def test_a_run_that_collapses_keeps_an_early_model_and_the_collapsed_one(
    run, tmp_path, capsys, monkeypatch
):
    outcomes = iter([(1.0, 0.0), (2.0, 0.1), (4.0, 0.9), (3.0, 0.9)])  # At steps 0, 2, 4 and 6.
    figures = lambda *_: dict(zip(["reward", "shared_phrase"], next(outcomes), strict=True))  # noqa: E731
    with monkeypatch.context() as patch:
        patch.setattr(Job, "evaluate", figures)
        limits = ["train.steps=6", "train.keep_checkpoints=1", "train.patience=1"]
        assert run(tmp_path / "run", "train.keep_best=true", *limits) == 0
    summary = summary_of(tmp_path / "run")
    assert (summary["saved_step"], summary["steps"]) == (2, 6)
    assert "Step 4 had a better reward" in capsys.readouterr().out
    assert run(tmp_path / "four", "train.steps=4") == 0
    assert same_bits(tmp_path / "run" / "collapsed-model", tmp_path / "four" / "model")


def test_a_run_with_fines_goes_on_exactly(run, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "BORNE_RISE", 1e-3)
    more = [f"task.reward={folder / 'rewards.py'}:alike", "task.max_new_tokens=6"]
    assert run(tmp_path / "straight", *more, "train.steps=12") == 0
    assert run(tmp_path / "extended", *more, "train.steps=9") == 0
    state = json.loads((tmp_path / "extended/checkpoint-9/state.json").read_text())
    assert state["sampling"]["strictness"] > 1
    assert run(tmp_path / "extended", *more, "train.steps=12") == 0
    assert same_bits(tmp_path / "extended" / "model", tmp_path / "straight" / "model")


@pytest.mark.parametrize(
    "more", ["model.adapter=lora", "optimizer.guided=false", "optimizer.probing=weights"]
)
def test_other_ways_of_training_take_the_defaults(run, tmp_path, more):
    assert run(tmp_path, more, "train.steps=2") == 0
    task = yaml.safe_load((tmp_path / "config.yaml").read_text())["task"]
    samples = [task["temperature"] > 0, task["num_generations"] > 1, task["beta"] > 0]
    assert samples == ["weights" not in more] * 3
    assert run(tmp_path, more, "train.steps=3") == 0


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (["task.temperature=0", "task.num_generations=4"], "are the same"),
        (["task.num_generations=1", "task.beta=1"], "beta needs"),
        (["optimizer.probing=weights", "task.beta=1"], "for steps on rows"),
    ],
)
def test_settings_that_would_do_nothing_are_refused(run, tmp_path, capsys, settings, said):
    assert run(tmp_path, *settings) == 2
    assert said in capsys.readouterr().err


def test_micro_batches_sample_the_same_texts(run, folder, whole, tmp_path):
    assert run(tmp_path, "train.micro_batch_size=3", "train.cache_prompts=false") == 0
    moved = distance(whole / "model", folder / "base")
    assert distance(tmp_path / "model", whole / "model") < moved / 1000


def test_the_run_replays_and_predicts(folder, whole, tmp_path):
    assert main(["replay", str(whole), "--output", str(tmp_path / "again")]) == 0
    assert same_bits(tmp_path / "again", whole / "model")
    files = ["--input", str(folder / "prompts.jsonl"), "--output", str(tmp_path / "out.jsonl")]
    assert main(["predict", str(whole), *files]) == 0
    assert len((tmp_path / "out.jsonl").read_text().splitlines()) == 24


def test_a_reward_that_nothing_changes_stops_the_run(run, folder, tmp_path, capsys):
    run(tmp_path, f"task.reward={folder / 'rewards.py'}:flat", "train.steps=100")
    said = "".join(capsys.readouterr())
    assert [path.name for path in tmp_path.glob("checkpoint-*")] == ["checkpoint-20"]
    assert "partial credit" in said
    assert "closure" not in said
    run(tmp_path, f"task.reward={folder / 'rewards.py'}:flat", "train.steps=100")
    assert "To start again, set another output_dir" in capsys.readouterr().err


def test_init_writes_a_config_that_trains(folder, tmp_path):
    (tmp_path / "asks.csv").write_text("question\n" + "\n".join(tiny_models.WORDS[:24]))
    options = ["--reward", f"{folder / 'rewards.py'}:even", "--model", str(folder / "base")]
    config = str(tmp_path / "asks.yaml")
    assert main(["init", str(tmp_path / "asks.csv"), "--output", config, *options]) == 0
    limits = ["train.steps=1", "task.max_new_tokens=2", f"output_dir={tmp_path / 'run'}"]
    assert main(["train", config, *limits]) == 0


def test_the_recipe_runs(folder, capsys):
    base = tiny_models.causal(folder / "long", num_hidden_layers=1, max_position_embeddings=128)
    with pytest.warns(RuntimeWarning, match="No probe changed"):  # A random model names no city.
        runpy.run_path(str(ROOT / "recipes/reward_loop.py"))["main"](str(base), 1)
    assert "step 1: reward" in capsys.readouterr().out
