"""Sweeps: the grid, the runs and their table."""

import csv
import json
from pathlib import Path

import pytest
from tiny_runs import MOODS, ROOT, WEIGHTS, snapshot, summary_of, write_job

from zo_precond.cli import main
from zo_precond.finetune.config import load_config
from zo_precond.finetune.config.grid import load_grid
from zo_precond.finetune.data import load_splits
from zo_precond.settings.errors import UserError

GRID = "{optimizer.alpha: [1e-2, auto], optimizer.N: [1, 2]}"


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return write_job(tmp_path_factory.mktemp("job"))


@pytest.fixture
def write(job, tmp_path):
    def write(grid):
        path = job.with_name("sweep.yaml")
        path.write_text(f"{job.read_text()}output_dir: {tmp_path}\nsweep: {grid}\n")
        return str(path)

    return write


def table(folder):
    with (folder / "sweep.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_each_point_is_the_run_that_it_would_be_alone(write, job, tmp_path):
    command = ["sweep", write(GRID), WEIGHTS, "train.steps=2", "train.keep_best=false"]
    assert main(command) == 0
    rows = table(tmp_path)
    settings = [(row["optimizer.alpha"], row["optimizer.num_samples"]) for row in rows]
    assert settings == [("0.01", "1"), ("0.01", "2"), ("auto", "1"), ("auto", "2")]
    assert len({row["loss after"] for row in rows}) == 4

    alone = [*command[2:], "optimizer.alpha=auto", "optimizer.N=2"]
    assert main(["train", str(job), f"output_dir={tmp_path / 'alone'}", *alone]) == 0
    summary = summary_of(tmp_path / "alone")
    assert float(rows[-1]["loss after"]) == summary["final"]["loss"]
    assert int(rows[-1]["forward_passes"]) == summary["forward_passes"]
    assert f"{summary['final']['loss']:.4f}" in (tmp_path / "sweep.md").read_text(encoding="utf-8")

    # Neither the same sweep again nor another one in its folder changes anything.
    before = snapshot(tmp_path)
    assert main(command) == 0
    assert main([*command, "train.seed=1"]) == 2
    assert snapshot(tmp_path) == before


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_point_that_diverges_does_not_end_the_sweep(write, tmp_path, capsys):
    path = write("{optimizer.lr: [1e36, 1e-4], task.template: ['={text}|']}")
    assert main(["sweep", path, "optimizer={name: mezo}", "train.steps=14"]) == 2
    assert "1 of 2 points failed" in capsys.readouterr().err
    diverged, finished = table(tmp_path)
    assert "NaN" in diverged["error"]
    assert (finished["error"], finished["steps"]) == ("", "14")
    assert finished["task.template"] == "'={text}|"


def test_a_mistake_in_the_set_up_ends_it_at_once(write, tmp_path, capsys):
    assert main(["sweep", write(GRID), "data.train=missing.csv"]) == 2
    assert "Point 2" not in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


def test_overrides_change_the_grid(write):
    _, points = load_grid(write(GRID), ["optimizer.N=8", "sweep.train.seed=[1, 2, 3]"])
    assert len(points) == 6
    assert {point.config.optimizer.num_samples for point in points} == {8}
    assert points[-1].name == "alpha=auto,seed=3"


def test_overrides_alone_make_a_grid(job):
    _, points = load_grid(job, ["sweep.optimizer.N=[4, 8]"])
    assert [point.config.optimizer.num_samples for point in points] == [4, 8]


def test_a_swept_section_keeps_the_keys_that_are_set_inside_it(write):
    path = write("{optimizer.lr: [0.5], optimizer: [{name: mezo}, {name: zo_precond}]}")
    sections = [point.config.optimizer for point in load_grid(path, ["optimizer.alpha=0.25"])[1]]
    found = [(section.name, section.lr, section.alpha) for section in sections]
    assert found == [("mezo", 0.5, 0.25), ("zo_precond", 0.5, 0.25)]


def test_any_values_get_folders_of_their_own_inside_the_sweeps(write, tmp_path):
    _, points = load_grid(write("{task.template: ['../{text}', '..:{text}', '../{TEXT}']}"), [])
    folders = {Path(point.config.output_dir.lower()) for point in points}
    assert len(folders) == 3
    assert {folder.parent for folder in folders} == {Path(str(tmp_path).lower())}


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("{}", "nothing to sweep"),
        ("{optimizer.alfa: [1]}", "Did you mean 'optimizer.alpha'"),
        ("{optimizer.alpha: 1}", "must be a list"),
        ("{optimizer.alpha: [1e-3, 0.001]}", "twice"),
        ("{optimizer.N: [1], optimizer.num_samples: [2]}", "twice"),
        ("{optimizer.N: [1, -1]}", "At num_samples=-1: optimizer.num_samples"),
        ("{output_dir: [a]}", "cannot be swept"),
        pytest.param(f"{{train.seed: {list(range(1001))}}}", "limit is 1,000", id="size"),
    ],
)
def test_a_bad_grid_is_refused_before_any_run(write, grid, message):
    with pytest.raises(UserError, match=message):
        load_grid(write(grid), [])


def test_train_points_a_sweeps_file_to_the_right_command(write):
    with pytest.raises(UserError, match="zo-precond sweep"):
        load_config(write(GRID))


def test_the_shipped_sweep_covers_alpha_and_n():
    _, points = load_grid(ROOT / "configs" / "sweeps" / "alpha_and_n.yaml", [])
    assert len({(p.config.optimizer.alpha, p.config.optimizer.num_samples) for p in points}) == 9


def test_the_shipped_comparison_gives_mezo_the_same_rows_and_passes(job, tmp_path, capsys):
    (data := tmp_path / "sst2").mkdir()
    for split, numbers in {"train": range(1600), "validation": range(2000, 2009)}.items():
        rows = [{"sentence": f"{n} {MOODS[n % 2][0]}", "label": n % 2} for n in numbers]
        (data / f"{split}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    path, output = ROOT / "configs" / "sweeps" / "against_mezo.yaml", tmp_path / "out"
    local = [f"model.name={job.with_name('base')}", f"data.train={data}", f"output_dir={output}"]
    config = load_grid(path, local)[1][0].config
    splits = [set(s["sentence"]) for s in load_splits(config.data, config.task.columns(), 0)]
    assert [*map(len, splits), len(set.union(*splits))] == [1000, 500, 1500]

    brief = ["train.max_forward_passes=50", "data.max_validation_rows=16", "train.eval_every=0"]
    assert main(["sweep", str(path), *local, *brief]) == 0
    ours, *theirs = table(output)
    assert 40 < int(ours["forward_passes"]) <= 50
    assert [int(row["forward_passes"]) for row in theirs] == [50, 50]
    assert {row["loss before"] for row in theirs} == {ours["loss before"]}

    capsys.readouterr()
    run = str(output / ours["folder"])
    assert main(["evaluate", run, "data.validation_split=validation"]) == 0
    tested = json.loads(capsys.readouterr().out)
    assert main(["evaluate", run, f"data.validation={data / 'validation.jsonl'}"]) == 0
    assert tested == json.loads(capsys.readouterr().out) != summary_of(Path(run))["final"]
