"""The promises of both optimizers, but for the third, which has a file of its own."""

import copy
import functools
import io
import math
import random
import signal

import numpy as np
import pytest
import torch
from row_problems import row_network
from small_problems import bits, flat, network, recording, train
from torch import nn

from zo_precond import MeZO, ZOPrecondOptimizer
from zo_precond.optim.engine import update as engine

pytestmark = pytest.mark.usefixtures("either_path")
DTYPES = [torch.float32, torch.bfloat16, torch.float16]


def streams():
    return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()


@pytest.mark.parametrize("dtype", DTYPES)
def test_probes_leave_no_trace(build, dtype):
    model, closure = network(dtype)
    model[0].bias.data[0] = -0.0
    closure, losses = recording(closure)
    before, random_before = bits(model), streams()
    optimizer = build(model.parameters(), lr=0, weight_decay=0.1)
    results = [optimizer.step(closure) for _ in range(5)]
    assert len(set(losses)) > 5
    assert bits(model) == before
    assert streams() == random_before
    assert all(parameter.grad is None for parameter in model.parameters())
    assert not any(result.requires_grad for result in results)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("steps_before", [0, 3])
def test_an_exception_in_any_pass_changes_nothing(build, error, steps_before):
    model, closure = network(torch.float32, nn.BatchNorm1d(40), nn.Dropout())
    optimizer = build(model.parameters())
    train(optimizer, closure, steps_before)
    before = bits(model), copy.deepcopy(optimizer.state_dict()), streams()
    for failing in range(1, 3 if isinstance(optimizer, MeZO) else 10):
        calls = iter(range(1, 100))

        def fails(calls=calls, failing=failing):
            loss = closure()
            if next(calls) == failing:
                raise error
            return loss

        with pytest.raises(error):
            optimizer.step(fails)
        assert (bits(model), optimizer.state_dict(), streams()) == before
    assert not nn.modules.module._global_forward_pre_hooks


def test_ctrl_c_during_the_update_waits_for_its_end(build, monkeypatch):
    twin, twin_closure = network()
    twin_optimizer = build(twin.parameters())
    twin_optimizer.step(twin_closure)
    write = engine.write_updates

    def interrupted(weights, updates):
        write(weights[:1], updates)
        signal.raise_signal(signal.SIGINT)
        write(weights[1:], updates)

    monkeypatch.setattr(engine, "write_updates", interrupted)
    model, closure = network()
    optimizer = build(model.parameters())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(closure)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (bits(model), optimizer.state_dict()) == (bits(twin), twin_optimizer.state_dict())


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("steps_before", [0, 2])
def test_a_non_finite_loss_skips_the_step(build, bad, steps_before):
    model, closure = network(torch.float32, nn.BatchNorm1d(40))
    optimizer = build(model.parameters())
    train(optimizer, closure, steps_before)
    before, calls = bits(model), iter(range(1000))
    with pytest.warns(RuntimeWarning, match="skipped"):
        loss = optimizer.step(lambda: closure() + (bad if next(calls) == 1 else 0))
    assert not loss.isfinite()
    assert bits(model) == before
    assert optimizer.last_update is None
    assert optimizer.step(closure).isfinite()
    assert bits(model) != before


def test_a_long_run_of_non_finite_losses_is_an_error(build):
    model, closure = network()
    optimizer = build(model.parameters())
    with pytest.warns(RuntimeWarning), pytest.raises(RuntimeError, match="likely cause"):
        train(optimizer, lambda: closure() * math.nan, 50)


def test_passes_share_their_randomness_and_steps_do_not(build):
    model, closure = network()
    optimizer = build(model.parameters())

    def draw():
        mask = nn.functional.dropout(torch.ones(64))
        return tuple(mask.tolist()), random.random(), np.random.rand()

    def seed():
        for seeder in (torch.manual_seed, random.seed, np.random.seed):
            seeder(1)

    seed()
    expected = [{draw()} for _ in range(3)]
    seed()
    for masks in expected:
        seen = set()
        optimizer.step(lambda seen=seen: (seen.add(draw()), closure())[1])
        assert seen == masks


def test_buffers_move_once_a_step(build):
    model, closure = network(torch.float32, nn.BatchNorm1d(40))
    twin, twin_closure = network(torch.float32, nn.BatchNorm1d(40))
    train(build(model.parameters(), lr=0), closure, 3)
    for _ in range(3):
        twin_closure()
    assert model[1].num_batches_tracked == 3
    torch.testing.assert_close(model[1].running_var, twin[1].running_var, rtol=2e-3, atol=0)


def direction(build, parameters, steps_before=0, **settings):
    """The signs of the first direction of a step, read inside the closure."""
    optimizer = build(parameters, lr=0, alpha=0.25, **settings)
    seen = []

    def closure():
        values = torch.cat([parameter.flatten() for parameter in parameters])
        if optimizer.phase == "step" and values.any():
            seen.append(values.sign().tolist())
        return (values.double() + 1).square().sum()

    for _ in range(steps_before + 1):
        seen.clear()
        optimizer.step(closure)
    return seen[0]


def test_a_direction_depends_on_seed_step_and_position_alone(build):
    def zeros(*shape, **options):
        return nn.Parameter(torch.zeros(*shape, **options))

    expected = direction(build, [zeros(6, 10, 2, 3)])
    channels_last = torch.zeros(6, 10, 2, 3).to(memory_format=torch.channels_last)
    for parameters in (
        *([zeros(6, 10, 2, 3, dtype=dtype)] for dtype in [*DTYPES, torch.float64]),
        [nn.Parameter(channels_last)],
        [nn.Parameter(torch.zeros(60, 6).T)],
        [zeros(7), zeros(353)],
    ):
        assert direction(build, parameters) == expected
    assert direction(build, [zeros(360)], seed=1) != expected
    assert direction(build, [zeros(360)], steps_before=1) != expected


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 1, 13])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (MeZO, {"lr": 1e-3}),
        (ZOPrecondOptimizer, {"preconditioner": "tensor"}),
        (ZOPrecondOptimizer, {"preconditioner": "element", "num_samples": 8}),
    ],
)
def test_state_dict_resumes_bit_for_bit(kind, settings, dtype, stop):
    model, closure = network(dtype)
    optimizer = kind(model.parameters(), seed=5, **settings)
    train(optimizer, closure, stop)
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    expected = train(optimizer, closure, 8)

    resumed, closure = network(dtype)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.load_state_dict(weights)
    second = kind(resumed.parameters(), lr=1.0)
    second.load_state_dict(state)
    assert train(second, closure, 8) == expected
    assert (bits(resumed), second.state_dict()) == (bits(model), optimizer.state_dict())


@pytest.fixture(params=["precond", "mezo", "rows"])
def any_probing(request):
    """An optimizer, and a network whose closure suits it."""
    if request.param == "mezo":
        return functools.partial(MeZO, lr=1e-3), network
    problem = row_network if request.param == "rows" else network
    return functools.partial(ZOPrecondOptimizer, preconditioner="tensor"), problem


def test_groups_and_frozen_parameters(any_probing):
    build, network = any_probing
    model, closure = network()
    model[0].bias.requires_grad_(False)
    before = [parameter.clone() for parameter in model.parameters()]
    groups = [{"params": model[0].parameters()}, {"params": [model[2].weight], "lr": 0}]
    optimizer = build(groups)

    def moved():
        train(optimizer, closure, 2)
        return [not torch.equal(*pair) for pair in zip(before, model.parameters(), strict=True)]

    assert moved() == [True, False, False, False]
    optimizer.add_param_group({"params": [model[2].bias]})
    assert moved() == [True, False, False, True]
    model[0].bias.requires_grad_(True)
    assert moved() == [True, True, False, True]


def test_scheduler_and_weight_decay_act_as_in_sgd(any_probing):
    build, network = any_probing

    def after_one_step(factor, decay):
        model, closure = network(torch.float64)
        optimizer = build(model.parameters(), lr=0.01, weight_decay=decay)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: factor)
        optimizer.step(closure)
        scheduler.step()
        return flat(model.parameters())

    start, plain = after_one_step(0, 0), after_one_step(1, 0)
    assert not torch.equal(start, plain)
    torch.testing.assert_close(after_one_step(0.5, 0) - start, (plain - start) / 2)
    torch.testing.assert_close(after_one_step(1, 2.0), plain - 0.01 * 2.0 * start)


@pytest.mark.parametrize(
    "convert",
    [
        float,
        lambda loss: np.float32(loss.item()),
        lambda loss: loss.numpy(),
        lambda loss: loss.reshape(1),
        lambda loss: (loss * 1e5).long(),
        lambda loss: loss - 5,
    ],
)
def test_any_real_scalar_will_do(convert):
    model, closure = network()
    before = closure().item()
    train(ZOPrecondOptimizer(model.parameters()), lambda: convert(closure()), 25)
    assert closure().item() < 0.8 * before


def test_buffers_made_under_inference_mode_move_once_a_step(build):
    with torch.inference_mode():
        model, closure = network(torch.float32, nn.BatchNorm1d(40))
        build(model.parameters()).step(closure)
    assert model[1].num_batches_tracked == 1
