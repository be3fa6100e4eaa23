"""The optimizer's promises, when it probes rows. Those of groups are in optim/test_promises.py."""

import copy
import io
import math
import random
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from mps_imitation import RefusedOnMps
from row_problems import assert_same_move, cosine, move, row_network, text, transformer
from small_problems import bits, train
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from zo_precond import ZOPrecondOptimizer, noise, row_losses
from zo_precond.optim.rows import update
from zo_precond.optim.rows.preconditioner import RANK

DTYPES = [torch.float32, torch.bfloat16, torch.float16]
LONG = (30, 21, 26, 9)


def streams():
    return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()


def state_of(optimizer):
    leaves = tree_leaves(optimizer.state_dict())
    return [leaf.tolist() if torch.is_tensor(leaf) else leaf for leaf in leaves]


def has_hooks(model):
    own = any(module._forward_hooks or module._forward_pre_hooks for module in model.modules())
    return own or bool(nn.modules.module._global_forward_pre_hooks)


@pytest.mark.parametrize("dtype", DTYPES)
def test_probes_leave_no_trace(dtype):
    model, closure = row_network(dtype)
    model[0].bias.data[0] = -0.0
    before = bits(model), streams()
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=0, weight_decay=0.1)
    results = [optimizer.step(closure) for _ in range(3)]
    assert optimizer.probes_rows
    assert (bits(model), streams()) == before
    assert not has_hooks(model)
    assert all(parameter.grad is None for parameter in model.parameters())
    assert results[-1].item() == pytest.approx(closure().mean().item())
    assert not results[-1].requires_grad


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("steps_before", [0, 3])
def test_an_exception_in_any_pass_changes_nothing(error, steps_before):
    model, closure = row_network(torch.float32, nn.Dropout())
    optimizer = ZOPrecondOptimizer(model.parameters(), directions=4)
    train(optimizer, closure, steps_before)
    before = bits(model), state_of(optimizer), streams()
    for failing in range(5 if steps_before else 11):
        calls = iter(range(100))

        def fails(calls=calls, failing=failing):
            losses = closure()
            if next(calls) == failing:
                raise error
            return losses

        with pytest.raises(error):
            optimizer.step(fails)
        assert (bits(model), state_of(optimizer), streams()) == before
        assert not has_hooks(model)


@pytest.mark.filterwarnings("error")
def test_dropout_may_be_on():
    model, closure = row_network(torch.float32, nn.Dropout(0.2))
    kept = []
    model[1].register_forward_hook(lambda _, x, y: kept.append(tuple((y != 0).flatten().tolist())))
    optimizer = ZOPrecondOptimizer(model.parameters())
    losses = train(optimizer, closure, 25)
    assert len(set(kept)) == 25
    assert losses[-1] < 0.7 * losses[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 1, 4])
def test_state_dict_resumes_bit_for_bit(dtype, stop):
    """At step 1 and 4, queries towards an estimate are waiting."""
    model, closure = row_network(dtype)
    optimizer = ZOPrecondOptimizer(model.parameters(), seed=5, num_samples=130)
    train(optimizer, closure, stop)
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    expected = train(optimizer, closure, 8)

    resumed, closure = row_network(dtype)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.load_state_dict(weights)
    second = ZOPrecondOptimizer(resumed.parameters(), lr=1.0)
    second.load_state_dict(state)
    assert train(second, closure, 8) == expected
    assert (bits(resumed), state_of(second)) == (bits(model), state_of(optimizer))
    assert second.bands()


def test_a_language_model_resumes_bit_for_bit_on_several_threads(request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(3)
    # Wide enough for torch to share its sums out among the threads.
    model, batch = transformer(hidden_size=128, intermediate_size=512), text((40, 31, 40, 22))
    optimizer = ZOPrecondOptimizer(model.parameters(), num_samples=100)
    train(optimizer, lambda: row_losses(model, batch), 2)
    resumed, state = copy.deepcopy(model), copy.deepcopy(optimizer.state_dict())
    second = ZOPrecondOptimizer(resumed.parameters())
    second.load_state_dict(state)
    expected = train(optimizer, lambda: row_losses(model, batch), 3)
    assert train(second, lambda: row_losses(resumed, batch), 3) == expected
    assert bits(resumed) == bits(model)


@pytest.mark.parametrize("dtype", DTYPES[1:])
def test_a_move_far_below_half_precisions_spacing_is_made_on_average(dtype):
    half, x, target = nn.Linear(600, 500).to(dtype), torch.randn(8, 600), torch.randn(8, 500)

    def step(layer):
        losses = lambda: (layer(x.to(layer.weight)).float() - target).square().mean(1)  # noqa: E731
        return (
            move(layer, losses, lr=torch.finfo(dtype).eps / 2, alpha=0.5)["weight"]
            .float()
            .flatten()
        )

    full, rounded = step(copy.deepcopy(half).float()), step(half)
    assert (rounded != 0).float().mean() < 0.3
    assert (rounded @ full / (full @ full)).item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("lengths", [(7, 4, 6, 3), LONG], ids=["exact", "sketched"])
def test_an_outer_autocast_touches_the_model_alone(lengths):
    model, batch = transformer(), text(lengths)
    closure = torch.autocast("cpu", torch.bfloat16)(lambda: row_losses(model, batch))
    expected = move(model, closure, 2)
    with torch.autocast("cpu", torch.bfloat16):
        assert_same_move(move(model, closure, 2), expected, tolerance=0)
    full = move(model, lambda: row_losses(model, batch), 2)
    assert min(cosine(full[name], expected[name]) for name in full) > 0.8


class Live(TorchDispatchMode):
    """The most bytes that the results of operations have held at once."""

    def __init__(self, given):
        super().__init__()
        self.most, self._given, self._live = 0, {t.data_ptr() for t in given}, {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if torch.is_tensor(result) and result.nbytes > 10_000:
            storage = result.untyped_storage()
            self._live = {ref: size for ref, size in self._live.items() if not ref.expired()}
            if storage.data_ptr() not in self._given:
                ref = torch.multiprocessing.reductions.StorageWeakRef(storage)
                self._live[ref] = storage.nbytes()
                self.most = max(self.most, sum(self._live.values()))
        return result


def test_nothing_is_kept_for_each_weight(monkeypatch):
    monkeypatch.setattr(update, "chunk_elements", lambda device: 1 << 14)
    model, x = nn.Linear(1000, 2000).bfloat16(), torch.randn(4, 1000).bfloat16()
    optimizer = ZOPrecondOptimizer(model.parameters(), probing="rows")
    with Live(model.parameters()) as live:
        train(optimizer, lambda: model(x).float().square().mean(1), 2)
    assert 0 < live.most < model.weight.nbytes / 4
    numbers = sum(torch.as_tensor(v).numel() for v in state_of(optimizer) if isinstance(v, list))
    assert 1000 < numbers < (RANK + 2) * 1001


@pytest.mark.parametrize("by_token", [False, True])
def test_no_layers_activations_are_kept_for_every_token(by_token):
    x = torch.randn(4, 1000, 128)

    def most(depth):
        model = nn.Sequential(*(nn.Linear(128, 128) for _ in range(depth)))
        optimizer = ZOPrecondOptimizer(model.parameters(), probing="rows", directions=1)
        with Live([x, *model.parameters()]) as live:
            optimizer.step(lambda: model(x).square().mean(2 if by_token else (1, 2)))
        return live.most

    assert most(8) - most(3) < x.nbytes


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"probing": "rows", "num_samples": 60},
        {"directions": 1, "preconditioner": "none"},
        {"probing": "rows", "discrete": True},
    ],
)
@pytest.mark.parametrize("by_token", [False, True])
def test_passes_are_counted_and_within_their_bound(settings, by_token):
    model, x, calls = nn.Linear(5, 3), torch.randn(4, 6, 5), []
    optimizer = ZOPrecondOptimizer(model.parameters(), **settings)

    def closure():
        calls.append(None)
        losses = model(x).square().sum(2) * (torch.arange(6) > 1)
        return losses if by_token else losses.sum(1)

    for step in range(18):
        bound = len(calls) + optimizer.passes_in_next_step()
        optimizer.step(closure)
        assert optimizer.forward_passes == len(calls) <= bound
        assert not step or len(calls) == bound


def test_auto_follows_the_closure_both_ways():
    model, closure = row_network(torch.float32, nn.LayerNorm(40))
    optimizer = ZOPrecondOptimizer(model.parameters())
    first = closure().mean()
    for by_row in (True, False, True, False):
        before = model[1].weight.clone()
        train(optimizer, closure if by_row else lambda: closure().mean(), 3)
        assert optimizer.probes_rows == by_row == torch.equal(model[1].weight, before)
    assert closure().mean() < first


def test_a_last_batch_of_one_row_is_still_probed_by_row():
    model, closure = row_network()
    optimizer = ZOPrecondOptimizer(model.parameters())
    optimizer.step(closure)
    before = closure(slice(1))
    assert optimizer.step(lambda: closure(slice(1))) == before
    assert optimizer.probes_rows
    assert closure(slice(1)) < before


def test_row_losses_of_one_row_is_probed_by_row_from_the_start():
    model, batch = transformer(), text((5,), "last")
    assert move(model, lambda: row_losses(model, batch))
    optimizer = ZOPrecondOptimizer(model.parameters(), preconditioner="none")
    optimizer.step(lambda: row_losses(model, batch).mean())
    assert not optimizer.probes_rows


@pytest.mark.parametrize("probing", ["auto", "rows"])
def test_training_starts_after_a_skipped_first_step(probing):
    model, closure = row_network()
    optimizer = ZOPrecondOptimizer(model.parameters(), probing=probing)
    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step(lambda: closure() * math.nan)
    losses = train(optimizer, closure, 20)
    assert optimizer.probes_rows
    assert losses[-1] < 0.7 * losses[0]


def test_first_probes_that_leave_the_losss_domain_shrink():
    model, x = nn.Linear(3, 2), torch.randn(5, 3)
    edge = model(x).detach() - 0.003
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=0, alpha=0.1)
    with warnings.catch_warnings(action="ignore"):
        losses = train(optimizer, lambda: -(model(x) - edge).log().sum(1), 6)
    assert math.isnan(losses[0])
    assert any(map(math.isfinite, losses))


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
@pytest.mark.parametrize("form", ["rows", "sketched tokens", "own tokens"])
def test_a_step_uses_only_what_mps_has(form, dtype, monkeypatch):
    model = transformer(num_hidden_layers=1).to(dtype)
    batch = text(LONG, "last" if form == "rows" else "tokens")
    monkeypatch.setattr(noise, "_KERNELS", {})
    monkeypatch.setattr(noise, "_backends", {})

    def closure():
        if form != "own tokens":
            return row_losses(model, batch)
        logits = model(batch["input_ids"], batch["attention_mask"]).logits[:, :-1].float()
        return nn.functional.cross_entropy(logits.mT, batch["labels"][:, 1:], reduction="none")

    optimizer = ZOPrecondOptimizer(model.parameters(), num_samples=2, directions=1, probing="rows")
    with RefusedOnMps([*model.parameters(), *batch.values()]) as mode, mode.with_a_host():
        optimizer.step(closure)
    assert "linalg_cholesky_ex" in mode.seen
    assert mode.refused == set()
