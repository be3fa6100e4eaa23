"""The suite runs on the CPU on every machine. `ON_GPU=1 pytest -m gpu` runs the tests of a GPU."""

import json
import os

import pytest

_PINS = {"CUDA_VISIBLE_DEVICES": "-1", "ACCELERATE_USE_CPU": "1"}

# CUDA reads its variable once, as it starts, which any import may bring about.
if not os.environ.get("ON_GPU"):
    own = {name: os.environ[name] for name in _PINS if name in os.environ}
    os.environ.setdefault("BEFORE_PINS", json.dumps(own))  # xdist's workers inherit the pins.
    os.environ.update(_PINS)


@pytest.fixture
def unpinned_environment():
    others = {name: value for name, value in os.environ.items() if name not in _PINS}
    return others | json.loads(os.environ.get("BEFORE_PINS", "{}"))


def pytest_collection_modifyitems(items):
    import torch

    for item in items:
        if item.get_closest_marker("gpu") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA device, and ON_GPU=1"))
