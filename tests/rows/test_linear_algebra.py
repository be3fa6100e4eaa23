"""The quick forms of a step's linear algebra, against their plain forms."""

import pytest
import torch
from row_problems import with_lora
from torch import nn

from zo_precond.optim.engine import hardware
from zo_precond.optim.engine.update import StepSettings
from zo_precond.optim.engine.weights import locate
from zo_precond.optim.rows.move import Move, Part
from zo_precond.optim.rows.preconditioner import DAMPING, RANK, Moments
from zo_precond.optim.rows.probing.layers import find_layers
from zo_precond.optim.rows.update import RowUpdate


@pytest.fixture(params=[False, True], ids=["emulated", "fast"])
def either_bfloat16(request, monkeypatch):
    monkeypatch.setattr(hardware, "_cpu_multiplies", lambda dtype: request.param)


def preconditioned(moments, inputs):
    moments.advance()
    return moments.precondition(dict(enumerate(inputs)), DAMPING, moments.steps)[0]


def test_layers_of_any_width_are_preconditioned_as_by_a_dense_inverse():
    xs = [1 + torch.randn(20, width, dtype=torch.float64) for width in (3, 24, 90, 90)]
    moments = Moments()
    for _ in range(60):  # U comes to hold all that is in these few inputs.
        found = preconditioned(moments, xs)
    for key, x in enumerate(xs):
        squares = x.square().mean(0)
        diagonal = squares + squares.mean()
        damping = min(DAMPING, x.shape[1] / 16)
        p = x @ (damping * (squares / diagonal).mean() * diagonal.diag() + x.T @ x / 20).inverse()
        expected = p / (x @ p.T).norm(dim=1).median()
        assert (found[key] - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("tokens", [1, 64])
def test_the_factor_finds_the_strongest_directions_of_a_stream_of_batches(tokens):
    strong, moments = torch.linalg.qr(torch.randn(300, 10)).Q.T, Moments()
    for _ in range(200):
        preconditioned(moments, [20 * torch.randn(tokens, 10) @ strong + torch.randn(tokens, 300)])
    along = torch.linalg.eigvalsh((u := moments.strongest[0] @ strong.T).T @ u)
    assert 0.3 * 400 < along.min() < along.max() < 2 * 400


def written(layer, d, p, rate=0.01, decay=0.0, moments=None):
    """Write the move −rate·dᵀp into a layer."""
    weights = locate([parameter for parameter in layer.parameters() if parameter.requires_grad])
    (found,) = find_layers(layer, {id(weight.parameter): weight for weight in weights})
    settings = StepSettings(0, 0, rates=(rate,), decays=(decay,), group_sizes=(len(weights),))
    move = Move([Part(d, d[:, 0], d[:, 0], {0: p}, d[:, 0])], {})
    RowUpdate(settings, {0: found}, move, 1.0, moments or Moments()).write(weights)


@pytest.mark.usefixtures("either_bfloat16")
def test_a_move_of_high_rank_is_right_to_one_rounding_step():
    layer = nn.Linear(200, 300, bias=False).bfloat16()
    layer.weight.data.uniform_(1.2, 1.8)
    d, p = torch.randn(64, 300) / 4, torch.randn(64, 200)
    expected = (1 - 0.01 * 2) * layer.weight.detach().float() - 0.01 * d.T @ p
    written(layer, d, p, decay=2.0)
    errors = layer.weight.detach().float() - expected
    assert errors.abs().max() < 1.1 * 2**-7
    assert errors.mean().abs() < 1e-4


def adapter(dtype=torch.float64):
    """A layer with one, and moments of its inputs with their Cholesky factor."""
    model = with_lora(nn.Sequential(nn.Linear(9, 7)).to(dtype), target_modules=["0"], lora_alpha=6)
    squares, u = torch.rand(1, 9).to(dtype) + 0.1, torch.randn(RANK, 9).to(dtype) / 4
    root = torch.linalg.cholesky(squares[0].diag() + u.T @ u)
    return model.base_model.model[0], Moments({0: squares}, {0: u}), root


@pytest.mark.parametrize("inputs", [1, 12])
@pytest.mark.parametrize("is_new", [True, False])
def test_an_adapter_keeps_the_part_of_a_move_that_most_changes_outputs(is_new, inputs):
    """Two steps of subspace iteration come near the singular pairs, and cannot equal them."""
    shares = []
    for _ in range(20):
        layer, moments, root = adapter()
        if not is_new:
            layer.lora_B["default"].weight.data.normal_(std=10)
        d, p = torch.randn(inputs, 7).double(), torch.randn(inputs, 9).double()
        whole = (layer.get_delta_weight("default") - d.T @ p) @ root
        written(layer, d, p, rate=1.0, moments=moments)
        lost = (whole - layer.get_delta_weight("default") @ root).square().sum()
        values = torch.linalg.svdvals(whole).square()
        shares.append(float(((values.sum() - lost) / values[:2].sum()).detach()))
    assert sum(shares) / 20 > (0.85 if is_new and inputs > 2 else 0.98)


def test_an_adapter_gains_rank_token_by_token_and_then_keeps_what_it_has():
    layer, moments, _ = adapter(torch.float32)
    d, p = torch.randn(2, 7), torch.randn(2, 9)
    for token in range(2):
        written(layer, d[token, None], p[token, None], rate=1.0, moments=moments)
    for _ in range(300):
        written(layer, 0 * d, p, moments=moments)
    assert (layer.get_delta_weight("default") + d.T @ p).norm() < 1e-3 * (d.T @ p).norm()
