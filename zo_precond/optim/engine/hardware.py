"""Where and in what type the machine does a piece of linear algebra quickly."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

# With fewer rows than this a product is bound by memory, and widening it gains nothing.
FEWEST_ROWS_TO_WIDEN = 8


def has_fast_products(dtype: torch.dtype, device: torch.device | str) -> bool:
    """Whether a matrix product in `dtype` has instructions of its own, rather than an emulation."""
    device = torch.device(device)
    if dtype not in (torch.bfloat16, torch.float16):
        return True
    if device.type == "cuda":
        return dtype == torch.float16 or torch.cuda.get_device_capability(device) >= (8, 0)
    return device.type != "cpu" or _cpu_multiplies(dtype)


def quickest_type(values: Tensor) -> torch.dtype:
    """For a product with `values` that may be as coarse as they are. float16 would overflow."""
    if values.dtype == torch.bfloat16 and has_fast_products(values.dtype, values.device):
        return values.dtype
    return wide_type(values)


def wide_type(values: Tensor) -> torch.dtype:
    return torch.promote_types(values.dtype, torch.float32)


def chunk_elements(device: torch.device) -> int:
    """The size of a temporary: a CPU wants it in its cache, and an accelerator few launches."""
    return 1 << (18 if device.type == "cpu" else 24)


def stacked_elements(device: torch.device) -> int:
    """The size of a stack of many layers' tensors, for one call to work on."""
    return 1 << (20 if device.type == "cpu" else 24)


def without_autocast(values: Tensor) -> AbstractContextManager[Any]:
    """Entering the context takes as long as adding a probe's noise, so only where it matters."""
    kind = values.device.type
    return torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else nullcontext()


def multiply_by_columns(
    rows: Tensor, chunks: Iterable[tuple[slice, Tensor]], bias: Tensor | None, out: Tensor
) -> None:
    """``out = rows @ matrix + bias``, from chunks of the matrix's columns in `rows`' dtype."""
    # Some releases of macOS lose a product that is written into a slice.
    widened = rows.dtype != out.dtype or out.is_mps
    for span, chunk in chunks:
        part = out[:, span]
        result = torch.empty_like(part, dtype=rows.dtype) if widened else part
        if bias is None:
            torch.mm(rows, chunk, out=result)
        else:
            torch.addmm(bias[span], rows, chunk, out=result)
        if widened:
            part.copy_(result)


@cache
def _cpu_multiplies(dtype: torch.dtype) -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        features = torch.cpu.get_capabilities()
    else:  # Older versions of torch tell less. Widening is always right, if slower.
        features = {"avx512_bf16": torch.cpu._is_avx512_bf16_supported()}
    if dtype == torch.bfloat16:
        names, usable = ("avx512_bf16", "amx_bf16", "bf16"), "_is_mkldnn_bf16_supported"
    else:
        names, usable = ("avx512_fp16", "amx_fp16", "fp16_arith"), "_is_mkldnn_fp16_supported"
    return (
        any(features.get(name) for name in names)
        and torch.backends.mkldnn.is_available()
        and bool(getattr(torch.ops.mkldnn, usable)())
    )
