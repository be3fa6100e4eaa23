import pytest
import torch
from small_problems import recording, train
from torch import nn

from zo_precond import ZOPrecondOptimizer


def test_an_ill_conditioned_quadratic_takes_a_thirtieth_of_what_plain_descent_must():
    curvatures, x = torch.logspace(0, 4, 20), nn.Parameter(torch.ones(20))
    optimizer = ZOPrecondOptimizer([x])
    while optimizer.step(lambda: curvatures @ x**2) > 1e-4 * curvatures.sum():
        # Unpreconditioned, the flattest weight alone needs tr H / h_min steps of two passes.
        assert optimizer.forward_passes < 2 * curvatures.sum() / 30
    scaled = torch.tensor(optimizer.last_update.scales[0]) ** 2 * curvatures
    assert scaled.max() / scaled.min() < 1e4 / 30


def test_rounds_on_a_diagonal_hessian_converge_faster_than_their_mean():
    curvatures = torch.tensor([1.0, 3.0, 9.0, 27.0], dtype=torch.float64)
    x = nn.Parameter(torch.ones(4, dtype=torch.float64))
    optimizer = ZOPrecondOptimizer([x], lr=0, preconditioner="element", num_samples=60)
    while optimizer.curvature_passes < 1200:
        optimizer.step(lambda: curvatures @ x**2 / 2)
    # The mean of 600 queries has a relative error of over 10% in the smaller entries.
    assert optimizer.curvature() == pytest.approx([40.0], rel=1e-3)


@pytest.mark.parametrize("repeats", [1, 3])
def test_a_round_estimates_the_diagonal(repeats):
    hessian = torch.diag(torch.tensor([4.0, -2.0, 9.0])) + 0.5
    tensors = [nn.Parameter(torch.ones(1)) for _ in range(3)]
    optimizer = ZOPrecondOptimizer(
        tensors, preconditioner="element", num_samples=900 // repeats, repeats=repeats
    )
    closure, losses = recording(lambda: torch.cat(tensors) @ hessian @ torch.cat(tensors) / 2)
    optimizer.step(closure)
    assert optimizer.curvature() == pytest.approx(hessian.diag().tolist(), abs=2)
    assert 1800 < len(losses) == optimizer.forward_passes < 1830


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: x[0] ** 2 + 100 * x[1] ** 2,
        lambda x: ((x**2 - 4) ** 2).sum(),
        lambda x: (x - 3).abs().sum(),
        lambda x: (x**2).sum() + 0.01 * torch.sin(1e4 * x.sum()),
        lambda x: (x**2).sum() + 0.01 * torch.sin(1e9 * x.sum()),
    ],
    ids=["zero", "negative", "kinked", "rippled", "noisy"],
)
@pytest.mark.filterwarnings("ignore:The loss has risen")
def test_awkward_curvature_is_safe(loss):
    x = nn.Parameter(torch.full((6,), 0.5))
    losses = train(ZOPrecondOptimizer([x], preconditioner="element"), lambda: loss(x), 150)
    assert max(losses) < 1.5 * losses[0]
    assert losses[-1] < 0.1 * losses[0]
    assert x.abs().max() < 100


@pytest.mark.parametrize(("size", "by_element"), [(100, True), (1000, False)])
def test_auto_chooses_by_size(size, by_element):
    x = nn.Parameter(torch.ones(size))
    optimizer = ZOPrecondOptimizer([x])
    optimizer.step(lambda: x.square().sum())
    assert isinstance(optimizer.last_update.scales[0], tuple) == by_element


def test_a_large_model_is_told_the_cost():
    with pytest.warns(UserWarning, match=r'10,100 weights.*forward passes.*MB.*"tensor"'):
        ZOPrecondOptimizer(nn.Linear(100, 100).parameters(), preconditioner="element")
