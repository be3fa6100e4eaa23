"""Epochs, minutes, the spacing of evaluations, and the dry run that predicts their cost."""

import itertools
import re
import shutil
from types import SimpleNamespace

import pytest
from tiny_runs import metrics_of, same_bits, snapshot, summary_of

from zo_precond.cli import main
from zo_precond.finetune.config import dump_config, load_config
from zo_precond.finetune.training import dry_run, loop
from zo_precond.finetune.training.job import load_data, load_job
from zo_precond.finetune.training.plan import Plan


@pytest.fixture
def six_seconds_a_step(monkeypatch):
    ticks = itertools.count(0, 6)
    monkeypatch.setattr(loop, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))


def rates_of(output):
    return [row["lr"] for row in metrics_of(output) if "lr" in row]


def test_epochs_are_steps_and_extend_a_run(train, straight, tmp_path, capsys):
    # 26 rows in batches of 6 are 5 steps.
    assert train(tmp_path, "train.epochs=0.5") == 0
    assert summary_of(tmp_path)["steps"] == 3
    assert train(tmp_path, "train.epochs=1.6") == 0
    assert same_bits(tmp_path / "model", straight / "model")
    assert train(tmp_path, "train.epochs=1") == 2
    assert "train.epochs is 1.0, or 5 steps" in capsys.readouterr().err


@pytest.mark.parametrize(("steps", "taken"), [(2, 2), (9, 5)])
def test_the_first_limit_ends_the_run(train, tmp_path, steps, taken):
    assert train(tmp_path, "train.epochs=1", f"train.steps={steps}", "train.max_minutes=60") == 0
    assert summary_of(tmp_path)["steps"] == taken


@pytest.mark.usefixtures("six_seconds_a_step")
def test_the_clock_ends_a_run_that_follows_its_schedule_extends_and_replays(train, tmp_path):
    run, options = tmp_path / "run", ["optimizer={schedule: linear, lr: 0.2}"]
    assert train(run, *options, "train.max_minutes=0.4") == 0
    assert rates_of(run) == pytest.approx([0.2, 0.15, 0.1, 0.05])
    finished = snapshot(run)
    assert train(run, *options, "train.max_minutes=0.4") == 0
    assert snapshot(run) == finished

    assert train(run, *options, "train.max_minutes=0.6") == 0
    assert rates_of(run)[4:] == pytest.approx([0.2 / 3, 0.2 / 6])
    assert summary_of(run)["saved_step"] == 6
    assert main(["replay", str(run), "--output", str(tmp_path / "again")]) == 0
    assert same_bits(tmp_path / "again", run / "model")


@pytest.mark.usefixtures("six_seconds_a_step")
def test_a_sweep_tries_both_limits(job, tmp_path):
    sweep = job.with_name("limits.yaml")
    grid = "{train.epochs: [0.2, 2], train.max_minutes: [0.3]}"
    sweep.write_text(f"{job.read_text()}output_dir: {tmp_path}\nsweep: {grid}\n")
    assert main(["sweep", str(sweep)]) == 0
    points = sorted(tmp_path.glob("epochs=*"))
    assert [summary_of(point)["steps"] for point in points] == [1, 3]


@pytest.mark.parametrize(
    ("options", "every", "keeps_best"),
    [
        (["version=1"], 0, False),
        ([], "auto", True),
        (["train.eval_every=0"], 0, False),
        (["train.keep_best=false", "train.patience=2"], "auto", False),
    ],
)
def test_the_best_is_kept_where_a_run_evaluates(job, tmp_path, options, every, keeps_best):
    config = load_config(job, options)
    assert (config.train.eval_every, config.train.keep_best) == (every, keeps_best)
    (tmp_path / "config.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "config.yaml") == config


def test_evaluations_thin_out_in_a_long_run():
    steps = list(filter(Plan(evaluation_gap=50, gap_grows=True).evaluates_at, range(2001)))
    assert steps == [*range(0, 501, 50), *range(600, 1001, 100), *range(1200, 2001, 200)]


def test_a_run_evaluates_as_it_goes_and_still_resumes_and_replays(train, tmp_path):
    run, options = tmp_path / "run", ["train.steps=52", "train.save_every=49"]
    assert train(run, *options, "train.keep_checkpoints=3") == 0
    assert [row["step"] for row in metrics_of(run) if "validation" in row] == [0, 50, 52]
    resumed = shutil.copytree(run, tmp_path / "resumed")
    for name in ("checkpoint-50", "checkpoint-52", "model"):
        shutil.rmtree(resumed / name)
    (resumed / "summary.json").unlink()
    assert train(resumed, *options) == 0
    assert metrics_of(resumed) == metrics_of(run)
    assert main(["replay", str(run), "--output", str(tmp_path / "again")]) == 0
    assert same_bits(tmp_path / "again", run / "model")
    assert same_bits(resumed / "model", run / "model")


def test_a_dry_run_counts_what_the_run_does_and_writes_nothing(job, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dry_run, "_timed", lambda _, work: work() or 2.0)
    options = ["optimizer={name: mezo, lr: 1e-3}", "train.epochs=20", "train.eval_every=30"]
    dry_run.dry_run(load_config(job, options))
    said = capsys.readouterr().out
    assert "100 steps and 200 forward passes, at 1 s a pass" in said
    assert "Evaluation: 5 × 6.0 s" in said  # At steps 0, 30, 60, 90 and 100, of 3 batches each.
    total, loading = re.search(r"about (\d+ min \d+) s.*\n  Loading: (\S+) s", said).groups()
    minutes, seconds = map(int, total.split(" min "))
    assert 60 * minutes + seconds == pytest.approx(float(loading) + 200 + 6 * 6, abs=1.1)
    assert "The run fits." in said
    assert not list(tmp_path.iterdir())


def test_a_dry_run_tries_the_longest_rows_and_says_what_does_not_fit(job, capsys, monkeypatch):
    seen, closure = [], dry_run.Feed.closure

    def watched(feed, step):
        seen.append(sorted(len(e.prompt) for b in feed.batches(step) for e in b.examples))
        return closure(feed, step)

    monkeypatch.setattr(dry_run.Feed, "closure", watched)
    monkeypatch.setattr(dry_run, "free_memory_bytes", lambda: 10**6)
    config = load_config(job, ["train.group_by_length=false"])
    dry_run.dry_run(config)
    assert "The run does not fit. Set a smaller" in capsys.readouterr().out
    config, splits = load_data(config)
    task = load_job(config, splits, dry_run.Processes(config)).task
    assert sorted(len(e.prompt) for e in task.encode(splits.train, "training"))[-6:] in seen


@pytest.mark.parametrize(
    ("plan", "steps"),
    [(Plan(steps=0), 0), (Plan(steps=50, forward_passes=100), 15), (Plan(seconds=53.0), 11)],
)
def test_a_pace_turns_each_limit_into_steps(plan, steps):
    assert dry_run.Pace(3.0, 30, 1.0, 5.0).steps_within(plan) == steps
