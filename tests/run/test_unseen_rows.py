"""Whatever happens to the data after a run, no row that it was trained on is scored."""

import json
import random
import shutil
from pathlib import Path

import pytest
from tiny_runs import ROOT, summary_of

from zo_precond.cli import main
from zo_precond.finetune.commands.saved_run import load_run_or_config
from zo_precond.finetune.config import load_config
from zo_precond.finetune.config.migration import RETIRED_KEYS
from zo_precond.finetune.training.job import load_data
from zo_precond.settings.errors import UserError

ROWS = [(f"film {n % 70}", n % 2) for n in range(100)]


def write(rows, name="rows.jsonl"):
    lines = (json.dumps({"text": text, "label": label}) + "\n" for text, label in rows)
    Path(name).write_text("".join(lines))


def texts(rows):
    return {" ".join(text.lower().split()) for text in rows["text"]}


def scored(*overrides, run="run"):
    return texts(load_data(load_run_or_config(run, overrides))[1].validation)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trained(train, *overrides):
    """The texts that a run in `run` was trained on, and those that it held out."""
    write(ROWS)
    assert train("run", "data={train: rows.jsonl}", "train.steps=1", *overrides) == 0
    return map(texts, load_data(load_config("run/config.yaml"))[1])


@pytest.fixture
def earlier_release(monkeypatch):
    monkeypatch.delitem(RETIRED_KEYS, "data.split_by")


@pytest.mark.parametrize("setting", ["data.split_by=position", "task.long_chats=cut"])
def test_a_new_run_refuses_a_retired_key(train, capsys, setting):
    assert train("run", "task={kind: completion}", setting) == 2
    assert "only for runs that began with it" in capsys.readouterr().err


@pytest.mark.usefixtures("earlier_release")
@pytest.mark.parametrize("split_by", ["content", "position"])
def test_shuffling_copying_and_adding_rows_never_gets_one_scored(train, split_by):
    learned, held_out = trained(train, f"data.split_by={split_by}")
    assert scored() == held_out
    rng, outcomes = random.Random(0), []
    for _ in range(25):
        rows = rng.sample(ROWS, rng.randrange(60, 101))
        rows += [(text.upper() + " ", rng.randrange(2)) for text, _ in rng.sample(ROWS, 20)]
        rows += [(f"plot {n}", n % 2) for n in range(rng.randrange(30, 90))]
        write(rng.sample(rows, len(rows)))
        try:
            outcomes.append(scored(f"train.seed={rng.randrange(2)}"))
        except UserError as error:
            assert "trained on every validation row" in str(error)  # noqa: PT017
    assert len(outcomes) >= 20
    assert all(found and found.isdisjoint(learned) for found in outcomes)


def test_a_sorted_sheet_gives_the_run_s_own_figures(train, capsys):
    trained(train)
    write(sorted(ROWS))
    capsys.readouterr()
    assert main(["evaluate", "run"]) == 0
    final = summary_of(Path("run"))["final"]
    assert json.loads(capsys.readouterr().out) == pytest.approx(final, rel=1e-4)


def test_the_overlap_of_two_files_is_counted_and_left_out(job, caplog):
    write(ROWS[:50])
    write(ROWS[45:60], "other.jsonl")
    files = ["data.train=rows.jsonl", "data.validation=other.jsonl"]
    validation = load_data(load_config(job, files))[1].validation
    assert texts(validation) == {text for text, _ in ROWS[50:60]}
    assert validation.origins.describe(0).endswith("other.jsonl, line 6")
    assert "5 of the 15 validation rows are also training rows, and are left out" in caplog.text
    assert len(load_data(load_config(job, [files[0], "data.validation=rows.jsonl"]))[1][1]) == 50
    assert "50 of the 50 validation rows are also training rows, so the figures" in caplog.text


def as_an_earlier_release_left_it():
    Path("run/trained_rows.safetensors").unlink()
    stored = json.loads(Path("run/run.json").read_text())
    del stored["settings"]["data.split_by"]
    stored["settings"]["version"] = 2
    Path("run/run.json").write_text(json.dumps(stored | {"version": 1}))
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("  split_by: position\n", ""))


@pytest.mark.usefixtures("earlier_release")
def test_an_earlier_run_keeps_its_split_and_refuses_changed_data(train, job):
    learned, held_out = trained(train, "data.split_by=position")
    as_an_earlier_release_left_it()
    assert scored() == held_out
    write([*ROWS[:20], ("plot", 0)], "test.jsonl")
    assert "plot" in scored("data.validation=test.jsonl")
    assert scored("data.validation=test.jsonl").isdisjoint(learned)
    further = ["model.name=run/model", "data={train: rows.jsonl, validation_fraction: 0.6}"]
    assert texts(load_data(load_config(job, further))[1].validation).isdisjoint(learned)
    write(sorted(ROWS))
    with pytest.raises(UserError, match="has changed or moved"):
        scored()
    write(ROWS)
    assert main(["train", "run/config.yaml", "train.steps=2", "data.encoding=cp1252"]) == 0
    assert scored() == held_out


def test_a_stored_run_s_hashes_still_know_its_rows():
    shutil.copytree(ROOT / "tests/fixtures", "fixtures")
    first = Path("fixtures/format_1")
    text = json.loads((first / "train.jsonl").read_text().splitlines()[0])["text"]
    write([("plot", 0), ("food", 1)], first / "train.jsonl")
    write([(text, 0), ("a new text", 1)], "test.jsonl")
    files = [f"data.train={first}/train.jsonl", "data.validation=test.jsonl"]
    assert scored(*files, run="fixtures/format_3/run") == {"a new text"}
