"""What `guided` lets the optimizer differentiate, and what it never does."""

import pytest
import torch
from row_problems import assert_same_move, move, text, transformer
from small_problems import bits, train
from torch import nn

from zo_precond import ZOPrecondOptimizer, row_losses
from zo_precond.optim.rows import length
from zo_precond.optim.rows.probing.interface import unprobed


def contrastive(model):
    views = [text((6,) * 8)["input_ids"][:, part] for part in (slice(3), slice(3, 6))]

    def closure():
        a, b = (model.base_model(ids).last_hidden_state.mean(1) for ids in views)
        return nn.functional.cross_entropy(a @ b.T, torch.arange(8))

    return closure


@pytest.mark.parametrize("kind", ["bert", "llama"])
def test_one_contrastive_number_is_learnt(kind):
    model = transformer(kind, "SequenceClassification")
    optimizer = ZOPrecondOptimizer(model.parameters(), guided=True)
    losses = train(optimizer, contrastive(model), 30)
    assert optimizer.probes_rows
    assert losses[-1] < 0.3 * losses[0]


@pytest.mark.parametrize("guided", [None, True, False])
def test_no_graph_enters_the_body_and_no_parameter_gets_a_gradient(guided):
    model, batch, in_body, in_head = transformer(), text(), [], []
    for module in model.model.layers.modules():
        module.register_forward_pre_hook(
            lambda _, given: in_body.extend(x.requires_grad for x in given if torch.is_tensor(x))
        )
    model.model.norm.register_forward_hook(lambda _, x, y: in_head.append(y.requires_grad))
    train(
        ZOPrecondOptimizer(model.parameters(), guided=guided), lambda: row_losses(model, batch), 2
    )
    assert set(in_body) == {False}
    assert any(in_head) == (guided is not False)
    assert all(p.grad is None and p.requires_grad for p in model.parameters())


def test_a_closure_of_the_users_own_runs_with_no_graph_unless_it_is_guided():
    model, batch, seen = transformer("bert", "SequenceClassification"), text(), set()

    def closure():
        seen.add(torch.is_grad_enabled())
        return model(batch["input_ids"]).logits.square().sum(1)

    train(ZOPrecondOptimizer(model.parameters()), closure, 2)
    assert seen == {False}


@pytest.mark.parametrize("cut", [torch.Tensor.item, torch.Tensor.detach, None])
def test_a_guided_result_with_no_graph_names_the_way_out(cut):
    model = transformer("bert", "SequenceClassification")
    closure, before = contrastive(model), bits(model)
    optimizer = ZOPrecondOptimizer(model.parameters(), guided=True)
    with pytest.raises(ValueError, match="guided=False"):
        optimizer.step((lambda: cut(closure())) if cut else torch.no_grad()(closure))
    assert bits(model) == before
    assert all(p.requires_grad for p in model.parameters())


@pytest.mark.parametrize("other", [{"discrete": True}, {"probing": "weights"}])
def test_guided_goes_only_with_what_has_a_gradient(other):
    with pytest.raises(ValueError, match="guided=True differentiates"):
        ZOPrecondOptimizer(nn.Linear(2, 2).parameters(), guided=True, **other)


@pytest.mark.filterwarnings("error")
def test_a_batch_that_is_already_right_takes_no_probe_and_moves_nothing():
    model, batch = transformer(), text()
    model.lm_head.weight.data *= 1e6
    with torch.no_grad():
        best = model(batch["input_ids"]).logits.argmax(2)
    batch["labels"][:, 1:] = best[:, :-1].where(batch["labels"][:, 1:] >= 0, -100)
    optimizer, before = ZOPrecondOptimizer(model.parameters(), probing="rows"), bits(model)
    assert train(optimizer, lambda: row_losses(model, batch), 3) == [0, 0, 0]
    assert optimizer.forward_passes == 1 + 3
    assert bits(model) == before


@pytest.mark.parametrize("at", [0, 1, 20])
def test_one_wild_value_spoils_no_run_whenever_it_comes(at):
    network = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 2))
    batches, held_out = torch.randn(120, 16, 8), torch.randn(500, 8)

    def losses(x):
        return nn.functional.cross_entropy(network(x), (x[:, 0] > 0).long(), reduction="none")

    batches[at, :2, 3] = torch.tensor([99999.0, -99999.0])
    optimizer = ZOPrecondOptimizer(network.parameters())
    for x in batches:
        optimizer.step(lambda x=x: losses(x))
    assert losses(held_out).mean() < 0.25


def test_a_layer_that_the_first_batch_does_not_call_is_trained_later():
    heads, x = nn.ModuleList([nn.Linear(4, 1), nn.Linear(4, 1)]), torch.randn(8, 4)
    optimizer = ZOPrecondOptimizer(heads.parameters())
    for head in heads:
        losses = train(optimizer, lambda head=head: (head(x)[:, 0] - x[:, 0]).square(), 15)
        assert losses[-1] < 0.5 * losses[0]


def test_an_unprobed_call_is_neither_collected_nor_perturbed():
    model, batch, seen = transformer(), text(), []

    def closure():
        losses = row_losses(model, batch)
        with unprobed():
            seen.append(model(input_ids=batch["input_ids"].flip(0)).logits)
        return losses

    assert_same_move(move(model, closure), move(model, lambda: row_losses(model, batch)), 0)
    assert all(logits.equal(seen[0]) for logits in seen)


@pytest.mark.parametrize(("guided", "share"), [(None, 1.0), (False, 0.5)])
def test_probes_by_value_take_the_cautious_length(guided, share, monkeypatch):
    model, batch = transformer(), text()
    monkeypatch.setattr(length, "HARM", 1e9)
    whole = move(model, lambda: row_losses(model, batch), guided=guided)
    monkeypatch.setattr(length, "CAUTIOUS_SHARE", 0.5)
    found = move(model, lambda: row_losses(model, batch), guided=guided)
    assert_same_move(found, {name: share * change for name, change in whole.items()})
