"""What the machine multiplies quickly, and products in a wider type where it does not."""

from collections.abc import Iterable
from functools import cache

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


def multiply_by_columns(
    rows: Tensor, chunks: Iterable[tuple[slice, Tensor]], bias: Tensor | None, out: Tensor
) -> None:
    """``out = rows @ matrix + bias``, from chunks of the matrix's columns in `rows`' dtype."""
    widened = rows.dtype != out.dtype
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
    features = torch.cpu.get_capabilities()
    if dtype == torch.bfloat16:
        names, usable = ("avx512_bf16", "amx_bf16", "bf16"), "_is_mkldnn_bf16_supported"
    else:
        names, usable = ("avx512_fp16", "amx_fp16", "fp16_arith"), "_is_mkldnn_fp16_supported"
    return (
        any(features.get(name) for name in names)
        and torch.backends.mkldnn.is_available()
        and bool(getattr(torch.ops.mkldnn, usable)())
    )
