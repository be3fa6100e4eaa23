import pytest
import torch
from small_problems import network, train
from torch import nn

from zo_precond import MeZO, ZOPrecondOptimizer

pytestmark = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])


@pytest.mark.parametrize("size", [0.02, 1.0, 300.0])
def test_tiny_steps_add_up_whatever_the_size_of_the_weights(dtype, size):
    start, gradient = (size * torch.randn(100_000)).to(dtype), torch.randn(100_000).double()
    # Each step moves a typical weight by about a thirtieth of a rounding step.
    lr = 0.03 * size * torch.finfo(dtype).eps / gradient.norm().item()

    def movement(dtype):
        x = nn.Parameter(start.to(dtype, copy=True))
        train(MeZO([x], lr), lambda: gradient @ x.double(), 200)
        assert x.dtype == dtype
        return x.double() - start.double()

    half, full = movement(dtype), movement(torch.float32)
    assert (half @ full / (full @ full)).item() == pytest.approx(1, abs=0.05)


def test_a_tensor_of_large_weights_learns_beside_small_ones(dtype):
    large = nn.Parameter(torch.full((100,), 200.0, dtype=dtype))
    small = nn.Parameter(torch.full((100,), 0.02, dtype=dtype))

    def parts():
        return (large.float() / 100 - 1).square().mean(), (small.float() * 100 - 1).square().mean()

    train(ZOPrecondOptimizer([large, small]), lambda: sum(parts()), 200)
    assert max(parts()) < 0.3


@pytest.mark.usefixtures("either_path")
def test_a_network_ends_where_it_does_in_float32(dtype):
    def decrease(dtype):
        model, closure = network(dtype)
        losses = train(ZOPrecondOptimizer(model.parameters()), closure, 40)
        return losses[0] - losses[-1]

    assert decrease(dtype) == pytest.approx(decrease(torch.float32), rel=0.02)


def test_a_stiff_tensor_does_not_drown_the_others(dtype):
    stiff = nn.Parameter(torch.ones(2000, dtype=dtype))
    soft = [nn.Parameter(torch.full((20,), 0.1, dtype=dtype)) for _ in range(4)]
    direction = torch.randn(2000) / torch.finfo(dtype).eps / 150

    def soft_loss():
        return (torch.cat(soft).float() - 0.5).square().sum() / 10

    before = soft_loss()
    optimizer = ZOPrecondOptimizer([stiff, *soft])
    train(optimizer, lambda: ((stiff.float() - 1) @ direction) ** 2 + soft_loss(), 100)
    assert soft_loss() < 0.4 * before
