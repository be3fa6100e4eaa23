"""Rows whose losses change in jumps."""

import numpy as np
import pytest
import torch
from row_problems import assert_same_move, move, text, transformer
from torch import nn

from zo_precond import ZOPrecondOptimizer
from zo_precond.losses.tokens import Targets, token_losses
from zo_precond.optim.rows.search import SHARE_PER_LR, Search


def classifier(rows=64):
    """A network, and a closure that gives 1 for each row that it gets wrong."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 40), nn.Tanh(), nn.Linear(40, 3)).double()
    inputs = torch.randn(rows, 8, dtype=torch.float64)
    return model, lambda: (model(inputs).argmax(1) != inputs[:, :3].argmax(1)).double()


def remembered(optimizer, part):
    return optimizer.state_dict()["state"][0]["parts"][part]


@pytest.mark.parametrize("discrete", [True, None])
def test_accuracy_is_learnt_with_or_without_being_told(discrete):
    model, errors = classifier()
    optimizer = ZOPrecondOptimizer(model.parameters(), discrete=discrete)
    assert errors().mean() > 0.5
    for _ in range(80):
        optimizer.step(errors)
    assert remembered(optimizer, "search")["steps"]
    assert errors().mean() < 0.1


def test_a_smooth_loss_that_ties_late_is_not_taken_for_a_reward():
    model, errors = classifier()
    optimizer = ZOPrecondOptimizer(model.parameters())
    for _ in range(5):
        optimizer.step(lambda: model(torch.eye(8).double()).square().sum(1))
    for _ in range(3):
        optimizer.step(errors)
    assert not remembered(optimizer, "search")["steps"]


def test_a_rewards_scale_and_each_prompts_level_do_not_matter():
    model, errors = classifier()
    levels = 1000 * torch.arange(64.0) - 7
    plain = move(model, errors, steps=6, discrete=True)
    assert_same_move(move(model, lambda: errors() / 64 + levels, steps=6, discrete=True), plain)


def test_probes_grow_until_rows_differ_and_then_shrink_again():
    model, _ = classifier()
    inputs = torch.ones(16, 8, dtype=torch.float64)
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=0, probing="rows", discrete=True)

    def alphas(closure):
        for _ in range(25):
            yield Search(**optimizer.state_dict()["state"][0]["parts"].get("search", {})).alpha(2)
            optimizer.step(closure)

    with pytest.warns(RuntimeWarning, match="No probe changed"):
        flat = list(alphas(lambda: model(inputs).sum(1) * 0))
    assert flat[0] == pytest.approx(3 / 2**0.5)
    assert flat == sorted(flat)
    assert flat[-1] == flat[-2] == pytest.approx(8 * flat[0])
    assert list(alphas(lambda: model(inputs).sum(1)))[-1] == pytest.approx(flat[0], rel=0.01)


def test_probes_shrink_where_they_only_spoil():
    model, _ = classifier()
    inputs = torch.ones(16, 8, dtype=torch.float64)
    with torch.no_grad():
        start = model(inputs)
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=0, discrete=True)

    def spoilt():
        return ((model(inputs) - start).norm(dim=1) > 0.05).double()

    seen = []
    for _ in range(30):
        seen.append([])
        optimizer.step(lambda: seen[-1].append(spoilt()) or seen[-1][-1])
    first, last = (torch.stack(passes[-4:]).mean() for passes in (seen[0], seen[-1]))
    assert first == 1
    assert 0.15 < last < 0.6


def weights_for(rewards, search=None):
    """How far each row moves along each probe, in probes. The first reward is the unperturbed."""
    search = search or Search()
    search.steps = 0
    return search.weights(-np.array(rewards, dtype=float).T).T / SHARE_PER_LR


def test_a_row_moves_to_the_reward_weighted_mean_of_its_probes():
    found = weights_for([[0, 1, 0, 0], [1, 1, 0, 1], [5, 5, 5, 5], [1, 0, 0, 0]])
    expected = [[2 / 3, -1 / 3, -1 / 3], [1 / 9, -2 / 9, 1 / 9], [0, 0, 0], [0, 0, 0]]
    np.testing.assert_allclose(found, expected)


def test_no_reward_moves_a_row_further_than_a_probe():
    rewards = np.random.default_rng(0).standard_cauchy((500, 5)) ** 3
    assert np.linalg.norm(weights_for(rewards), axis=1).max() < 1


def test_small_differences_are_not_magnified_after_large_ones():
    search = Search()
    large = weights_for([[0, 1, 0]], search)
    np.testing.assert_allclose(weights_for([[0.99, 1, 0.99]], search), large / 100)


def test_a_generation_in_a_users_own_loop_is_recognised_and_improves():
    model, batch = transformer("gpt2"), text(lengths=(5, 4, 6, 3) * 4, side="left")
    del batch["labels"]

    def losses():
        tokens = model.generate(**batch, max_new_tokens=3, min_new_tokens=3, do_sample=False)
        return (tokens[:, -3:] % 2).float().mean(1)

    before, optimizer = losses().mean(), ZOPrecondOptimizer(model.parameters(), discrete=True)
    for _ in range(25):
        optimizer.step(losses)
    assert remembered(optimizer, "search")["generates"]
    assert losses().mean() < before / 3


@pytest.mark.parametrize("generates", [False, True])
def test_later_layers_get_more_noise_unless_the_model_generates(generates):
    model, batch = transformer("gpt2"), text(lengths=(5, 4, 6, 3), side="left")
    del batch["labels"]

    def losses():
        if generates:
            return model.generate(**batch, max_new_tokens=2, min_new_tokens=2)[:, -1].double()
        return model(**batch).logits[:, -1].argmax(1).double()

    layers = [m for name, m in model.named_modules() if name.endswith("c_proj")]
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=0, discrete=True)
    optimizer.step(losses)
    outputs, noise = {}, {}

    def note(layer, x, y):  # The optimizer's hook runs after this one, and adds in place.
        outputs.setdefault(layer, []).append((y.clone(), y))

    for layer in layers:
        layer.register_forward_hook(note)
    optimizer.step(losses)
    for layer, (_, _, size, *_) in zip(
        layers, remembered(optimizer, "rows")["layers"].values(), strict=True
    ):
        noise[layer] = max((after - before).abs().max() for before, after in outputs[layer]) / size
    factors = np.array(list(noise.values()))
    depths = np.arange(1, len(factors) + 1)
    np.testing.assert_allclose(factors / factors[0], depths ** (0 if generates else 2), rtol=1e-4)


def test_a_classifier_is_not_taken_for_a_generation():
    model, errors = classifier()
    optimizer = ZOPrecondOptimizer(model.parameters(), discrete=True)
    optimizer.step(errors)
    assert not remembered(optimizer, "search")["generates"]


def test_under_advantages_a_token_has_one_copy_and_no_other_row_bounds_the_length():
    model, batch = transformer(), text((30,) * 4)
    advantages = torch.tensor([1.0, -1.0, -1.0, 1.0]).repeat_interleave(29)

    def after_a_step(weigh):
        rows, at = (batch["labels"][:, 1:] >= 0).nonzero().T
        labels, live = batch["labels"][rows, at + 1], batch["attention_mask"] > 0
        targets = Targets(rows, at - 30, labels, live, [29] * 4, [30] * 4, weigh, advantages)
        optimizer = ZOPrecondOptimizer(model.parameters(), num_samples=0, probing="rows")
        optimizer.step(lambda: token_losses(model, {"input_ids": batch["input_ids"]}, targets))
        return optimizer.forward_passes, remembered(optimizer, "length")["harmless"]

    # The survey, the clean pass, the copies, three tries on either side, and the other rows.
    assert after_a_step(torch.mul) == (1 + 1 + 1 + 6, 0)
    passes, harmless = after_a_step(None)
    assert passes == 1 + 1 + 3 + 6 + 1
    assert harmless > 0
