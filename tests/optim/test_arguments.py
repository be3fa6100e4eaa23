import copy
import doctest
import subprocess
import sys

import pytest
import torch
from small_problems import bits, network, train
from torch import nn

from zo_precond import MeZO, ZOPrecondOptimizer
from zo_precond.optim import precond


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("lr", value) for value in (-1, float("nan"), "0.1")),
        *(("alpha", value) for value in (0, "big", float("inf"))),
        *(("num_samples", value) for value in (-1, 2.5, True)),
        ("preconditioner", "diagonal"),
        ("seed", -1),
        ("directions", 0),
        ("repeats", 0),
        ("weight_decay", -0.1),
        ("split", "rows"),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        ZOPrecondOptimizer([nn.Parameter(torch.ones(3))], **{name: value})


def test_probing_weights_needs_a_query():
    x = nn.Parameter(torch.ones(3))
    with pytest.raises(ValueError, match="num_samples"):
        ZOPrecondOptimizer([x], num_samples=0, probing="weights")
    with pytest.raises(ValueError, match="num_samples=0 is for probing rows"):
        ZOPrecondOptimizer([x], num_samples=0).step(lambda: x.square().sum())
    assert x.tolist() == [1, 1, 1]


def test_a_group_cannot_have_its_own_alpha():
    with pytest.raises(ValueError, match="alpha holds for the whole optimizer"):
        MeZO([{"params": [nn.Parameter(torch.ones(3))], "alpha": 0.1}], lr=0.1)


def test_a_bad_closure_is_explained(build):
    model, closure = network()
    optimizer, before = build(model.parameters()), bits(model)
    with pytest.raises(TypeError, match=r"optimizer\.step\(lambda"):
        optimizer.step()
    for result in (None, torch.ones(2, dtype=torch.complex64), 1j):
        with pytest.raises(TypeError, match="one real number"):
            optimizer.step(lambda result=result: result)
    for with_gradients in (False, True):
        with pytest.raises(RuntimeError, match=r"remove backward\(\)"):
            optimizer.step(torch.set_grad_enabled(with_gradients)(lambda: closure().backward()))
    assert bits(model) == before
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize(
    ("tensor", "cause"),
    [
        (torch.ones(3), "nothing to train"),
        (nn.Parameter(torch.ones(3, device="meta")), "meta device"),
        (nn.Parameter(torch.ones(3, dtype=torch.complex64)), "complex64"),
        (nn.Parameter(torch.ones(1).expand(3)), "no memory of its own"),
    ],
)
def test_parameters_that_cannot_be_trained_are_refused(tensor, cause):
    with pytest.raises(ValueError, match=cause):
        MeZO([tensor], lr=0.1).step(lambda: 1.0)


def test_a_foreign_or_later_state_is_refused():
    parameters = [nn.Parameter(torch.ones(3))]
    optimizer = ZOPrecondOptimizer(parameters)
    later = copy.deepcopy(optimizer.state_dict())
    later["state"][0]["version"] += 1
    for state, cause in [
        (later, "later release"),
        (torch.optim.SGD(parameters).state_dict(), "not saved by"),
        (MeZO(parameters, 0.1).state_dict(), "not saved by ZOPrecondOptimizer"),
    ]:
        with pytest.raises(ValueError, match=cause):
            optimizer.load_state_dict(state)


def test_a_deep_copy_goes_on_as_the_original_does(build):
    x = nn.Parameter(torch.ones(5))
    optimizer = build([x])
    train(optimizer, lambda: x.square().sum(), 2)
    y, twin = copy.deepcopy((x, optimizer))
    assert train(twin, lambda: y.square().sum(), 3) == train(optimizer, lambda: x.square().sum(), 3)


def test_the_docstring_example():
    assert doctest.testmod(precond) == (0, 5)


def test_importing_the_package_loads_no_hugging_face_library():
    libraries = "{'transformers', 'datasets', 'accelerate', 'peft', 'huggingface_hub'}"
    program = f"import sys, zo_precond; sys.exit(bool({libraries} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", program], check=True)
