"""What a step's passes do not use does not move, and has no curvature."""

import pytest
import torch
from small_problems import bits, network, train
from torch import nn

from zo_precond import ZOPrecondOptimizer

pytestmark = pytest.mark.usefixtures("either_path")


@pytest.mark.filterwarnings("error")
def test_a_tower_that_is_never_called_keeps_its_bits(build):
    model, closure = network()
    tower = nn.Sequential(nn.Linear(30, 30), nn.LayerNorm(30))
    before, trained = bits(tower), bits(model)
    optimizer = build([*tower.parameters(), *model.parameters()], weight_decay=0.01)
    for _ in range(12):
        bound = optimizer.forward_passes + optimizer.passes_in_next_step()
        optimizer.step(closure)
        assert optimizer.forward_passes <= bound
    assert bits(tower) == before
    assert all(now != was for now, was in zip(bits(model), trained, strict=True))


@pytest.mark.parametrize("preconditioner", ["tensor", "element"])
def test_an_unused_tensor_has_no_curvature(preconditioner):
    used, unused = nn.Parameter(torch.ones(5)), nn.Parameter(torch.ones(5))
    optimizer = ZOPrecondOptimizer([used, unused], preconditioner=preconditioner, num_samples=400)
    optimizer.step(lambda: used.square().mean())
    assert optimizer.curvature() == [pytest.approx(2, rel=0.3), None]


@pytest.mark.parametrize("count", [4, 32], ids=["by tensor", "by role"])
def test_an_expert_moves_only_in_its_own_steps_and_is_measured_then(count):
    experts = nn.ModuleList(nn.Linear(20, 20, bias=False) for _ in range(count))
    inputs = torch.eye(20)[:2]
    optimizer = ZOPrecondOptimizer(experts.parameters())
    before = [expert(inputs).square().mean().item() for expert in experts[:3]]
    for step in range(30):
        weights = bits(experts)
        optimizer.step(lambda step=step: experts[step % 3](inputs).square().mean())
        moved = [now != was for now, was in zip(bits(experts), weights, strict=True)]
        assert moved == [place == step % 3 for place in range(count)]
    assert optimizer.curvature() == [pytest.approx(2.0, rel=0.01)] * 3 + [None] * (count - 3)
    assert all(experts[i](inputs).square().mean() < 0.8 * before[i] for i in range(3))


@pytest.mark.filterwarnings("ignore:The closure reads")
def test_zeros_that_are_read_out_of_sight_are_still_trained():
    seen, unseen = nn.Parameter(torch.zeros(100)), nn.Parameter(torch.zeros(100))
    view = unseen.detach().numpy()
    optimizer = ZOPrecondOptimizer([seen, unseen])
    train(optimizer, lambda: (seen - 1).square().mean() + float(((view - 1) ** 2).mean()), 100)
    assert unseen.mean() > 0.5
