"""The benchmark's baselines against plain twins of their papers' rules."""

import pytest
import torch
from baselines import ALPHA, FZOO, HiZOO

CURVATURES = torch.tensor([1.0, 4.0, 30.0, 200.0], dtype=torch.float64)


def loss_at(point):
    return (CURVATURES * point**2).sum() + point.prod()


def visited_in_a_step(optimizer, x):
    points = []

    def closure():
        points.append(x.detach().clone())
        return loss_at(x)

    optimizer.step(closure)
    return points


def test_fzoo_divides_one_sided_differences_by_their_spread():
    x = torch.nn.Parameter(torch.ones(4, dtype=torch.float64))
    optimizer = FZOO([x], 0.01)
    for _ in range(3):
        centre, *probes = visited_in_a_step(optimizer, x)
        signs = (torch.stack(probes) - centre) / ALPHA
        losses = torch.stack([loss_at(probe) for probe in probes])
        gradient = (losses - loss_at(centre)) @ signs / 8
        assert signs.abs().flatten().tolist() == pytest.approx([1.0] * 32)
        torch.testing.assert_close(x.detach(), centre - 0.01 * gradient / losses.std())


def test_hizoo_probes_and_moves_by_its_running_hessian():
    x = torch.nn.Parameter(torch.ones(4, dtype=torch.float64))
    optimizer = HiZOO([x], 1e-3)
    smoothing = optimizer.smoothing = 0.01
    hessian = torch.ones(4, dtype=torch.float64)
    for _ in range(4):
        centre, ahead, behind = visited_in_a_step(optimizer, x)
        z = (ahead - centre) / ALPHA * hessian.sqrt()
        second = abs(loss_at(ahead) + loss_at(behind) - 2 * loss_at(centre)) / (2 * ALPHA**2)
        hessian = (1 - smoothing) * hessian + smoothing * second * hessian * z**2
        slope = (loss_at(ahead) - loss_at(behind)) / (2 * ALPHA)
        expected = centre - 1e-3 * slope * z / hessian.sqrt()
        torch.testing.assert_close(x.detach(), expected, rtol=1e-3, atol=1e-4)
    assert hessian.max() > 1.5
