"""D, J, the diagonal and the move, against autograd through the whole model."""

import math

import pytest
import torch
from row_problems import WIDTH, cosine, move, row_network, text, transformer
from tiny_decoders import MODELS, plain_losses
from torch import nn
from torch.nn.functional import cross_entropy

from zo_precond import ZOPrecondOptimizer, row_losses
from zo_precond.optim.rows import tokens
from zo_precond.optim.rows.probing.batch import Batch

PLAIN = {"preconditioner": "none", "alpha": 0.01}


def gradients(model, closure):
    names, parameters = zip(*model.named_parameters(), strict=True)
    found = torch.autograd.grad(closure().mean(), parameters, allow_unused=True)
    return dict(zip(names, found, strict=True))


def remembered(optimizer, part):
    return optimizer.state_dict()["state"][0]["parts"][part]


def sizes_of(model, optimizer):
    """σ before the bands are weighed, by module."""
    layers = remembered(optimizer, "rows")["layers"].values()
    return {model.get_submodule(name): size for _, name, size, *_ in layers}


def with_noise(model, batch, sizes, noise):
    """The losses, the scored positions, and the last block's output. `noise(layer)` is added."""
    blocks, last = next(m for m in model.modules() if isinstance(m, nn.ModuleList)), []
    hooks = [
        layer.register_forward_hook(lambda m, _, y: y + sizes[m] * noise(m).view_as(y))
        for layer in sizes
    ]
    hooks.append(blocks[-1].register_forward_hook(lambda _, __, y: last.append(y)))
    losses, scored = plain_losses(model, batch)
    for hook in hooks:
        hook.remove()
    return losses, scored, last[0] if torch.is_tensor(last[0]) else last[0][0]


def assert_finds_d(model, batch, monkeypatch, directions):
    """A row has one loss, so that nothing but its own token's noise reaches it."""
    found, body = [], Batch.body
    monkeypatch.setattr(Batch, "body", lambda *given: found.append(body(*given)) or found[-1])
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=0.0, directions=directions, **PLAIN)
    optimizer.step(lambda: row_losses(model, batch))
    sizes, z = sizes_of(model, optimizer), torch.zeros(3, 38, WIDTH, requires_grad=True)
    assert len(sizes) == 4  # Attention and the MLP of each block write into the stream.
    losses, scored, _ = with_noise(model, batch, sizes, lambda _: z)
    expected = torch.autograd.grad(losses.sum(), z)[0][scored]
    # n probes in 16 dimensions leave an error of about 4/√n of what the guess misses.
    assert (found[0].deltas - expected).norm() < 0.13 * expected.norm()


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "lora"])
def test_copies_find_the_gradient_of_each_tokens_own_loss(name, side, monkeypatch):
    assert_finds_d(MODELS[name](), text((38, 30, 34), "last", side), monkeypatch, 25)


def test_whole_passes_find_it_too(monkeypatch):
    monkeypatch.setattr("zo_precond.losses.architecture.takes_cache", lambda _: False)
    assert_finds_d(transformer(), text((38, 30, 34), "last"), monkeypatch, 800)


def test_j_becomes_the_mean_of_the_tokens_jacobians():
    model, batch = transformer().double(), text((6,) * 8, "last")
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=0.0, directions=4, **PLAIN)
    for _ in range(30):
        optimizer.step(lambda: row_losses(model, batch))
    sizes, at = sizes_of(model, optimizer), (torch.arange(6) == 4)[:, None]

    def mean_output(z):
        return with_noise(model, batch, sizes, lambda _: (at * z).expand(8, -1, -1))[2][:, 4].mean(
            0
        )

    expected = torch.autograd.functional.jacobian(mean_output, torch.zeros(WIDTH).double())
    start = sum(sizes.values()) * torch.eye(WIDTH)
    error = remembered(optimizer, "jacobian")["matrix"] - expected
    assert error.norm() < 0.15 * (start - expected).norm()


def test_the_bands_curvatures_are_the_diagonal_of_autograds_hessian():
    model, batch = transformer(attn_implementation="eager").double(), text((38,) * 8, "last")
    optimizer = ZOPrecondOptimizer(
        model.parameters(), lr=0.0, alpha=0.005, num_samples=12_000, directions=1
    )
    for _ in range(28):
        optimizer.step(lambda: row_losses(model, batch))
    assert remembered(optimizer, "bands")["estimates"] == 2
    sizes, at = sizes_of(model, optimizer), (torch.arange(38) == 36)[:, None]
    odds = model(batch["input_ids"]).logits[:, 36].softmax(1).detach()

    def loss(z, layer):
        h = with_noise(model, batch, {layer: sizes[layer]}, lambda _: (at * z).expand(8, -1, -1))[2]
        return cross_entropy(model.lm_head(model.model.norm(h[:, 36])), odds)

    assert [len(band.layers) for band in optimizer.bands()] == [1] * 4
    curvatures = []
    for band in optimizer.bands():
        layer, origin = model.get_submodule(band.layers[0]), torch.zeros(WIDTH).double()
        # Over random signs z, the mean of zᵀHz is the trace.
        exact = torch.autograd.functional.hessian(lambda z, x=layer: loss(z, x), origin).trace()
        assert abs(band.curvature - exact) < 4 * band.error < 0.6 * exact
        curvatures.append(exact)
    weighed = [c * band.weight**2 for c, band in zip(curvatures, optimizer.bands(), strict=True)]
    found = torch.tensor([band.curvature for band in optimizer.bands()]).double()
    assert cosine(found, torch.stack(curvatures)) > 0.98
    assert max(curvatures) > 2 * min(curvatures)
    assert max(weighed) < 1.5 * min(weighed)


@pytest.mark.parametrize("samples", [1, 30, 128])
def test_a_rough_estimate_leaves_the_bands_nearly_equal(samples):
    """With 3,000 queries, the weights of this model's bands run from 0.5 to 2."""
    model, batch, logs = transformer(num_hidden_layers=6), text((30, 21, 26, 9)), []
    for seed in range(8):
        optimizer = ZOPrecondOptimizer(model.parameters(), lr=0, num_samples=samples, seed=seed)
        optimizer.step(lambda: row_losses(model, batch))
        logs += [math.log(band.weight) for band in optimizer.bands()]
    assert len(logs) == 8 * 8
    assert torch.tensor(logs).square().mean().sqrt() < 0.25


@pytest.mark.parametrize(
    ("kind", "head", "labels", "guided"),
    [
        ("llama", "CausalLM", "tokens", None),
        ("llama", "CausalLM", "tokens", False),
        ("bert", "SequenceClassification", "classes", None),
    ],
    ids=["copies", "values", "whole passes"],
)
def test_alpha_and_n_always_take_effect(kind, head, labels, guided):
    model, batch = transformer(kind, head), text((30, 21, 26, 9) * 4, labels)
    model.base_model.get_submodule("layers.1" if kind == "llama" else "encoder.layer.1").apply(
        lambda module: isinstance(module, nn.Linear) and module.weight.data.mul_(4)
    )

    def moved(**settings):
        found = move(model, lambda: row_losses(model, batch), 8, guided=guided, **settings)
        return torch.cat([change.flatten() for change in found.values()])

    equal = moved(num_samples=0)
    assert not equal.equal(moved(num_samples=0, alpha=0.2))
    assert not equal.equal(weighed := moved(num_samples=300))
    assert not weighed.equal(moved(num_samples=250))


@pytest.mark.parametrize(("samples", "repeats", "steps"), [(120, 1, 1), (121, 1, 2), (120, 3, 3)])
def test_a_step_spends_ten_passes_on_n_queries_for_each_repeat(samples, repeats, steps):
    model, closure = row_network()  # It has 24 rows, and a query takes two passes.
    optimizer = ZOPrecondOptimizer(model.parameters(), num_samples=samples, repeats=repeats)
    for _ in range(steps):
        assert optimizer.bands() == []
        optimizer.step(closure)
    assert [band.layers for band in optimizer.bands()] == [["0"], ["2"]]
    assert min(band.curvature for band in optimizer.bands()) > 0


def test_a_weighted_sum_over_the_kept_tokens_is_unbiased():
    sizes = torch.rand(1, 60).pow(4) * (torch.arange(60) % 5 > 0)
    totals = torch.zeros(60)
    for key in range(4000):
        positions, weights = tokens.keep(sizes, key * 0x9E3779B97F4A7C15 % 2**64)
        totals.index_add_(0, positions[0], weights[0])
    assert (weights > 0).sum() == 16
    assert (totals / 4000 * sizes - sizes).norm() < 0.02 * sizes.norm()


def test_many_probes_of_rows_move_down_the_gradient():
    model, closure = row_network(torch.float64)
    moves, exact = move(model, closure, directions=400, **PLAIN), gradients(model, closure)
    assert len(moves) == 4
    assert min(cosine(moves[name], -exact[name]) for name in moves) > 0.9


@pytest.mark.parametrize(
    ("kind", "head", "labels"),
    [
        ("llama", "CausalLM", "tokens"),
        ("gpt2", "CausalLM", "tokens"),
        ("llama", "SequenceClassification", "classes"),
    ],
)
def test_many_probes_of_a_transformer_move_down_the_gradient(kind, head, labels):
    """After the last attention no token affects another, so nothing there is approximate."""
    model, batch = transformer(kind, head, num_hidden_layers=1), text(labels=labels)
    last = ("down_proj", "mlp.c_proj", "score")
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(any(part in name for part in last))
    moves = move(model, lambda: row_losses(model, batch), directions=200, **PLAIN)
    exact = gradients(model.requires_grad_(), lambda: model(**batch).loss)
    assert moves
    assert min(cosine(moves[name], -exact[name]) for name in moves) > 0.85


def test_the_inputs_moments_follow_the_diagonal_of_autograds_hessian():
    """Inputs of very different size."""
    model = transformer(head="SequenceClassification", attn_implementation="eager").double()
    batch = text((3,) * 1024, "classes")
    layers = [m for name, m in model.named_modules() if name.endswith(("down_proj", "score"))]
    model.requires_grad_(False)
    for block in model.model.layers:
        block.mlp.up_proj.weight *= torch.logspace(-1, 0.3, 24)[:, None]
    optimizer = ZOPrecondOptimizer([layer.weight.requires_grad_() for layer in layers], lr=0)
    optimizer.step(lambda: row_losses(model, batch))

    # Each row's Gauss-Newton matrix is p(1 − p)·g·gᵀ, where g is the gradient of the logits' gap.
    seen = {}
    for layer in layers:
        layer.register_forward_hook(lambda layer, x, y: seen.update({layer: (x[0], y)}))
    gap = model(batch["input_ids"]).logits.diff()[:, 0]
    slopes = torch.autograd.grad(gap.sum(), [seen[layer][1] for layer in layers])
    spread = (gap.sigmoid() * (-gap).sigmoid()).detach()
    squares = remembered(optimizer, "moments")["squares"]
    for layer, slope, (_, factor) in zip(layers, slopes, sorted(squares.items()), strict=True):
        g = slope[:, -1, :, None] * seen[layer][0][:, -1, None, :].detach()
        diagonal = (spread[:, None, None] * g**2).mean(0)
        assert cosine(factor[0], diagonal.sum(0)) > 0.9


@pytest.mark.parametrize("alpha", [0.01, 0.3])
def test_alpha_is_the_probes_share_of_a_layers_typical_output(alpha):
    model, x, probes = nn.Linear(6, 4), torch.randn(10, 6), []
    clean = model(x).detach()
    optimizer = ZOPrecondOptimizer(model.parameters(), alpha=alpha)

    def closure():
        y = model(x)
        if optimizer.phase == "step":
            probes.append((y - clean).abs())
        return y.square().sum(1)

    optimizer.step(closure)
    expected = alpha * clean.abs().log().mean().exp()
    torch.testing.assert_close(probes[-1], expected.expand(10, 4), rtol=1e-3, atol=0)
