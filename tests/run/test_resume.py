import errno
import json
import os
import shutil
import signal

import pytest
import run_faults
import tiny_models
from tiny_runs import same_bits, snapshot, start, summary_of, wait, write_rows

from zo_precond.finetune.data.scratch import scratch_folder
from zo_precond.finetune.outputs import checkpoints
from zo_precond.finetune.report import write_report
from zo_precond.finetune.training.feed import Feed
from zo_precond.finetune.training.job import Job


def assert_same_run(output, straight):
    assert same_bits(output / "model", straight / "model")
    for name in ("metrics.jsonl", "curvature.json"):
        assert (output / name).read_text() == (straight / name).read_text()
    assert summary_of(output)["final"] == summary_of(straight)["final"]
    assert not list(output.glob(".partial*"))


def signal_before_step(monkeypatch, step, number):
    batches = Feed.batches

    def signalling(self, current):
        if current == step:
            signal.raise_signal(number)
        return batches(self, current)

    monkeypatch.setattr(Feed, "batches", signalling)


def cut(path, count):
    os.truncate(path, path.stat().st_size - count)


@pytest.fixture
def finished(straight, tmp_path):
    return shutil.copytree(straight, tmp_path / "run")


@pytest.fixture
def stopped(train, tmp_path, monkeypatch):
    """A run that was stopped after step 5, with checkpoints of steps 3 and 5."""
    with monkeypatch.context() as patch:
        signal_before_step(patch, 5, signal.SIGINT)
        assert train(tmp_path / "run") == 130
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("number", "probing"),
    [(signal.SIGINT, "rows"), (signal.SIGTERM, "rows"), (signal.SIGINT, "weights")],
)
def test_a_signal_saves_and_the_same_command_ends_with_the_same_bits(
    train, tmp_path, monkeypatch, capsys, number, probing
):
    options = ["optimizer.schedule=cosine", "optimizer.weight_decay=0.1", "train.eval_every=2"]
    options.append(f"optimizer.probing={probing}")
    handler = signal.getsignal(number)
    assert train(tmp_path / "whole", *options) == 0
    with monkeypatch.context() as patch:
        signal_before_step(patch, 4, number)
        assert train(tmp_path / "run", *options) == 128 + number
    assert signal.getsignal(number) == handler
    assert "checkpoint-4" in capsys.readouterr().err
    assert train(tmp_path / "run", *options) == 0
    assert "Resuming from" in capsys.readouterr().err
    assert_same_run(tmp_path / "run", tmp_path / "whole")


def test_an_evaluation_that_a_signal_cut_short_is_made_on_resuming(train, tmp_path, monkeypatch):
    options = ["train.eval_every=3", "train.keep_best=true"]
    assert train(tmp_path / "whole", *options) == 0
    evaluate, calls = Job.evaluate, []

    def signalling(*arguments):
        calls.append(None)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGTERM)
        return evaluate(*arguments)

    monkeypatch.setattr(Job, "evaluate", signalling)
    assert train(tmp_path / "run", *options) == 143
    assert train(tmp_path / "run", *options) == 0
    assert_same_run(tmp_path / "run", tmp_path / "whole")


@pytest.mark.parametrize(
    ("function", "name"),
    [
        ("replace", ".partial-checkpoint-3"),
        ("replace", ".partial-checkpoint-6"),
        ("rmdir", ".partial-removed-checkpoint-3"),
        ("replace", ".partial-summary.json"),
    ],
)
def test_a_kill_during_a_save_loses_nothing(job, train, straight, tmp_path, function, name):
    arguments = ["train", str(job), f"output_dir={tmp_path / 'run'}"]
    process = start(run_faults.killed_at, arguments, function, name, log=tmp_path / "log")
    assert wait(process) == [-signal.SIGKILL]
    assert train(tmp_path / "run") == 0
    assert_same_run(tmp_path / "run", straight)


def test_a_kill_before_an_extension_s_report_leaves_no_earlier_one(job, train, finished, tmp_path):
    arguments = ["train", str(job), f"output_dir={finished}", "train.steps=9"]
    deadly = arguments, "replace", ".partial-report.html"
    assert wait(start(run_faults.killed_at, *deadly, log=tmp_path / "log")) == [-signal.SIGKILL]
    assert train(finished, "train.steps=9") == 0
    report = (finished / "report.html").read_text()
    assert not list(finished.glob(".partial*"))
    assert report == write_report(finished).read_text()


@pytest.mark.parametrize("first", [0, 5])
def test_more_steps_extend_a_finished_run(train, straight, tmp_path, first):
    assert train(tmp_path, f"train.steps={first}") == 0
    earlier = summary_of(tmp_path)
    assert train(tmp_path) == 0
    assert_same_run(tmp_path, straight)
    assert json.loads((tmp_path / f"summary-step-{first}.json").read_text()) == earlier


def test_the_same_command_leaves_a_finished_run_as_it_is(train, finished, capsys):
    before = snapshot(finished)
    assert train(finished) == 0
    assert "has finished" in capsys.readouterr().err
    assert snapshot(finished) == before


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("optimizer.lr=0.5", "optimizer.lr was 0.12 and is now 0.5"),
        ("train.seed=1", "train.seed was 0 and is now 1"),
        ("train.batch_size=4", "train.batch_size was 6 and is now 4"),
        ("task.template={text} So", "task.template was"),
        ("model.dtype=bfloat16", 'model.dtype was "float32"'),
        ("model.name=some/other", "model.name was"),
        ("model.name=OTHER_MODEL", "the weights of model.name"),
        ("data.train=OTHER_ROWS", "the rows of data.train"),
        ("train.steps=7", "has reached 8"),
    ],
)
def test_a_changed_run_is_refused_by_name(train, finished, tmp_path, capsys, override, message):
    if "OTHER_MODEL" in override:
        tiny_models.causal(tmp_path / "OTHER_MODEL", num_hidden_layers=1, seed=1)
    write_rows(tmp_path / "OTHER_ROWS.jsonl", 26, seed=2)
    override = override.replace("OTHER_ROWS", "OTHER_ROWS.jsonl").replace("=O", f"={tmp_path}/O")
    before = snapshot(finished)
    assert train(finished, override) == 2
    assert message in capsys.readouterr().err
    assert snapshot(finished) == before


def test_a_run_goes_on_after_its_model_and_data_have_moved(job, train, stopped, straight, tmp_path):
    moved = shutil.copytree(job.parent, tmp_path / "moved")
    assert train(stopped, f"model.name={moved}/base", f"data.train={moved}/train.jsonl") == 0
    assert_same_run(stopped, straight)


@pytest.mark.parametrize("name", ["weights.safetensors", "optimizer.json", "manifest.json"])
def test_a_truncated_checkpoint_gives_way_to_the_last(train, stopped, straight, capsys, name):
    cut(stopped / "checkpoint-5" / name, 10)
    assert train(stopped) == 0
    printed = capsys.readouterr().err
    assert f"checkpoint-5 is damaged ({name} is cut short" in printed
    assert f"Resuming from {stopped / 'checkpoint-3'}" in printed
    assert (stopped / "damaged-checkpoint-5").is_dir()
    assert_same_run(stopped, straight)


def test_with_no_whole_checkpoint_the_run_starts_again(train, stopped, straight):
    for checkpoint in stopped.glob("checkpoint-*"):
        (checkpoint / "state.json").unlink()
    assert train(stopped) == 0
    assert_same_run(stopped, straight)


def test_a_finished_run_with_no_checkpoints_is_kept_but_not_extended(train, finished, capsys):
    for checkpoint in finished.glob("checkpoint-*"):
        shutil.rmtree(checkpoint)
    before = snapshot(finished)
    assert train(finished) == 0
    assert train(finished, "train.steps=9") == 2
    assert "checkpoints are gone" in capsys.readouterr().err
    assert snapshot(finished) == before


def test_torn_logs_are_restored(train, stopped, straight, capsys):
    cut(stopped / "steps.zolog", 50)
    cut(stopped / "metrics.jsonl", 7)
    assert train(stopped) == 0
    assert "steps.zolog is incomplete" in capsys.readouterr().err
    assert_same_run(stopped, straight)


def test_a_checkpoint_of_a_later_release_is_refused(train, stopped, capsys):
    (stopped / "checkpoint-5/manifest.json").write_text('{"version": 2}')
    assert train(stopped) == 2
    assert "version 2" in capsys.readouterr().err


def test_a_full_disk_keeps_what_was_saved(job, train, stopped, straight, tmp_path, capsys):
    saved = {step: snapshot(stopped / f"checkpoint-{step}") for step in (3, 5)}
    arguments = ["train", str(job), f"output_dir={stopped}"]
    assert wait(start(run_faults.with_no_room, arguments, 50_000, log=tmp_path / "log")) == [2]
    printed = (tmp_path / "log").read_text()
    assert f"Could not write {stopped / 'checkpoint-6'}" in printed
    assert "Traceback" not in printed

    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoints, "save_file", no_space)
        assert train(stopped) == 2
    assert "Free some space" in capsys.readouterr().err
    assert {step: snapshot(stopped / f"checkpoint-{step}") for step in (3, 5)} == saved
    assert train(stopped) == 0
    assert_same_run(stopped, straight)


def test_a_killed_process_s_rows_are_removed_and_a_live_one_s_are_not(tmp_path, monkeypatch):
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    with monkeypatch.context() as patch:
        patch.setattr("tempfile.tempdir", str(temporary))
        live = scratch_folder.__wrapped__()
    process = start(run_faults.killed_with_scratch, temporary, log=tmp_path / "log")
    assert wait(process) == [-signal.SIGKILL]
    assert len(list(temporary.glob("zo-precond-*"))) == 2
    monkeypatch.setattr("tempfile.tempdir", str(temporary))
    new = scratch_folder.__wrapped__()
    assert set(temporary.glob("zo-precond-*")) == {live, new}


def test_resuming_unpickles_nothing(train, stopped, monkeypatch):
    monkeypatch.setattr("torch.load", lambda *_, **__: pytest.fail("torch.load was called."))
    assert {path.suffix for path in (stopped / "checkpoint-5").iterdir()} == {
        *(".json", ".jsonl", ".safetensors", ".zolog")
    }
    assert train(stopped) == 0
