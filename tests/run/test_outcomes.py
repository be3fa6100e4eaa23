"""What a run says of itself: when it got worse, learnt nothing, or met a reward that failed."""

import io
import itertools
import json
import os
import shutil
import sys
from collections import Counter
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
import transformers
from tiny_runs import metrics_of, same_bits, start_ranks, summary_of, wait

from zo_precond.cli import main
from zo_precond.finetune.config import load_config
from zo_precond.finetune.training import loop
from zo_precond.finetune.training.dry_run import dry_run
from zo_precond.finetune.training.feed import Feed
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.monitoring.bars import TrainingBars

WRITES = (
    "task={kind: question_answering, template: '{text}', answers_column: label, max_new_tokens: 2}"
)
REWARDS = """
def constant(prediction, row):
    return 0.25

def length(prediction, row):
    import os

    if os.environ.get("REWARD_IS_BROKEN"):
        raise ConnectionError("no judge")
    return len(prediction) + (prediction == str(row["label"]))
"""


@pytest.fixture
def reward(tmp_path):
    (tmp_path / "rewards.py").write_text(REWARDS)
    return lambda name: [f"task.reward={tmp_path / 'rewards.py'}:{name}", "task.objective=reward"]


def said(capsys):
    printed = capsys.readouterr()
    return " ".join((printed.out + printed.err).split())


def inspection_of(output):
    return json.loads((output / "inspection.json").read_text())


def breaking_at(step):
    """A `Loop._step` from which on the reward raises."""
    take = loop.Loop._step

    def breaking(self, bars):
        if self.state.step == step:
            os.environ["REWARD_IS_BROKEN"] = "1"
        take(self, bars)

    return breaking


@pytest.mark.parametrize(
    ("options", "losses", "saved", "words"),
    [
        (
            ["train.keep_best=false"],
            [1.0, 1.5, 2.0],
            2,
            "went from 1.0000 to 2.0000. The saved model is that worse one",
        ),
        ([], [1.0, 1.5, 2.0], 0, "the saved model is the untouched one. In a new"),
        ([], [1.0, 0.5, float("nan")], 1, "to nan. The saved model is the best one"),
        ([], [1.0, 1.0, 1.0], 0, "No evaluation beat the starting loss"),
        ([], [1.0, 0.5, 0.7], 1, None),
    ],
)
def test_a_run_that_got_worse_says_so(
    train, tmp_path, capsys, monkeypatch, options, losses, saved, words
):
    remaining = iter(losses)
    monkeypatch.setattr(Job, "evaluate", lambda *_: {"loss": next(remaining)})
    assert train(tmp_path, *options, "train.steps=2", "train.eval_every=1") == 0
    assert summary_of(tmp_path)["saved_step"] == saved
    printed = " ".join(capsys.readouterr().out.split())
    assert ("Warning" in printed) == bool(words)
    if words:
        assert words in printed
        assert words in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("is_interrupted", [False, True])
@pytest.mark.parametrize(("last", "saved"), [(0.7, 4), (0.3, 9)])
def test_the_model_that_a_run_ended_with_competes_once_it_is_extended(
    train, tmp_path, monkeypatch, last, saved, is_interrupted
):
    run, losses, now = tmp_path / "run", {0: 1.0, 4: 0.5, 9: last}, []
    score = loop.Loop._score
    monkeypatch.setattr(
        loop.Loop, "_score", lambda self: now.append(self.state.step) or score(self)
    )
    monkeypatch.setattr(Job, "evaluate", lambda *_: {"loss": losses[now[-1]]})
    options = ["train.keep_checkpoints=1", "train.save_every=1"]
    assert train(run, *options, "train.steps=4") == 0
    first = shutil.copytree(run / "model", tmp_path / "first")
    if is_interrupted:  # After the summary is set aside, and before any new checkpoint.
        with monkeypatch.context() as patch:
            patch.setattr(loop.Loop, "_step", Mock(side_effect=SystemExit))
            with pytest.raises(SystemExit):
                train(run, *options, "train.steps=9")
    assert train(run, *options, "train.steps=9") == 0
    assert (summary_of(run)["saved_step"], summary_of(run)["final"]["loss"]) == (
        saved,
        losses[saved],
    )
    assert same_bits(run / "model", first) == (saved == 4)


def test_the_confusion_matrix_is_that_of_the_saved_model(job, straight):
    model = transformers.AutoModelForCausalLM.from_pretrained(straight / "model")
    tokenizer = transformers.AutoTokenizer.from_pretrained(straight / "model")
    words = [tokenizer.encode(word)[0] for word in (" terrible", " great")]
    expected = Counter()
    for row in map(json.loads, (job.parent / "validation.jsonl").read_text().splitlines()):
        logits = model(torch.tensor([tokenizer.encode(f"{row['text']} It was")])).logits
        expected[str(row["label"]), str(int(logits[0, -1, words].argmax()))] += 1
    cells = inspection_of(straight)["confusion"]
    assert {(cell["label"], cell["prediction"]): cell["rows"] for cell in cells} == expected
    assert "8 steps" in (straight / "model/README.md").read_text()


def test_a_run_leads_with_its_objective(train, tmp_path, capsys):
    assert train(tmp_path, "task.objective=accuracy", "train.steps=2") == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines()[1].startswith("accuracy")
    assert "Training: accuracy=" in printed.err
    assert "loss=" not in printed.err
    steps = [row for row in metrics_of(tmp_path) if "lr" in row]
    assert [row["accuracy"] + row["loss"] for row in steps] == pytest.approx([1, 1])


def test_the_bar_keeps_its_figures_at_80_columns(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    bars = TrainingBars("loss", 0, 20_000, 0.0, shown=True)
    bars._bar.dynamic_ncols, bars._bar.ncols = None, 80
    bars.show_validation("accuracy", 0.875)
    bars.show_step(12_345, 0.6, 10.5)
    bars.close()
    line = sys.stderr.getvalue().splitlines()[-1].rstrip()
    assert len(line) <= 80
    assert line.startswith("Training: loss=10.5000, validation accuracy=0.8750  60%")


def test_a_reward_that_fails_loses_no_step_and_no_generation(
    train, reward, tmp_path, capsys, monkeypatch
):
    options = [WRITES, *reward("length"), "train.steps=5", "train.keep_best=false"]
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert train(whole, *options) == 0
    with monkeypatch.context() as patch:
        patch.setenv("REWARD_IS_BROKEN", "")
        patch.setattr(loop.Loop, "_step", breaking_at(4))
        assert train(broken, *options) == 2
    message = said(capsys)
    assert "no judge" in message
    assert "saved up to step 4" in message
    assert train(broken, *options) == 0
    assert "checkpoint-4." in said(capsys)
    assert same_bits(broken / "model", whole / "model")
    assert metrics_of(broken) == metrics_of(whole)
    assert summary_of(broken)["tokens"] == summary_of(whole)["tokens"] > 0
    assert inspection_of(broken) == inspection_of(whole)

    assert train(tmp_path / "untouched", *options, "train.steps=0") == 0
    before = inspection_of(whole)["before"]
    assert before == inspection_of(tmp_path / "untouched")["after"]
    assert len(before) == 4
    assert all(0 <= sample["reward"] - len(sample["text"]) <= 1 for sample in before)


def test_tokens_add_up_over_an_extension(train, tmp_path, capsys, monkeypatch):
    closure = Feed.closure

    def counting(feed, step):
        losses, weight = closure(feed, step)

        def hundred_a_pass():
            before, result = feed.tokens, losses()
            feed.tokens = before + 100
            return result

        return hundred_a_pass, weight

    monkeypatch.setattr(Feed, "closure", counting)
    for steps in (2, 6):
        assert train(tmp_path, "optimizer={name: mezo, lr: 1e-3}", f"train.steps={steps}") == 0
    assert "12 forward passes (0 for curvature), 1,200 tokens" in said(capsys)


def test_a_reward_that_nothing_changes_stops_the_run(train, reward, tmp_path, capsys):
    run, options = tmp_path / "run", [WRITES, *reward("constant"), "train.steps=99"]
    assert train(run, *options) == 0
    printed = said(capsys)
    assert summary_of(run)["steps"] == 20
    assert (run / "checkpoint-20").is_dir()
    assert "partial credit" in printed
    assert printed.count("(reward 0.25,") == 4
    assert "closure" not in printed.replace(str(tmp_path), "")
    assert {row["reward"] for row in metrics_of(run) if "lr" in row} == {0.25}
    assert train(run, *options) == 0
    assert "Raise its limit" not in said(capsys)


def test_the_baseline_stops_on_flat_steps_too(train, reward, tmp_path):
    mezo = "optimizer={name: mezo, lr: 1e-3}"
    assert train(tmp_path / "run", mezo, *reward("constant"), "train.steps=22") == 0
    assert summary_of(tmp_path / "run")["steps"] == 20


def test_a_language_model_continues_the_openings_of_its_rows(train, tmp_path):
    assert train(tmp_path, "task={kind: language_modeling}", "train.steps=0") == 0
    samples = inspection_of(tmp_path)["after"]
    assert [sample["prompt"] for sample in samples] == [
        "the film is",
        "the film is",
        "the film is",
        "the plot",
    ]


def with_a_fast_clock_and_a_bad_reward(timed, rewarded):
    """Process 1's clock runs ten times as fast, and only its reward fails."""
    is_second = os.environ["RANK"] == "1"
    ticks = itertools.count(0, 60 if is_second else 6)
    loop.time = SimpleNamespace(perf_counter=lambda: next(ticks))
    dry_run(load_config(timed[1], timed[2:]))
    assert main(timed) == 0
    if is_second:
        loop.Loop._step = breaking_at(2)
    return main(rewarded)


def test_two_processes_share_a_clock_and_save_when_one_fails(job, train, reward, tmp_path):
    timed = ["optimizer={schedule: linear, lr: 0.3}", "train.max_minutes=0.3"]
    rewarded = reward("length")
    commands = [
        ["train", str(job), f"output_dir={tmp_path / name}", *options]
        for name, options in (("timed", timed), ("rewarded", rewarded))
    ]
    codes = wait(*start_ranks(with_a_fast_clock_and_a_bad_reward, *commands, logs=tmp_path))
    logs = [(tmp_path / f"rank-{rank}.log").read_text() for rank in range(2)]
    assert codes == [2, 2], logs
    rates = [row["lr"] for row in metrics_of(tmp_path / "timed") if "lr" in row]
    assert rates == pytest.approx([0.3, 0.2, 0.1])
    assert sum(cell["rows"] for cell in inspection_of(tmp_path / "timed")["confusion"]) == 13
    assert ["The run fits." in log for log in logs] == [True, False]
    assert "no judge" in logs[1]
    assert "saved up to step 2" in logs[0]
    assert train(tmp_path / "rewarded", *rewarded, "train.steps=3") == 0
