"""The device's noise must have the bits that plain torch gives on the CPU."""

import importlib
from collections.abc import Callable

import torch

from zo_precond import noise
from zo_precond.device_check.report import CheckFailed
from zo_precond.noise import Distribution, Noise, derive_key, reference

# The weights' type, the distribution and the number of directions. Each is compiled by itself.
_CASES: list[tuple[torch.dtype, Distribution, int]] = [
    (torch.float32, "sign", 1),
    (torch.float32, "gaussian", 1),
    (torch.bfloat16, "sign", 8),
    (torch.float16, "gaussian", 3),
]
# The counter's high half starts to count in the first row, inside a word of signs.
_OFFSET = 2**37 - 45


def check_kernel(device: torch.device) -> str:
    if device.type not in noise._KERNELS:
        return f"there is none for {device.type}, so plain torch serves"
    # `noise.combine` would hide a broken kernel behind plain torch.
    module, library = noise._KERNELS[device.type]
    kernel = importlib.import_module(f"{noise.__name__}.{module}").combine
    return f"{library}: {_compare(kernel, device)}"


def check_plain_torch(device: torch.device) -> str:
    return _compare(reference.combine, device)


def _compare(combine: Callable[..., None], device: torch.device) -> str:
    weights = torch.randn(7, 2501, generator=torch.Generator().manual_seed(0))
    chosen, count = torch.tensor([6, 0, 6]), 0
    for dtype, distribution, directions in _CASES:
        keys = tuple(derive_key(k) for k in range(directions))
        sizes = tuple(0.1 * (-1.1) ** k for k in range(directions))
        added = Noise(keys, sizes, distribution, keep=0.999, rounding_key=derive_key(directions))
        source = weights.to(dtype)
        expected, updated = torch.empty_like(source), source.to(device, copy=True)
        reference.combine(source, expected, added, _OFFSET)
        combine(updated, updated, added, _OFFSET)
        looked_up = updated.new_zeros(len(chosen), source.shape[1])
        combine(source.to(device), looked_up, added, _OFFSET, chosen.to(device))
        for use, actual, right in (
            ("in place", updated, expected),
            ("for chosen rows", looked_up, expected[chosen]),
        ):
            if wrong := int((actual.cpu() != right).sum()):
                gap = (actual.cpu().float() - right.float()).abs().max()
                raise CheckFailed(
                    f"{wrong:,} of {right.numel():,} values differ from the CPU's, by up to "
                    f"{gap:.2g} ({distribution} noise in {dtype}, {use})"
                )
            count += right.numel()
    return f"{count:,} values equal plain torch's on the CPU"
