"""What a step may allocate, keep and wait for."""

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from zo_precond import ZOPrecondOptimizer
from zo_precond.optim.engine.exchange import Exchange

DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)]


class LargestAllocation(TorchDispatchMode):
    def __init__(self, model):
        super().__init__()
        self.weights = {parameter.data_ptr() for parameter in model.parameters()}
        self.bytes = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            storage = result.untyped_storage()
            if storage.data_ptr() not in self.weights:
                self.bytes = max(self.bytes, storage.nbytes())
        return result


def tied_model(device="cpu", dtype=torch.float32, words=40_000):
    model = nn.Sequential(nn.Embedding(words, 64), nn.Linear(64, 64), nn.Linear(64, words))
    model[2].weight = model[0].weight
    model.to(device, dtype)
    tokens = torch.tensor([5, 7], device=device)
    return model, lambda: nn.functional.cross_entropy(model(tokens).float() / 10, tokens + 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_nothing_the_size_of_a_weight_is_allocated(build, dtype):
    model, closure = tied_model(dtype=dtype)
    with LargestAllocation(model) as largest:
        build(model.parameters()).step(closure)
    assert 0 < largest.bytes < model[0].weight.nbytes / 8


def test_state_does_not_grow_with_the_weights():
    def numbers(words):
        model, closure = tied_model(words=words)
        optimizer = ZOPrecondOptimizer(model.parameters())
        optimizer.step(closure)
        (state,) = optimizer.state_dict()["state"].values()
        del state["parts"]["weights"]["written"]
        return len(tree_leaves(state))

    assert numbers(100) == numbers(10_000) < 100


@pytest.mark.parametrize("device", DEVICES)
def test_a_step_waits_for_its_losses_once(device, monkeypatch):
    model, closure = tied_model(device, words=5000)
    optimizer = ZOPrecondOptimizer(model.parameters())
    first = optimizer.step(closure)
    settle, waits = Exchange.settle, []
    monkeypatch.setattr(Exchange, "settle", lambda *args: waits.append(1) or settle(*args))
    for _ in range(21):
        last = optimizer.step(closure)
    assert len(waits) == 21
    assert last < first
