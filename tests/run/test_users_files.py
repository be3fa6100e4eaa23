"""Nothing is deleted or replaced but what we wrote and what is unchanged since."""

import json
import shutil

import pytest
from tiny_runs import same_bits, snapshot

from zo_precond.cli import main
from zo_precond.finetune.commands import predict
from zo_precond.finetune.models.loaded import LoadedModel
from zo_precond.finetune.outputs.ledger import LEDGER

MINE = b"\n# my own words\n"


@pytest.fixture
def run(straight, tmp_path):
    return shutil.copytree(straight, tmp_path / "run")


def add_mine(path):
    """Add to a file, or make it. Returns what it then holds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        file.write(MINE)
    return path.read_bytes()


def kept(folder):
    return {path.name for path in folder.glob("kept-*")}


def test_an_untouched_run_is_extended_without_copies(train, run):
    for steps in (10, 12):
        assert train(run, f"train.steps={steps}") == 0
    assert main(["report", str(run)]) == 0
    assert kept(run) == set()


@pytest.mark.parametrize(
    ("name", "aside"),
    [
        ("model/NOTICE", "kept-model/NOTICE"),
        ("model/.hg/store/data", "kept-model/.hg/store/data"),
        ("model/README.md", "kept-model/README.md"),
        ("checkpoint-6/notes.txt", "kept-checkpoint-6/notes.txt"),
        ("checkpoint-6/metrics.jsonl", "kept-checkpoint-6/metrics.jsonl"),
        ("checkpoint-1/pytorch_model.bin", "kept-checkpoint-1/pytorch_model.bin"),
        ("config.yaml", "kept-config.yaml"),
        ("report.html", "kept-report.html"),
        ("curvature.json", "kept-curvature.json"),
        ("inspection.json", "kept-inspection.json"),
        ("metrics.jsonl", "kept-metrics.jsonl"),
    ],
)
def test_extending_keeps_what_was_added_or_edited(train, run, capsys, name, aside):
    content = add_mine(run / name)
    assert train(run, "train.steps=12") == 0
    assert (run / aside).read_bytes() == content
    assert kept(run) == {aside.split("/")[0]}
    assert f"is kept as {run / aside.split('/')[0]}" in capsys.readouterr().err
    assert main(["evaluate", str(run)]) == 0


def test_an_edited_model_is_kept_whole_each_time(train, run):
    models = []
    for steps in (9, 10):
        add_mine(run / "model/README.md")
        models.append(snapshot(run / "model"))
        assert train(run, f"train.steps={steps}") == 0
    assert [snapshot(run / "kept-model"), snapshot(run / "kept-model.2")] == models


def test_links_and_what_they_lead_to_survive(train, run, tmp_path):
    for name in ("model", "checkpoint-6", "report.html"):
        (run / name).symlink_to((run / name).rename(tmp_path / name))
    before = snapshot(tmp_path / "model"), snapshot(tmp_path / "checkpoint-6")
    assert train(run, "train.steps=12") == 0
    assert (snapshot(tmp_path / "model"), snapshot(tmp_path / "checkpoint-6")) == before
    for name in ("model", "checkpoint-6", "report.html"):
        assert (run / f"kept-{name}").readlink() == tmp_path / name


@pytest.mark.parametrize("ledger", [None, b"\xff\n[]\n{", b'{"version": 2, "name": "model"}\n'])
def test_with_no_record_of_what_we_wrote_the_model_is_kept(train, run, ledger):
    (run / LEDGER).unlink()
    if ledger:
        (run / LEDGER).write_bytes(ledger)
    before = snapshot(run / "model")
    assert train(run, "train.steps=9") == 0
    assert snapshot(run / "kept-model") == before
    once = kept(run)
    assert train(run, "train.steps=10") == 0
    assert kept(run) == once


def test_only_our_own_scratch_is_swept_away(train, run):
    # An earlier release that was killed while it deleted `model/` left the second.
    theirs = [run / ".partial-download", run / ".partial-old-model/LICENSE"]
    for path in (*theirs, run / ".partial-checkpoint-7/state.json"):
        add_mine(path)
    assert train(run, "train.steps=9") == 0
    assert [path.read_bytes() for path in theirs] == [MINE, MINE]
    assert not (run / ".partial-checkpoint-7").exists()


@pytest.mark.parametrize("name", ["config.yaml", "metrics.jsonl", "steps.zolog", ".lock"])
def test_another_program_s_folder_loses_nothing(train, tmp_path, name):
    add_mine(tmp_path / name)
    assert train(tmp_path, "train.steps=1") == 2
    assert (tmp_path / name).read_bytes() == MINE
    if name != ".lock":  # With this file it looks like a run that never got far.
        (tmp_path / "run.json").write_bytes(b"theirs")
        assert train(tmp_path, "train.steps=1") == 0
        assert {MINE, b"theirs"} <= set(snapshot(tmp_path).values())


def test_a_report_keeps_the_edited_one(run):
    edited = add_mine(run / "report.html")
    assert main(["report", str(run)]) == 0
    assert (run / "kept-report.html").read_bytes() == edited
    assert MINE not in (run / "report.html").read_bytes()


def test_a_sweep_keeps_an_edited_table(job, tmp_path):
    sweep = job.with_name("seeds.yaml")
    sweep.write_text(job.read_text() + "sweep: {train.seed: [1, 2]}\n")
    add_mine(tmp_path / "sweep.md")
    command = ["sweep", str(sweep), f"output_dir={tmp_path}", "train.steps=1"]
    assert main(command) == 0
    edited = add_mine(tmp_path / "sweep.csv")
    assert main(command) == 0
    copies = {name: (tmp_path / name).read_bytes() for name in kept(tmp_path)}
    assert copies == {"kept-sweep.md": MINE, "kept-sweep.csv": edited}


def test_the_paper_s_experiments_keep_files_of_their_names(tmp_path):
    names = ["paper.yaml", "uniform.json", "uniform.png"]
    for name in names:
        add_mine(tmp_path / name)
    for seed in (1, 2):
        small = ["experiments=[uniform]", "random.dim=3", "runs=1", f"seed={seed}"]
        assert main(["paper", f"output_dir={tmp_path}", *small]) == 0
    copies = {name: (tmp_path / name).read_bytes() for name in kept(tmp_path)}
    assert copies == {f"kept-{name}": MINE for name in names}


def test_a_model_s_folder_that_fills_meanwhile_is_kept(run, tmp_path, monkeypatch):
    save = LoadedModel.save

    def slow_save(*arguments, **keywords):
        add_mine(tmp_path / "out/notes.txt")
        save(*arguments, **keywords)

    monkeypatch.setattr(LoadedModel, "save", slow_save)
    assert main(["replay", str(run), "--output", str(tmp_path / "out")]) == 0
    assert snapshot(tmp_path / "kept-out") == {"notes.txt": MINE}
    assert same_bits(tmp_path / "out", run / "model")


def test_a_file_that_appears_during_a_prediction_is_kept(job, run, tmp_path, monkeypatch):
    load_task, output = predict._load_task, tmp_path / "out.jsonl"
    monkeypatch.setattr(predict, "_load_task", lambda c: add_mine(output) and load_task(c))
    rows = str(job.parent / "validation.jsonl")
    assert main(["predict", str(run), "--input", rows, "--output", str(output)]) == 0
    assert (tmp_path / "kept-out.jsonl").read_bytes() == MINE
    assert "prediction" in json.loads(output.read_text().splitlines()[0])
