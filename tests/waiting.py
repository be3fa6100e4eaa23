"""Where a function would wait for a device, counted on the CPU."""

import sys
from collections import Counter
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

TO_HOST = {"item", "tolist", "cpu", "numpy", "__bool__", "__int__", "__float__", "__index__"}
TO_HOST |= {"__contains__", "equal", "allclose"}
SIZED_BY_VALUES = {"nonzero", "masked_select", "unique", "argwhere"}


class Waits(TorchFunctionMode):
    """Counts them by the caller's file. All is on the device, but what comes from the host."""

    def __init__(self):
        super().__init__()
        self.by_file = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, result = func.__name__, func(*args, **(kwargs or {}))
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        on_device = any(not hasattr(tensor, "on_host") for tensor in given)
        masks = name == "__getitem__" and any(t.dtype == torch.bool for t in given[1:])
        if on_device and (masks or name in TO_HOST | SIZED_BY_VALUES):
            self.by_file[Path(sys._getframe(1).f_code.co_filename).name] += 1
        if name == "cpu" or (given and not on_device):
            result = result.clone() if name == "cpu" else result
            for tensor in tree_leaves(result):
                if isinstance(tensor, torch.Tensor):
                    tensor.on_host = True
        return result


def waits_in(function):
    with Waits() as waits:
        function()
    return dict(waits.by_file)
