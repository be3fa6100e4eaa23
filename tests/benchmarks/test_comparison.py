"""The search for a baseline's best rate, and the ratios that are reported, on made-up curves."""

import math

import curves
import grid
import pytest
import report
import torch
from curves import Run
from methods import METHODS

from zo_precond.device_check.problem import Problem
from zo_precond.optim.rows import length, preconditioner

PAIR = "distilgpt2-sst2"
PASSES = (0, 100, 300, 600, 1000, 1500, 2000, 3000)


@pytest.fixture(autouse=True)
def _no_stored_curves(tmp_path, monkeypatch):
    monkeypatch.setattr(curves, "CURVES", tmp_path / "curves.jsonl")


def noisy_descent(lr, passes):
    """A larger rate falls faster, to a higher floor."""
    return 0.3 + 3000 * lr + math.exp(-100 * lr * passes)


@pytest.mark.parametrize("guess", [1e-7, 1e-5, 1e-3])
def test_the_race_finds_the_rate_that_full_runs_would(guess, monkeypatch):
    def train(run, data):
        return ([n, noisy_descent(run.lr, n), 0, 0, 0] for n in PASSES)

    monkeypatch.setattr(grid, "train", train)
    best = min(map(grid.rate, range(-16, 0)), key=lambda lr: noisy_descent(lr, 3000))
    assert grid.tune(PAIR, "mezo", guess, None) == grid.best_rate(PAIR, "mezo") == best
    assert any(curve[-1][0] < 3000 for curve in curves.stored().values())


def store_line(run, last_loss, chosen_by=0.5):
    line = [[n, chosen_by, 0, 1 + (last_loss - 1) * n / 3000, 0] for n in PASSES]
    curves.store(run, line)


def store_grid(method, last_loss):
    """The middle rate wins on the rows that choose, and loses on those that are reported."""
    store_line(Run(PAIR, method, 1e-5), last_loss, chosen_by=0.4)
    for lr in (3e-6, 3e-5):
        store_line(Run(PAIR, method, lr), 0.01)


def test_a_saving_is_against_the_best_rival_and_averages_the_seeds():
    store_grid("hizoo", 0.9)
    store_line(Run(PAIR, "recipe", seed=0), 0.1)
    store_line(Run(PAIR, "recipe", seed=1), 0.3)
    assert report.saving(PAIR, "recipe", ["hizoo", "fzoo"]) is None
    store_grid("fzoo", 0.8)
    assert report.saving(PAIR, "recipe", ["hizoo", "fzoo"]) == pytest.approx(4)
    store_grid("mezo", 0.15)
    assert report.saving(PAIR, "recipe", ["mezo"]) == 0


def test_the_ablation_is_of_the_first_seed_and_skips_short_runs(capsys):
    store_line(Run(PAIR, "rows", seed=0), 0.5)
    store_line(Run(PAIR, "rows", seed=1), 0.1)
    curves.store(Run(PAIR, "rows-none", budget=100), [[0, 1, 0, 1, 0], [100, 0.7, 0, 0.7, 0]])
    report.print_ablation()
    printed = capsys.readouterr().out
    assert "| Row probing | 0.950 |" in printed
    assert "No preconditioner" not in printed


def test_equal_bands_are_never_weighed_and_spare_those_passes():
    optimizers = []
    for method in ("rows", "rows-equal"):
        problem = Problem(torch.device("cpu"), torch.float32, width=16, layers=2, tokens=24)
        optimizers.append(METHODS[method].build(list(problem.model.parameters()), None, 0))
        optimizers[-1].step(problem.losses)
    weighed, equal = optimizers
    assert weighed.bands()
    assert not equal.bands()
    assert equal.forward_passes < weighed.forward_passes


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (preconditioner, "DAMPING", 17),
        (length.Length, "of", lambda *_: 0.01),
    ],
    ids=["a default", "the code"],
)
def test_a_stored_curve_notices_a_change(owner, name, value, monkeypatch):
    ours, theirs = Run(PAIR, "rows"), Run(PAIR, "mezo", 1e-5)
    store_line(ours, 0.5)
    store_line(theirs, 0.5)
    assert curves.is_current(ours)
    monkeypatch.setattr(owner, name, value)
    monkeypatch.setattr(curves, "fingerprint", curves.fingerprint.__wrapped__)
    assert not curves.is_current(ours)
    assert curves.is_current(theirs)
    assert report.result(PAIR, "rows").loss_at(600) == "0.900†"
