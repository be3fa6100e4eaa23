"""What row probing cannot do, it refuses or warns of, with the cause and the way out."""

import math
from unittest.mock import Mock

import pytest
import torch
from row_problems import assert_same_move, move, row_network, text, transformer
from small_problems import bits, train
from torch import nn

from zo_precond import StepLog, ZOPrecondOptimizer, row_losses
from zo_precond.losses.prompt_cache import PromptCache
from zo_precond.optim.steplog.frames import StepLogError


@pytest.mark.parametrize("steps_before", [0, 1])
@pytest.mark.parametrize(
    "spoil",
    [lambda rows: rows[:5], lambda rows: rows.repeat(2), lambda rows: rows[:, None].expand(-1, 3)],
    ids=["too few", "too many", "an axis more"],
)
def test_losses_that_fit_neither_rows_nor_tokens(spoil, steps_before):
    model, closure = row_network()
    optimizer = ZOPrecondOptimizer(model.parameters())
    train(optimizer, closure, steps_before)
    before = bits(model)
    with pytest.raises(ValueError, match=r"shape \(\d+,.*neither.*probe weights"):
        optimizer.step(lambda: spoil(closure()))
    assert bits(model) == before


def test_a_selection_of_row_losses():
    model, batch = transformer(), text()
    with pytest.raises(ValueError, match="use `row_losses` as it is"):
        ZOPrecondOptimizer(model.parameters()).step(lambda: row_losses(model, batch)[2:])


def test_rows_that_cannot_be_told_apart_inside_the_model():
    """The nodes of three graphs, in one list."""
    model, nodes, graphs = nn.Linear(4, 1), torch.randn(9, 4), torch.tensor([0] * 5 + [1, 2, 2, 2])
    with pytest.raises(ValueError, match=r"cannot be told apart.*9 sequences"):
        ZOPrecondOptimizer(model.parameters()).step(
            lambda: torch.zeros(3).index_add(0, graphs, model(nodes)[:, 0]).square()
        )


def in_batch_negatives():
    model, x = nn.Linear(8, 6), torch.randn(2, 12, 8)
    scores = lambda: model(x[0]) @ model(x[1]).T  # noqa: E731
    return model, lambda: nn.functional.cross_entropy(scores(), torch.arange(12), reduction="none")


def out_of_order():
    model, closure = row_network()
    return model, lambda: closure().flip(0)


@pytest.mark.parametrize(
    "problem",
    [lambda: row_network(torch.float32, nn.BatchNorm1d(40)), in_batch_negatives, out_of_order],
)
def test_rows_that_affect_each_other(problem):
    model, closure = problem()
    with pytest.warns(RuntimeWarning, match="BatchNorm.*in-batch negatives.*order.*probe weights"):
        ZOPrecondOptimizer(model.parameters()).step(closure)


@pytest.mark.filterwarnings("error")
def test_batch_norm_in_eval_mode_is_fine():
    model, closure = row_network(torch.float32, nn.BatchNorm1d(40).eval())
    losses = train(ZOPrecondOptimizer(model.parameters()), closure, 10)
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("steps_before", [0, 2])
@pytest.mark.parametrize("where", ["loss", "probe", "input"])
@pytest.mark.parametrize("positions", [1, 20], ids=["rows", "kept tokens"])
def test_a_non_finite_row_does_not_poison_the_weights(positions, where, steps_before, bad):
    model, x = nn.Linear(5, 3), torch.randn(6, positions, 5)
    clean, spoilt = model(x).detach(), x.clone()
    spoilt[2, -1, 0] = bad

    def closure(where=None):
        y = model(spoilt if where == "input" else x)
        losses = y.square().sum(2)
        if where == "loss" or (where == "probe" and not torch.equal(y, clean)):
            losses[2, 0] = bad
        return losses

    optimizer = ZOPrecondOptimizer(model.parameters())
    train(optimizer, closure, steps_before)
    before, clean = bits(model), model(x).detach()
    with pytest.warns(RuntimeWarning, match="skipped"):
        assert not optimizer.step(lambda: closure(where)).isfinite()
    assert bits(model) == before
    assert optimizer.step(closure).isfinite()
    assert bits(model) != before
    assert model.weight.isfinite().all()


@pytest.mark.parametrize("steps_before", [0, 1])
def test_a_batch_with_no_labelled_token_is_skipped(steps_before):
    model, batch = transformer(), text()
    optimizer = ZOPrecondOptimizer(model.parameters())
    train(optimizer, lambda: row_losses(model, batch), steps_before)
    before = bits(model)
    batch["labels"][:] = -100
    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step(lambda: row_losses(model, batch))
    assert bits(model) == before


@pytest.mark.parametrize("guided", [None, True])
@pytest.mark.parametrize("at", [0, 1, 16, 20])
def test_one_wild_target_spoils_no_run_whenever_it_comes(at, guided):
    network = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 1))
    batches, truth = torch.randn(at + 41, 16, 8), torch.randn(8)
    targets, optimizer = batches @ truth, ZOPrecondOptimizer(network.parameters(), guided=guided)
    targets[at, 5] = 9999
    losses = [
        optimizer.step(lambda x=x, y=y: (network(x)[:, 0] - y).square())
        for x, y in zip(batches, targets, strict=True)
    ]
    assert max(losses[at + 1 :]) < 3 * truth @ truth
    assert sum(losses[-5:]) / 5 < 0.1 * truth @ truth


@pytest.mark.parametrize("guided", [None, True])
def test_losses_that_are_weighed_in_place_count_as_weighed(guided):
    model, batch, mask = transformer(), text(), torch.arange(16) < 9
    expected = move(model, lambda: row_losses(model, batch) * mask, guided=guided)
    found = move(model, lambda: row_losses(model, batch).mul_(mask), guided=guided)
    assert_same_move(found, expected, 0)


def test_losses_that_come_to_be_weighed_later_are_noticed():
    model, batch = transformer(), text()
    optimizer = ZOPrecondOptimizer(model.parameters())
    optimizer.step(lambda: row_losses(model, batch))
    before = bits(model)
    with pytest.warns(RuntimeWarning, match="no longer returns `row_losses` unchanged"):
        optimizer.step(lambda: row_losses(model, batch).zero_())
    assert bits(model) == before


def test_a_failure_in_a_copy_is_raised_or_at_first_reported(monkeypatch):
    model, batch = transformer(), text()
    optimizer = ZOPrecondOptimizer(model.parameters())
    optimizer.step(closure := lambda: row_losses(model, batch))
    before = bits(model)
    monkeypatch.setattr(PromptCache, "run", Mock(side_effect=RuntimeError("no such kernel")))
    with pytest.raises(RuntimeError, match="no such kernel"):
        optimizer.step(closure)
    assert bits(model) == before
    with pytest.warns(RuntimeWarning, match="no such kernel.*whole passes"):
        losses = train(ZOPrecondOptimizer(model.parameters()), closure, 5)
    assert losses[-1] < losses[0]


def test_no_linear_layer_is_trained():
    model, closure = row_network(torch.float32, nn.LayerNorm(40))
    with pytest.raises(ValueError, match=r"no linear layer.*probe weights"):
        ZOPrecondOptimizer(model[1].parameters()).step(closure)


def test_a_way_of_probing_that_is_asked_for_is_kept():
    model, closure = row_network()
    with pytest.raises(TypeError, match="needs a loss for each row"):
        ZOPrecondOptimizer(model.parameters(), probing="rows").step(lambda: closure().mean())
    with pytest.raises(TypeError, match=r"shape \(24,\).*one real number"):
        ZOPrecondOptimizer(model.parameters(), probing="weights").step(closure)
    with pytest.raises(ValueError, match='"element" probes weights'):
        ZOPrecondOptimizer(model[2:].parameters(), preconditioner="element").step(closure)


def test_backward_in_the_closure():
    model, closure = row_network()
    with pytest.raises(RuntimeError, match="remove backward"):
        ZOPrecondOptimizer(model.parameters(), probing="rows").step(
            lambda: closure().sum().backward()
        )


def test_a_step_log_refuses_as_soon_as_rows_are_probed(tmp_path):
    model, closure = row_network()
    with pytest.raises(StepLogError, match="cannot rebuild a run that probes rows"):
        StepLog(tmp_path / "a", model, ZOPrecondOptimizer(model.parameters(), probing="rows"))
    assert not (tmp_path / "a").exists()
    optimizer = ZOPrecondOptimizer(model.parameters())
    log = StepLog(tmp_path / "b", model, optimizer)
    optimizer.step(closure)
    with pytest.raises(StepLogError, match="Save the model instead"), log:
        log.record()
