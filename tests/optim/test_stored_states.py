"""Optimizer states of every released format load, and go on as they would have."""

import json
from pathlib import Path

import pytest
import torch
from small_problems import flat, narrow_network, train
from torch import nn

from zo_precond import MeZO, ZOPrecondOptimizer

STORED = json.loads((Path(__file__).parent.parent / "fixtures/states_1.json").read_text())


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
