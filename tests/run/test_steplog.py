import copy
import math
import warnings

import pytest
import torch
from torch import nn

from zo_precond import MeZO, ZOPrecondOptimizer
from zo_precond.optim.steplog import StepLog, StepLogError, replay
from zo_precond.optim.steplog.frames import VERSION, signature
from zo_precond.optim.steplog.records import read_log

INPUTS = torch.randn(8, 6, generator=torch.Generator().manual_seed(0))


def base(dtype=torch.float32, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 1)).to(dtype)


def loss_of(model):
    return (model(INPUTS.to(model[0].weight.dtype))[:, 0].float() - INPUTS[:, 0]).square().mean()


def same(first, second):
    return all(a.equal(b) for a, b in zip(first.parameters(), second.parameters(), strict=True))


def take_steps(model, optimizer, log, count):
    for _ in range(count):
        optimizer.step(lambda: loss_of(model))
        log.record()


@pytest.fixture
def logged(tmp_path):
    """A log of five steps, and the model after them."""
    model = base()
    optimizer = MeZO(model.parameters(), lr=1e-2)
    with StepLog(tmp_path / "log", model, optimizer) as log:
        take_steps(model, optimizer, log, 5)
    return tmp_path / "log", model


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("preconditioner", ["tensor", "element"])
def test_every_step_is_rebuilt_bit_for_bit(tmp_path, dtype, preconditioner):
    model = base(dtype)
    model[0].bias.requires_grad_(False)
    groups = [{"params": model[2].parameters(), "weight_decay": 0.1}]
    groups += [{"params": model[0].parameters(), "lr": 0.01}]
    optimizer = ZOPrecondOptimizer(groups, preconditioner=preconditioner, num_samples=4, seed=7)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.9)
    history, updates = [copy.deepcopy(model)], []
    with StepLog(tmp_path / "log", model, optimizer) as log:
        for step in range(8):
            if step == 3:
                with pytest.warns(RuntimeWarning, match="skipped"):
                    optimizer.step(lambda: loss_of(model) * math.nan)
                log.record()
            else:
                take_steps(model, optimizer, log, 1)
            scheduler.step()
            history.append(copy.deepcopy(model))
            updates.append(optimizer.last_update)

    assert read_log(tmp_path / "log").steps == updates
    assert not same(history[0], history[-1])
    for step, expected in enumerate(history):
        rebuilt = base(dtype)
        assert replay(rebuilt, tmp_path / "log", step) == step
        assert same(rebuilt, expected)


def test_a_step_takes_under_a_hundred_bytes(tmp_path):
    model = base()
    optimizer = ZOPrecondOptimizer(model.parameters(), preconditioner="tensor")
    with StepLog(tmp_path / "log", model, optimizer) as log:
        take_steps(model, optimizer, log, 300)
    assert (tmp_path / "log").stat().st_size < 300 * 100
    rebuilt = base()
    assert replay(rebuilt, tmp_path / "log") == 300
    assert same(rebuilt, model)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: base(seed=1), "weights hash to"),
        (lambda: base(torch.bfloat16), "is bfloat16"),
        (lambda: nn.Linear(6, 5), "no parameter 0.weight"),
    ],
)
def test_a_wrong_base_is_refused_and_left_alone(logged, wrong, message):
    model = wrong()
    before = copy.deepcopy(model)
    with pytest.raises(StepLogError, match=message):
        replay(model, logged[0])
    assert same(model, before)


def test_a_step_that_was_left_out_is_noticed(tmp_path):
    model = base()
    optimizer = MeZO(model.parameters(), lr=1e-2)
    with StepLog(tmp_path / "log", model, optimizer) as log:
        optimizer.step(lambda: loss_of(model))
        take_steps(model, optimizer, log, 1)
        with pytest.raises(StepLogError, match="once a step"):
            log.record()
    with pytest.raises(StepLogError, match="left out"):
        replay(base(), tmp_path / "log")


def test_a_log_cut_anywhere_gives_the_steps_before_the_cut(logged, tmp_path):
    data, whole = logged[0].read_bytes(), read_log(logged[0])
    for size in range(whole.ends[0], len(data)):
        (tmp_path / "cut").write_bytes(data[:size])
        contents = read_log(tmp_path / "cut")
        assert contents.steps == whole.steps[: sum(end <= size for end in whole.ends) - 1]
        assert contents.remainder is None or contents.remainder.torn


def test_no_changed_byte_passes_unnoticed(logged, tmp_path):
    data = logged[0].read_bytes()
    for place in range(len(data)):
        (tmp_path / "bad").write_bytes(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
        with warnings.catch_warnings(action="error"), pytest.raises((StepLogError, UserWarning)):
            replay(base(), tmp_path / "bad")


def test_damage_within_a_log_spares_the_steps_before_it(logged):
    data = bytearray(logged[0].read_bytes())
    data[read_log(logged[0]).ends[3] + 7] ^= 1
    logged[0].write_bytes(data)
    with pytest.raises(StepLogError, match="damaged after step 3"):
        replay(base(), logged[0])
    assert replay(base(), logged[0], 3) == 3


def test_a_log_goes_on_from_an_earlier_step(tmp_path):
    model = base()
    optimizer = ZOPrecondOptimizer(model.parameters(), preconditioner="tensor")
    with StepLog(tmp_path / "log", model, optimizer) as log:
        take_steps(model, optimizer, log, 3)
        log.seal()
        saved = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
        take_steps(model, optimizer, log, 4)
    straight = (tmp_path / "log").read_bytes()

    with pytest.raises(StepLogError, match="exists"):
        StepLog(tmp_path / "log", model, optimizer)
    with pytest.raises(StepLogError, match="not those"):
        StepLog(tmp_path / "log", model, optimizer, resume_at=3)
    model.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    with StepLog(tmp_path / "log", model, optimizer, resume_at=3) as log:
        take_steps(model, optimizer, log, 4)
    assert (tmp_path / "log").read_bytes() == straight


def test_a_log_of_a_later_version_is_refused(logged):
    path, _ = logged
    path.write_bytes(signature(VERSION + 1) + path.read_bytes()[len(signature(VERSION)) :])
    with pytest.raises(StepLogError, match=f"of version {VERSION + 1}.*Upgrade"):
        read_log(path)
