"""The preconditioned step in plain torch, which the optimizer must equal."""

import math
import statistics

import pytest
import torch
from small_problems import plain_direction
from torch import nn

from zo_precond import ZOPrecondOptimizer

LR, ALPHA, DIRECTIONS, STEPS = 0.01, 0.01, 8, 5
SIZES = (30, 50, 70)


def plain_steps(f, theta):
    """The first steps on a loss with a diagonal Hessian, where one query gives a trace exactly."""

    def oracle(u):  # Proposition 1
        return float(f(theta + ALPHA * u) + f(theta - ALPHA * u) - 2 * f(theta)) / ALPHA**2

    blocks = torch.eye(len(SIZES)).repeat_interleave(torch.tensor(SIZES), dim=1).double()
    traces = [oracle(block) for block in blocks]
    sigma = sum(b / (t + statistics.median(traces)) for b, t in zip(blocks, traces, strict=True))
    mantissa, exponent = torch.frexp((sigma / sigma.mean()).sqrt())
    root = torch.ldexp((16 * mantissa).round() / 16, exponent)  # Σ^½, to four bits
    trace, first_loss, predicted = oracle(root), float(f(theta)), 0.0
    for step in range(STEPS):
        u = torch.stack([root * plain_direction(len(theta), step, k) for k in range(DIRECTIONS)])
        losses = torch.stack([f(theta + ALPHA * direction) for direction in u])
        slopes = (losses - losses.mean()) / ALPHA * DIRECTIONS / (DIRECTIONS - 1)
        eta = LR / trace / (1 + predicted / first_loss / 1.5)
        predicted += eta * float(slopes @ slopes)
        theta = theta - eta * slopes @ u
    return theta


@pytest.mark.usefixtures("either_path")
def test_the_optimizer_equals_its_plain_twin():
    curvatures = torch.cat([torch.rand(n) * 10.0**b for b, n in enumerate(SIZES)]).double()
    start = torch.randn(sum(SIZES), dtype=torch.float64)

    def f(theta):
        return curvatures @ theta**2 / 2

    tensors = [nn.Parameter(part.clone()) for part in start.split(SIZES)]
    optimizer = ZOPrecondOptimizer(tensors, LR, ALPHA, num_samples=1, directions=DIRECTIONS)
    for _ in range(STEPS):
        optimizer.step(lambda: f(torch.cat(tensors)))
    move = plain_steps(f, start) - start
    assert move.norm() > 0.01 * math.sqrt(len(start))
    torch.testing.assert_close(torch.cat(tensors).detach() - start, move, rtol=1e-4, atol=1e-7)
