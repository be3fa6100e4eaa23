"""A stored run that probed rows must open for ever. tests/fixtures/make.py wrote it.

Repeating it gives other bits on another processor or with other defaults, so its hash is not held.
"""

import shutil

from safetensors.torch import load_file
from tiny_runs import ROOT, metrics_of, weights_of

from zo_precond.cli import main
from zo_precond.optim.steplog.records import read_log


def test_the_log_opens_and_the_checkpoint_resumes(tmp_path, monkeypatch, capsys):
    folder = shutil.copytree(ROOT / "tests/fixtures", tmp_path / "fixtures") / "format_2"
    monkeypatch.chdir(folder)
    log, earlier = read_log(folder / "run/steps.zolog"), metrics_of(folder / "run")
    assert log.probes_rows
    assert (sorted(log.row_rates), max(log.seals)) == ([0, 1, 2, 3, 4], 5)
    saved = load_file("run/checkpoint-5/weights.safetensors")

    assert main(["train", "run/config.yaml"]) == 0
    assert "Resuming from run/checkpoint-5" in capsys.readouterr().err
    assert [row["step"] for row in metrics_of(folder / "run")[len(earlier) :]] == [6, 7, 8, 8]
    moved = {name for name, t in weights_of("run/model").items() if not t.equal(saved[name])}
    assert moved == {name for name in saved if "c_proj" in name}
    assert max(read_log(folder / "run/steps.zolog").seals) == 8
