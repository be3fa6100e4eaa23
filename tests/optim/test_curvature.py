"""The per-tensor preconditioner, against autograd and closed forms."""

import pytest
import torch
from small_problems import train
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from zo_precond import ZOPrecondOptimizer


def test_traces_match_autograd_on_a_small_transformer():
    layer = nn.TransformerEncoderLayer(8, 2, 16, 0.0, "gelu", batch_first=True)
    model = nn.Sequential(nn.Embedding(12, 8), layer, nn.Linear(8, 12)).double()
    tokens = torch.randint(12, (4, 5))
    # Against the model's own predictions the Hessian is positive, as it is near a minimum.
    targets = model(tokens).softmax(-1).detach().flatten(0, 1)

    def loss(**replaced):
        logits = torch.func.functional_call(model, replaced, tokens)
        return nn.functional.cross_entropy(logits.flatten(0, 1), targets)

    exact = []
    with sdpa_kernel(SDPBackend.MATH):
        for name, parameter in model.named_parameters():
            hessian = torch.autograd.functional.hessian(
                lambda value, name=name: loss(**{name: value}), parameter, vectorize=True
            )
            exact.append(hessian.view(parameter.numel(), -1).trace().item())
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=0, alpha=1e-3, num_samples=60)
    optimizer.step(loss)
    assert max(exact) > 20 * min(exact)
    assert optimizer.curvature() == pytest.approx(exact, rel=0.3)

    automatic = ZOPrecondOptimizer(model.parameters(), lr=0, num_samples=30)
    automatic.step(loss)
    assert automatic.curvature() == pytest.approx(exact, rel=0.5)


class Bowl(nn.Module):
    """Layers of tensors with one curvature for each role."""

    def __init__(self, curvatures, layers=1, size=50):
        super().__init__()
        self.curvatures = dict(curvatures)
        self.layers = nn.ModuleList(
            nn.ParameterDict({role: torch.randn(size) for role in curvatures})
            for _ in range(layers)
        )

    def forward(self):
        pairs = (pair for layer in self.layers for pair in layer.items())
        return sum(self.curvatures[role] * values.square().sum() / 2 for role, values in pairs)


def test_preconditioning_pays_where_one_tensor_holds_the_trace():
    def loss_after(preconditioner):
        torch.manual_seed(0)
        bowl = Bowl({"stiff": 1e3, "soft": 1.0, "softer": 0.5})
        bowl.layers[0]["stiff"].data /= 30
        train(ZOPrecondOptimizer(bowl.parameters(), preconditioner=preconditioner), bowl, 300)
        return bowl().item()

    assert loss_after("tensor") < 0.1 * loss_after("none")


def probed_variances(bowl, optimizer):
    """Σ by name, up to a factor: the squared shifts of a probe of all tensors at once."""
    start, seen = {name: value.clone() for name, value in bowl.named_parameters()}, []

    def closure():
        if optimizer.phase == "step":
            shifts = {name: value - start[name] for name, value in bowl.named_parameters()}
            seen.append({name: shift.square().mean().item() for name, shift in shifts.items()})
        return bowl()

    optimizer.step(closure)
    return seen[-1]


@pytest.mark.parametrize("order", [list, reversed])
def test_a_deep_network_favours_late_layers_and_biases(order):
    bowl = Bowl({"bias": 1.0, "weight": 1.0}, layers=20).double()
    sigma = probed_variances(bowl, ZOPrecondOptimizer(order(list(bowl.parameters()))))
    assert 7 < sigma["layers.19.weight"] / sigma["layers.0.weight"] < 11
    assert 4 < sigma["layers.10.bias"] / sigma["layers.10.weight"] < 6


def test_a_shallow_network_goes_by_curvature_alone():
    bowl = Bowl({"bias": 1.0, "weight": 1.0}, layers=3).double()
    sigma = probed_variances(bowl, ZOPrecondOptimizer(bowl.parameters()))
    assert max(sigma.values()) == pytest.approx(min(sigma.values()))


def test_estimates_follow_a_changing_loss():
    bowl = Bowl({"a": 1.0, "b": 100.0, "c": 10.0})
    optimizer = ZOPrecondOptimizer(bowl.parameters(), lr=0)
    optimizer.step(bowl)
    assert optimizer.curvature() == pytest.approx([50, 5000, 500], rel=0.2)
    bowl.curvatures |= {"a": 100.0, "b": 1.0}
    train(optimizer, bowl, 250)
    assert optimizer.curvature() == pytest.approx([5000, 50, 500], rel=0.3)


def test_three_hundred_tensors_stay_within_the_budget():
    bowl = Bowl({f"role_{'x' * i}": 1.5**i for i in range(15)}, layers=20, size=2)
    optimizer = ZOPrecondOptimizer(bowl.parameters())
    bound = optimizer.passes_in_next_step()
    optimizer.step(bowl)
    assert optimizer.forward_passes <= bound < 100
    names = [name.rpartition(".")[2] for name, _ in bowl.named_parameters()]
    exact = [2 * bowl.curvatures[name] for name in names]
    assert optimizer.curvature() == pytest.approx(exact, rel=0.2)

    # The rest of 3,000 passes, on a loss that is quicker to evaluate.
    tensors, curvatures = list(bowl.parameters()), torch.tensor(exact).repeat_interleave(2)
    while optimizer.forward_passes < 3000:
        bound = optimizer.forward_passes + optimizer.passes_in_next_step()
        optimizer.step(lambda: torch.cat(tensors).square() @ curvatures / 4)
        assert optimizer.forward_passes <= bound
    assert optimizer.curvature_passes <= 300


def test_explicit_alpha_and_n_are_the_papers():
    bowl, seen = Bowl({"a": 1.0, "b": 9.0}, size=100), []
    start = [parameter.clone() for parameter in bowl.parameters()]
    optimizer = ZOPrecondOptimizer(bowl.parameters(), alpha=0.01, num_samples=5)

    def closure():
        shifts = [(p - s).abs().max().item() for p, s in zip(bowl.parameters(), start, strict=True)]
        seen.append(tuple(round(shift, 4) for shift in shifts))
        return bowl()

    optimizer.step(closure)
    assert seen.count((0.01, 0)) == seen.count((0, 0.01)) == 2 * 5
    first, second = max(shifts for shifts in seen if all(shifts))
    assert (first**2 + second**2) / 2 == pytest.approx(0.01**2, rel=0.1)


def test_the_error_of_an_estimate_falls_as_one_over_root_n():
    half = torch.randn(12, 12, dtype=torch.float64)
    hessian = half + half.T + torch.eye(12) * 2  # Indefinite, so that many queries are negative.

    def error(num_samples, seed):
        x = nn.Parameter(torch.zeros(12, dtype=torch.float64))
        optimizer = ZOPrecondOptimizer([x], 0, 0.01, num_samples, "tensor", seed)
        optimizer.step(lambda: 1 + x @ hessian @ x / 2)
        return optimizer.curvature()[0] - hessian.trace().item()

    spread = (2 * (hessian - hessian.diag().diag()).square().sum()).sqrt().item()
    for n in (8, 128):
        errors = torch.tensor([error(n, seed) for seed in range(24)])
        assert errors.square().mean().sqrt().item() == pytest.approx(spread / n**0.5, rel=0.35)


@pytest.mark.parametrize(("preconditioner", "blocks"), [("role", 2), ("tensor", 40)])
def test_n_and_repeats_count_the_queries_of_each_block(preconditioner, blocks):
    def passes(**budget):
        bowl = Bowl({"a": 1.0, "b": 9.0}, layers=20, size=4)
        optimizer = ZOPrecondOptimizer(
            bowl.parameters(), 0, 0.01, preconditioner=preconditioner, **budget
        )
        bound = optimizer.passes_in_next_step()
        optimizer.step(bowl)
        assert optimizer.forward_passes <= bound
        return optimizer.curvature_passes

    assert passes(num_samples=2, repeats=3) - passes(num_samples=1) == 2 * (2 * 3 - 1) * blocks


def test_n_and_repeats_say_when_they_do_not_apply():
    with pytest.warns(UserWarning, match="repeats do not apply"):
        ZOPrecondOptimizer(nn.Linear(2, 2).parameters(), preconditioner="none", repeats=3)


def test_an_explicit_alpha_is_shortened_where_a_query_leaves_the_quadratic_range():
    stiff, soft = nn.Parameter(torch.zeros(10)), nn.Parameter(torch.zeros(200))
    optimizer = ZOPrecondOptimizer([stiff, soft], lr=0, alpha=0.05, num_samples=4)
    optimizer.step(lambda: (100 * stiff).cosh().mean() + soft.square().mean())
    # At α itself, the second difference gives 5.9 times the stiff tensor's trace.
    assert optimizer.curvature() == pytest.approx([1e4, 2], rel=0.1)


def test_estimates_are_continuous_at_zero():
    def trained(curvature):
        torch.manual_seed(0)
        bowl = Bowl({"flat": curvature, "a": 1.0, "b": 9.0}).double()
        optimizer = ZOPrecondOptimizer(bowl.parameters())
        train(optimizer, bowl, 5)
        assert min(optimizer.curvature()) < 1e-8
        return torch.cat(list(bowl.parameters()))

    torch.testing.assert_close(trained(0.0), trained(1e-11), rtol=0, atol=1e-5)
