"""What a release stored must open for ever. tests/fixtures/make.py wrote it.

Probing rows gives other bits on another processor or release, so its hashes are not held.
"""

import json
import shutil
from pathlib import Path

import pytest
import yaml
from safetensors.torch import load_file
from tiny_runs import ROOT, metrics_of, same_bits, snapshot, summary_of, weights_of

from zo_precond.cli import main
from zo_precond.optim.steplog.records import read_log

OF_WEIGHTS = ["format_1", "format_1_chat", "format_1_text", "format_3"]
OF_EARLIER_ROWS = ["format_2", "format_2_lora", "format_2_reward"]
OF_EARLIER_ROWS += [f"format_3_{name}" for name in ("chat", "lora", "reward", "preference")]
OF_ROWS = [*OF_EARLIER_ROWS, "format_4"]
FINISHED = ["format_1_text", "format_2_lora", "format_3", "format_3_lora", "format_3_preference"]
RUN = Path("run")


@pytest.fixture
def enter(tmp_path, monkeypatch):
    """Work in a copy of a fixture, whose paths are relative."""
    fixtures = shutil.copytree(ROOT / "tests/fixtures", tmp_path / "fixtures")
    return lambda name: monkeypatch.chdir(fixtures / name)


def newest_checkpoint():
    return max(RUN.glob("checkpoint-*"))


def predictions():
    rows = str(next(Path().glob("*s.jsonl"), "../format_1/validation.jsonl"))
    assert main(["predict", "run", "--input", rows, "--output", "out.jsonl"]) == 0
    found = [json.loads(line)["prediction"] for line in Path("out.jsonl").read_text().splitlines()]
    assert len(found) == len(Path(rows).read_text().splitlines())
    return found


@pytest.mark.parametrize("name", OF_WEIGHTS)
def test_the_step_log_replays_to_the_stored_weights(enter, name):
    enter(name)
    assert main(["replay", "run", "--output", "replayed"]) == 0
    saved = load_file(newest_checkpoint() / "weights.safetensors")
    saved = {key.replace(".default", ""): tensor for key, tensor in saved.items()}
    assert all(tensor.equal(saved[key]) for key, tensor in weights_of("replayed").items())


@pytest.mark.parametrize("name", OF_EARLIER_ROWS)
def test_an_earlier_step_on_rows_is_not_repeated_even_once_resumed(enter, capsys, name):
    enter(name)
    for command in (["report", "run"], ["train", "run/config.yaml", "train.steps=9"]):
        assert main(command) == 0
        assert main(["replay", "run", "--output", "replayed"]) == 2
        assert "began under an earlier release" in capsys.readouterr().err
    assert not Path("replayed").exists()


def test_a_reward_run_from_before_sampling_goes_on_with_its_search(enter):
    enter("format_2_reward")
    assert main(["train", "run/config.yaml", "train.steps=7"]) == 0
    task = yaml.safe_load((RUN / "config.yaml").read_text())["task"]
    assert (task["temperature"], task["num_generations"], task["beta"]) == (0.3, 1, 0)


def test_a_run_from_before_a_key_cannot_be_given_another_value_for_it(enter, capsys):
    enter("format_2_lora")
    assert main(["train", "run/config.yaml", "train.steps=9", "optimizer.guided=false"]) == 2
    assert "optimizer.guided was unset and is now false" in capsys.readouterr().err


@pytest.mark.parametrize("name", OF_WEIGHTS + OF_ROWS)
def test_the_run_reports_resumes_and_predicts(enter, capsys, name):
    enter(name)
    assert main(["report", "run"]) == 0
    checkpoint = newest_checkpoint()
    earlier, saved = metrics_of(checkpoint), load_file(checkpoint / "weights.safetensors")

    # Probes whose slope is not positive move nothing, so one more step might not show.
    assert main(["train", "run/config.yaml", "train.steps=10"]) == 0
    assert f"Resuming from {checkpoint}" in capsys.readouterr().err
    rows = metrics_of(RUN)
    assert rows[: len(earlier)] == earlier
    early_evaluation = [8] * (name == "format_3_reward")
    assert [row["step"] for row in rows] == sorted([*range(11), *early_evaluation, 10])
    assert rows[len(earlier)]["forward_passes"] > earlier[-1]["forward_passes"]
    now = load_file(RUN / "checkpoint-10/weights.safetensors")
    assert now.keys() == saved.keys()
    assert any(not now[key].equal(saved[key]) for key in saved)
    log = read_log(RUN / "steps.zolog")
    assert (log.probes_rows, max(log.seals)) == (name in OF_ROWS, 10)
    summary = summary_of(RUN)
    figure = f"{summary['final'][summary['objective']]:.4f}"
    assert figure in (RUN / "report.html").read_text(encoding="utf-8")
    assert all(isinstance(text, str) for text in predictions())
    if name in OF_WEIGHTS:
        assert main(["replay", "run", "--output", "replayed"]) == 0
        assert same_bits("replayed", "run/model")


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_stands_and_gives_its_figures(enter, capsys, name):
    enter(name)
    before = snapshot(RUN)
    assert main(["train", "run/config.yaml"]) == 0
    assert "has finished" in capsys.readouterr().err
    assert main(["evaluate", "run"]) == 0
    figures, stored = json.loads(capsys.readouterr().out), summary_of(RUN)["final"]
    assert {name: figures[name] for name in stored} == pytest.approx(stored, rel=1e-4)
    assert any(predictions())
    assert snapshot(RUN) == before


@pytest.mark.parametrize("name", FINISHED)
def test_extending_keeps_a_model_whose_card_may_have_been_edited(enter, name):
    enter(name)
    (RUN / "model/README.md").write_text("my own card")
    model = snapshot(RUN / "model")
    assert main(["train", "run/config.yaml", "train.steps=9"]) == 0
    assert snapshot(RUN / "kept-model") == model


def test_a_stored_ledger_vouches_for_the_untouched_results(enter):
    enter("format_3")
    assert main(["train", "run/config.yaml", "train.steps=9"]) == 0
    assert not list(RUN.glob("kept-*"))


def users_config(name):
    """A config with no version, which states only what its user would have had to."""
    stored = yaml.safe_load((RUN / "config.yaml").read_text())
    needed = ("kind", "template", "label_words", "messages_column", "reward")
    config = {
        "model": {"name": stored["model"]["name"]},
        "data": {key: stored["data"][key] for key in ("train", "validation")},
        "task": {key: value for key, value in stored["task"].items() if key in needed},
        "optimizer": {"N": 1} if name.startswith("format_1") else {},
        "output_dir": "run",
    }
    Path("mine.yaml").write_text(yaml.safe_dump(config))
    return "mine.yaml"


@pytest.mark.parametrize("name", OF_WEIGHTS + OF_ROWS)
def test_a_config_with_no_version_goes_on_as_the_run_began(enter, name):
    enter(name)
    config, twin = users_config(name), shutil.copytree(RUN, Path("twin"))
    assert main(["train", "twin/config.yaml", "train.steps=10"]) == 0
    for steps in (9, 10):  # The second reads the settings as the first stored them.
        assert main(["train", config, f"train.steps={steps}"]) == 0
    # Not the saved models: that of step 9 competes only in the run that ended there.
    ours, theirs = (load_file(f / "checkpoint-10/weights.safetensors") for f in (RUN, twin))
    assert all(ours[key].equal(tensor) for key, tensor in theirs.items())
    assert metrics_of(RUN) == metrics_of(twin)


@pytest.mark.parametrize("name", ["format_1", "format_1_chat", "format_1_text"])
def test_version_1_gives_the_figures_that_its_release_did(enter, name):
    enter(name)
    assert main(["train", "run/config.yaml", "output_dir=new", "train.steps=1"]) == 0
    (before, step), (new_before, new_step) = (metrics_of(Path(f))[:2] for f in ("run", "new"))
    figures = {name: new_before["validation"][name] for name in before["validation"]}
    assert figures == pytest.approx(before["validation"], rel=1e-5)
    assert new_step == pytest.approx(step, rel=1e-5)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("optimizer.probing=rows", 'optimizer.probing was "weights" and is now "rows"'),
        ("optimizer.lr=0.2", "optimizer.lr was 0.12 and is now 0.2"),
        ("task.learn_replies=all", 'task.learn_replies was "last" and is now "all"'),
    ],
)
def test_an_old_default_that_is_changed_is_named(enter, capsys, override, message):
    enter("format_1_chat")
    assert main(["train", users_config("format_1_chat"), override]) == 2
    assert message in capsys.readouterr().err
