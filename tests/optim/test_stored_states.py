"""Optimizer states of every released format load, and go on as they would have."""

import json
from pathlib import Path

import pytest
import torch
from small_problems import flat, narrow_network, narrow_rows, train
from torch import nn

from zo_precond import MeZO, ZOPrecondOptimizer
from zo_precond.finetune.outputs import plain_state

FIXTURES = Path(__file__).parent.parent / "fixtures"
STORED = json.loads((FIXTURES / "states_1.json").read_text())
OF_ROWS = {
    f"{name}, format {version}": record
    for version in (2, 3, 4)
    for name, record in json.loads((FIXTURES / f"states_{version}.json").read_text()).items()
}


def state_dict_of(name):
    stored = STORED[name]["state_dict"]
    return stored | {"state": {0: stored["state"]["0"]}}


@pytest.mark.parametrize("name", STORED)
def test_a_state_of_format_1_takes_the_step_that_its_release_took(name):
    record, (model, closure) = STORED[name], narrow_network()
    weights = torch.tensor(record["weights"], dtype=torch.float64)
    nn.utils.vector_to_parameters(weights, model.parameters())
    optimizer = (MeZO if name == "mezo" else ZOPrecondOptimizer)(model.parameters(), lr=1.0)
    optimizer.load_state_dict(state_dict_of(name))
    if name != "mezo":
        assert optimizer.curvature() == pytest.approx(record["curvature"])
    before = optimizer.step(closure)
    assert flat(model.parameters()).tolist() == pytest.approx(record["next"], abs=1e-8)
    assert train(optimizer, closure, 30)[-1] < before


@pytest.mark.parametrize("name", OF_ROWS)
def test_a_state_that_probed_rows_goes_on_learning(name):
    record, (model, closure) = OF_ROWS[name], narrow_rows()
    weights = torch.tensor(record["weights"], dtype=torch.float64)
    nn.utils.vector_to_parameters(weights, model.parameters())
    tensors = {
        key: torch.tensor(values, dtype=getattr(torch, dtype.removeprefix("torch.")))
        for key, (dtype, values) in record["tensors"].items()
    }
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=1.0)
    optimizer.load_state_dict(plain_state.restore(record["state_dict"], tensors))
    assert optimizer.probes_rows
    assert optimizer.forward_passes == record["forward_passes"]
    assert optimizer.param_groups[0]["lr"] == 0.12
    losses = train(optimizer, closure, 30)
    assert losses[-1] < losses[0]


def test_the_state_of_another_model_is_refused_and_nothing_changes():
    x, y = nn.Parameter(torch.ones(4)), nn.Parameter(torch.ones(2, 2))
    saved, optimizer = ZOPrecondOptimizer([x], seed=3), ZOPrecondOptimizer([y])
    saved.step(lambda: x.square().sum())
    before = optimizer.state_dict()
    with pytest.raises(ValueError, match=r"parameter 0 had the shape \(4,\).*\(2, 2\)"):
        optimizer.load_state_dict(saved.state_dict())
    assert optimizer.state_dict() == before
    wider = nn.Sequential(nn.Linear(2, 5), nn.Linear(5, 1))
    with pytest.raises(ValueError, match="another number of weights"):
        ZOPrecondOptimizer(wider.parameters()).load_state_dict(state_dict_of("element"))
