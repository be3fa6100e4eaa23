"""Counter-based noise: any slice of any direction on demand, fused with the add. Private."""

import importlib
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from . import reference
from .stream import STREAM_VERSION, Distribution, Noise, derive_key

__all__ = [
    "DTYPES",
    "STREAM_VERSION",
    "Distribution",
    "Noise",
    "combine",
    "derive_key",
    "warn_if_slow",
]

DTYPES = (torch.float32, torch.bfloat16, torch.float16, torch.float64)

_KERNELS = {"cpu": ("cpu", "Numba"), "cuda": ("gpu", "Triton")}
_backends: dict[str, Callable[..., None]] = {}


def warn_if_slow(device: torch.device) -> None:
    """For a caller that adds noise to every weight. It warns once for a kind of device."""
    if device.type in _KERNELS or device.type in _backends:
        return
    _backends[device.type] = reference.combine
    warnings.warn(
        f"There is no noise kernel for {device.type}, so probing weights runs in plain torch, "
        "which passes over each weight dozens of times and is slow. Probe rows instead "
        '(probing="rows"), or train only an adapter.',
        RuntimeWarning,
        stacklevel=2,
    )


def combine(
    source: Tensor, out: Tensor, noise: Noise, offset: int, rows: Tensor | None = None
) -> None:
    """`reference.combine`, by the fastest back end that works on the tensors' device."""
    if out.numel() == 0:
        return
    device = out.device.type
    if device not in _KERNELS or _backends.get(device) is reference.combine:
        reference.combine(source, out, noise, offset, rows)
        return
    module, library = _KERNELS[device]
    try:
        if device not in _backends:
            _backends[device] = importlib.import_module(f"{__name__}.{module}").combine
        _backends[device](source, out, noise, offset, rows)
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:  # A kernel fails as it is imported or compiled, before it writes.
        _backends[device] = reference.combine
        reference.combine(source, out, noise, offset, rows)
        warnings.warn(
            f"The {library} kernel is unavailable ({type(error).__name__}: {error}). "
            "Plain torch takes over: the results are the same, but steps are slower.",
            RuntimeWarning,
            stacklevel=2,
        )
