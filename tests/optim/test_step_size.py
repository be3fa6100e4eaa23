"""The step needs no tuning, and is the one that the documentation states."""

import warnings

import pytest
import torch
from small_problems import flat, network, plain_direction, train
from torch import nn

from zo_precond import MeZO, ZOPrecondOptimizer


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("by_row", [False, True])
def test_mezo_equals_its_plain_twin(by_row):
    x = nn.Parameter(torch.randn(30, dtype=torch.float64))
    twin, optimizer = x.detach().clone(), MeZO([x], lr=0.01)
    for step in range(5):
        optimizer.step(lambda: 30 * x.cosh() if by_row else x.cosh().sum())
        z = plain_direction(30, step, 0, "gaussian")
        twin -= 0.01 * z * ((twin + 1e-3 * z).cosh() - (twin - 1e-3 * z).cosh()).sum() / 2e-3
    torch.testing.assert_close(x.data, twin, rtol=0, atol=1e-6)
    assert optimizer.forward_passes == 10


@pytest.mark.parametrize("directions", [1, 8])
def test_first_step_is_lr_over_the_trace(directions):
    curvatures = torch.linspace(1, 5, 200, dtype=torch.float64)
    x = nn.Parameter(torch.randn(200, dtype=torch.float64))
    start = x.detach().clone()
    optimizer = ZOPrecondOptimizer([x], lr=0.05, preconditioner="none", directions=directions)
    optimizer.step(lambda: curvatures @ x**2 / 2)
    z = torch.stack([plain_direction(200, 0, number, "sign") for number in range(directions)])
    slopes = z @ (curvatures * start)
    if directions > 1:
        slopes = (slopes - slopes.mean()) * directions / (directions - 1)
    torch.testing.assert_close(x.data, start - 0.05 / curvatures.sum() * slopes @ z)


@pytest.mark.parametrize(("size", "share"), [(500, 0.004), (9000, 0.012), (200_000, 0.03)])
def test_a_larger_model_is_probed_further(size, share):
    x = nn.Parameter(torch.randn(size, dtype=torch.float64))
    optimizer, probes = ZOPrecondOptimizer([x], lr=0, preconditioner="none"), []

    def closure():
        probes.append(float((x - centre).square().sum()))
        return x.square().sum() / 2

    centre = x.detach().clone()
    optimizer.step(closure)
    probes.clear()
    loss = optimizer.step(closure)
    # With H = 1, a probe's second difference is its squared length.
    assert max(probes) == pytest.approx(share * float(loss), rel=0.01)


def test_the_scale_of_the_loss_does_not_matter():
    def trained(factor):
        model, closure = network(torch.float64)
        train(ZOPrecondOptimizer(model.parameters()), lambda: factor * closure(), 30)
        return flat(model.parameters())

    for factor in (1e3, 1e-3):
        torch.testing.assert_close(trained(factor), trained(1.0), rtol=0, atol=1e-4)


@pytest.mark.parametrize("factor", [1 / 3, 1, 3])
@pytest.mark.parametrize("rows", [4, 16, 64])
def test_other_rates_and_batch_sizes_still_learn(factor, rows):
    model, _ = network()
    inputs = torch.randn(1000, 8)
    labels = inputs[:, :3].argmax(1)

    def loss(chosen):
        return nn.functional.cross_entropy(model(inputs[chosen]), labels[chosen])

    before, optimizer = loss(...), ZOPrecondOptimizer(model.parameters())
    optimizer.param_groups[0]["lr"] *= factor
    for batch in torch.randint(1000, (60, rows)):
        optimizer.step(lambda batch=batch: loss(batch))
    assert loss(...) < 0.85 * before


def test_a_diverging_run_brakes_and_says_so():
    x = nn.Parameter(torch.ones(300))
    with pytest.warns(RuntimeWarning, match="the step is halved"):
        losses = train(ZOPrecondOptimizer([x], lr=6.0), lambda: x.square().sum(), 200)
    assert max(losses) > losses[0] > 5 * losses[-1]


@pytest.mark.filterwarnings("error")
def test_noisy_batches_alone_do_not_trip_the_brake():
    x = nn.Parameter(torch.ones(300))
    optimizer = ZOPrecondOptimizer([x], directions=2)
    for shift in torch.randn(400).exp():
        optimizer.step(lambda shift=shift: x.square().mean() + shift)
    assert x.square().mean() < 0.9


def test_the_step_grows_on_a_fixed_loss_and_not_under_noisy_batches():
    def final_loss(noise):
        x = nn.Parameter(torch.ones(300))
        optimizer = ZOPrecondOptimizer([x])
        for shift in noise * torch.randn(100):
            optimizer.step(lambda shift=shift: x.square().mean() + 1 + shift)
        return x.square().mean()

    # A step of lr / tr H along eight directions takes 16·lr / 300 of the loss at most.
    unaided = (1 - 16 * 0.12 / 300) ** 100
    assert final_loss(0.0) < unaided / 3
    assert final_loss(0.1) > unaided


@pytest.mark.parametrize(("fall", "least", "most"), [(0.0, 0.4, 0.7), (0.006, 0.85, 1.25)])
def test_the_step_decays_under_noisy_batches_unless_the_loss_falls(fall, least, most):
    x = nn.Parameter(torch.zeros(300))
    optimizer, moves = ZOPrecondOptimizer([x]), []
    for step, noise in enumerate(0.15 * torch.randn(150, 300)):
        before, level = x.detach().clone(), 2 - fall * step
        optimizer.step(
            lambda level=level, noise=noise, before=before: (
                level + x.square().sum() / 2 + noise @ (x - before)
            )
        )
        moves.append((x - before).square().sum())
    # With no decay, a move is lr / tr H times eight slopes, along directions of length √300.
    undamped = 0.12 / 300 * (8 * 300 * 0.15**2 * 300) ** 0.5
    assert least < torch.stack(moves[-40:]).mean().sqrt() / undamped < most


@pytest.mark.parametrize("steepness", [1.0, 3.0])
def test_a_steep_batch_does_not_lengthen_a_large_models_move(steepness):
    x, gradient = nn.Parameter(torch.zeros(100_000)), steepness * torch.randn(100_000)
    ZOPrecondOptimizer([x]).step(lambda: 1 + x.square().sum() / 2 + gradient @ x)
    # H = 1. With no limit, the move's xᵀHx would be near 0.1 or 1.
    assert x.square().sum().item() == pytest.approx(0.4 / 4**2, rel=0.3)


def test_a_linear_loss_takes_bounded_steps():
    x = nn.Parameter(torch.zeros(300))
    losses = train(ZOPrecondOptimizer([x]), lambda: x.sum(), 20)
    assert losses[-1] < 0
    assert x.abs().max() < 20


@pytest.mark.filterwarnings("ignore:No probe changed")
def test_a_loss_made_of_steps_is_learnt():
    model, _ = network()
    inputs = torch.randn(64, 8)

    def errors():
        return (model(inputs).argmax(1) != inputs[:, :3].argmax(1)).float().mean()

    losses = train(ZOPrecondOptimizer(model.parameters()), errors, 100)
    assert losses[-1] < 0.5 * losses[0]


@pytest.mark.filterwarnings("ignore:No probe changed")
def test_a_plateau_does_not_make_probes_wreck_a_large_model():
    x = nn.Parameter(torch.ones(4_000_000))
    sizes = []

    def plateau():
        sizes.append(float((x - 1).abs().max()))
        return torch.tensor(0.5)

    optimizer = ZOPrecondOptimizer([x], preconditioner="none", directions=2)
    train(optimizer, plateau, 12)
    assert 0.05 < max(sizes) < 0.1


@pytest.mark.parametrize("alpha", ["auto", 1e-3])
def test_probes_shrink_at_the_edge_of_the_domain(alpha):
    x = nn.Parameter(torch.full((200,), 1e-4))
    with pytest.warns(RuntimeWarning, match="skipped"):
        train(ZOPrecondOptimizer([x], alpha=alpha), lambda: (x - x.log()).mean(), 15)
    assert (x - x.log()).mean() < 9.2


def test_the_step_recovers_when_the_data_changes():
    def fit(w, optimizer, target, steps):
        for inputs, noise in zip(torch.randn(steps, 16, 50), torch.randn(steps, 16), strict=True):
            outputs = inputs @ target + 0.3 * noise
            optimizer.step(lambda x=inputs, y=outputs: (x @ w - y).square().mean())
        return (w - target).square().sum().item()

    first, second = torch.randn(2, 50) / 50**0.5
    w = nn.Parameter(torch.zeros(50))
    optimizer = ZOPrecondOptimizer([w], preconditioner="tensor")
    fit(w, optimizer, first, 900)
    twin = nn.Parameter(w.detach().clone())
    anew = fit(twin, ZOPrecondOptimizer([twin], preconditioner="tensor"), second, 150)
    assert fit(w, optimizer, second, 150) < 1.5 * anew


def test_accuracy_is_learnt_in_a_thousand_passes():
    def final_error():
        inputs, layer = torch.randn(256, 10), nn.Linear(10, 2)
        labels = inputs @ torch.randn(10) > 0
        optimizer = ZOPrecondOptimizer(layer.parameters())
        while optimizer.forward_passes < 1000:
            error = optimizer.step(lambda: (layer(inputs).argmax(1) != labels).float().mean())
        return error.item()

    assert sum(final_error() for _ in range(4)) / 4 < 0.025


@pytest.mark.parametrize("preconditioner", ["element", "tensor"])
@pytest.mark.parametrize("factor", [1e200, 1e-200])
def test_a_loss_whose_square_leaves_float64_trains(factor, preconditioner):
    x = nn.Parameter(torch.ones(4, dtype=torch.float64))
    optimizer = ZOPrecondOptimizer([x], preconditioner=preconditioner)
    losses = train(optimizer, lambda: x.square().sum() * factor, 30)
    assert losses[0] == 4 * factor
    assert losses[-1] < 0.01 * losses[0]
    assert optimizer.curvature() == pytest.approx([8 * factor], rel=0.3, abs=0)


def test_an_alpha_that_shows_only_noise_is_reported():
    def step(alpha):
        x = nn.Parameter(torch.ones(200))
        optimizer = ZOPrecondOptimizer([x], alpha=alpha)
        optimizer.step(lambda: x.square().mean() + 1e-4 * torch.sin(1e9 * x @ torch.rand(200)))

    with pytest.warns(RuntimeWarning, match="mostly rounding error"):
        step(1e-4)
    with warnings.catch_warnings(action="error"):
        step(0.1)
