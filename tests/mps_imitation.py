"""What MPS would refuse, found on a CPU from torch's own table of kernels."""

import re
from functools import cache
from pathlib import Path
from unittest import mock

import torch
import torchgen
import yaml
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

TABLE = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
# Torch picks this where the device is a CPU, and MPS has an attention of its own.
CHOSEN_BY_DEVICE = {"_scaled_dot_product_flash_attention_for_cpu"}


@cache
def lacking_on_mps():
    """The operations that have a CPU kernel, and neither an MPS kernel nor one for all devices."""
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    entries = {e["func"].partition("(")[0]: e for e in yaml.load(TABLE.read_text(), loader)}

    def backends(entry):
        own = set(re.findall(r"\w+", " ".join(entry.get("dispatch", ()))))
        delegate = entry.get("structured_delegate")
        # A ufunc's CPU and CUDA kernels are generated, and not listed.
        own |= {"CPU"} if "ufunc_inner_loop" in entry else set()
        return own | backends(entries[delegate]) if delegate else own

    return {
        name
        for name, entry in entries.items()
        if "CPU" in (found := backends(entry))
        and not any(backend == "MPS" or backend.startswith("Composite") for backend in found)
    } - CHOSEN_BY_DEVICE


class RefusedOnMps(TorchDispatchMode):
    """Collects in `refused` each operation that MPS lacks, and each in float64 on the device.

    The tensors given count as on the device, and so does all that is computed from them.
    """

    def __init__(self, tensors):
        super().__init__()
        self.refused, self.seen = set(), set()
        self._has_host = False
        self._on_device = {tensor.untyped_storage() for tensor in tensors}

    def with_a_host(self):
        """Within this, `cpu()` leaves the device, and there any operation will do."""

        def to_host(tensor):
            copy = tensor.clone()
            self._on_device.discard(copy.untyped_storage())
            return copy

        self._has_host = True
        return mock.patch.object(torch.Tensor, "cpu", to_host)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        name = func.name().removeprefix("aten::")
        self.seen.add(name)
        tensors = [t for t in tree_leaves((args, result)) if isinstance(t, torch.Tensor)]
        storages = {tensor.untyped_storage() for tensor in tensors}
        if name in lacking_on_mps() and (storages & self._on_device or not self._has_host):
            self.refused.add(name)
        if storages & self._on_device:
            self._on_device |= storages
            if any(tensor.dtype == torch.float64 for tensor in tensors):
                self.refused.add(f"{name} in float64")
        return result
