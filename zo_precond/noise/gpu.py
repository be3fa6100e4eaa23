"""The noise stream as one fused Triton kernel, for CUDA devices.

Each program owns a block of one row, laid out in runs of the 32 weights that share a word of signs,
so that a thread hashes a word once for all the weights that it holds. It sums the directions in
registers, and reads and writes the weights once. Half-precision results are rounded with integer
instructions, and fused multiply-add is off, so that the bits are those of every other back end.
"""

import numpy as np
import torch
import triton
import triton.language as tl

from . import stream
from .stream import Noise, accumulator_dtype, gaussian_table

BLOCK = 2048
COMPILE_OPTIONS = {"enable_fp_fusion": False, "num_warps": 4}

_RUN = tl.constexpr(32)
_MIX_FIRST = tl.constexpr(stream.MIX_FIRST)
_MIX_SECOND = tl.constexpr(stream.MIX_SECOND)
_HIGH_MULTIPLIER = tl.constexpr(stream.HIGH_MULTIPLIER)
_SMALLEST_NORMAL_FLOAT16 = tl.constexpr(2.0**-14)


@triton.jit
def _mix(word: tl.tensor) -> tl.tensor:
    word = (word ^ (word >> 16)) * _MIX_FIRST
    word = (word ^ (word >> 13)) * _MIX_SECOND
    return word ^ (word >> 16)


@triton.jit
def _words(key: tl.tensor, counters: tl.tensor, steps: tl.tensor) -> tl.tensor:
    """The words of `counters + steps`, where the sum carries nothing into the high half."""
    inner = _mix((counters.to(tl.uint32) + steps) ^ key.to(tl.uint32))
    high = (counters >> 32).to(tl.uint32) * _HIGH_MULTIPLIER
    return _mix(inner + ((key >> 32).to(tl.uint32) + high))


@triton.jit
def _halves(key: tl.tensor, runs: tl.tensor) -> tl.tensor:
    """Sixteen bits for each weight of each run."""
    words = _words(key, runs * (_RUN // 2), tl.arange(0, _RUN // 2).to(tl.uint32)[None, :])
    return tl.reshape(tl.join(words & 0xFFFF, words >> 16), (runs.shape[0], _RUN))


@triton.jit
def _number(bits: tl.tensor, wide: tl.constexpr) -> tl.tensor:
    if wide:
        number = bits.to(tl.int64).to(tl.float64, bitcast=True)
    else:
        number = bits.to(tl.int32).to(tl.float32, bitcast=True)
    return number


@triton.jit
def _term(
    key: tl.tensor, coefficient: tl.tensor, runs: tl.tensor, quantiles: tl.tensor
) -> tl.tensor:
    """One direction, times its coefficient."""
    if quantiles is None:
        bits = (1 << tl.arange(0, _RUN)).to(tl.uint32)[None, :]
        term = tl.where((_words(key, runs, 0) & bits) != 0, -coefficient, coefficient)
    else:
        term = tl.load(quantiles + _halves(key, runs)).to(coefficient.dtype) * coefficient
    return term


@triton.jit
def _widen(values: tl.tensor) -> tl.tensor:
    """A bfloat16 is the upper half of its float32, subnormal numbers included."""
    if values.dtype == tl.bfloat16:
        bits = values.to(tl.uint16, bitcast=True).to(tl.uint32) << 16
        values = bits.to(tl.float32, bitcast=True)
    return values


@triton.jit
def _round(values: tl.tensor, random: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """See `reference._round`."""
    bits = values.to(tl.uint32, bitcast=True)
    if dtype == tl.bfloat16:
        rounded = (bits + random) >> 16
    else:
        magnitude = tl.abs(values)
        subnormal = magnitude < _SMALLEST_NORMAL_FLOAT16
        lifted = tl.where(subnormal, magnitude + _SMALLEST_NORMAL_FLOAT16, magnitude)
        cut = ((lifted.to(tl.uint32, bitcast=True) + (random >> 3)) >> 13) - (112 << 10)
        rounded = tl.minimum(tl.where(subnormal, cut - 0x400, cut), 0x7C00)
        rounded |= (bits >> 16) & 0x8000
    return tl.where(values != values, 0x7FFF, rounded).to(tl.uint16).to(dtype, bitcast=True)


@triton.jit(
    do_not_specialize=["key", "coefficient", "keep", "rounding_key", "extra", "blocks_per_row"]
)
def combine_kernel(
    source: tl.tensor,
    out: tl.tensor,
    rows: tl.tensor,
    quantiles: tl.tensor,
    key: tl.int64,
    coefficient: tl.int64,
    keep: tl.int64,
    rounding_key: tl.int64,
    extra_terms: tl.tensor,
    extra: tl.int32,
    offset: tl.int64,
    blocks_per_row: tl.int32,
    pitch: tl.tensor,
    width: tl.tensor,
    wide: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """`rows` is None for all rows in order, and `quantiles` is None for ±1 noise.

    The first direction comes as arguments, and `extra_terms` holds the keys and coefficients of any
    others. Floats come as their bits, because Triton would round an argument to float32.
    """
    row = (tl.program_id(0) // blocks_per_row).to(tl.int64)
    chosen = row if rows is None else tl.load(rows + row)
    start = chosen * pitch + offset
    # Blocks are aligned to the stream, so a row's first one may begin before the row does.
    first_run = start // _RUN + (tl.program_id(0) % blocks_per_row).to(tl.int64) * (block // _RUN)
    left = first_run * _RUN - start
    lines = tl.arange(0, block // _RUN)[:, None]
    runs = first_run + lines
    places = lines * _RUN + tl.arange(0, _RUN)[None, :]
    inside = (places >= tl.maximum(-left, 0).to(tl.int32)) & (
        places < tl.minimum(width - left, block).to(tl.int32)
    )
    weights = _widen(tl.load(source + (chosen * pitch + left) + places, mask=inside))
    total = tl.full(places.shape, 0, tl.float64 if wide else tl.float32)
    total += _term(key.to(tl.int64), _number(coefficient, wide), runs, quantiles)
    if extra_terms is not None:
        # This changes no result. It gives the sum the weights' layout, several neighbours to a
        # thread; left alone, Triton would give a loop's sum one, and hash for every weight.
        total = tl.where(weights != weights, weights.to(total.dtype), total)
        # Since NumPy 2.4, the interpreter of Triton 3.6 cannot take range() of an argument.
        number = 0
        while number < extra:
            pair = extra_terms + 2 * number
            total += _term(tl.load(pair), _number(tl.load(pair + 1), wide), runs, quantiles)
            number += 1
    total += weights.to(total.dtype) * _number(keep, wide)
    dtype: tl.constexpr = out.dtype.element_ty
    if dtype == tl.bfloat16 or dtype == tl.float16:
        result = _round(total.to(tl.float32), _halves(rounding_key.to(tl.int64), runs), dtype)
    else:
        result = total.to(dtype)
    tl.store(out + (row * width + left) + places, result, mask=inside)


def combine(
    source: torch.Tensor,
    out: torch.Tensor,
    noise: Noise,
    offset: int,
    rows: torch.Tensor | None = None,
) -> None:
    """See `reference.combine`. The work is queued on the current stream, and nothing waits."""
    count, width = out.shape
    pitch = source.stride(0)
    if rows is None and (pitch == width or count == 1):
        # One long row leaves no block part empty but the first and the last.
        count, width, pitch = 1, count * width, 0
    lead = _RUN.value - 1 if pitch % _RUN.value else offset % _RUN.value
    blocks_per_row = -(-(lead + width) // BLOCK)
    wide = accumulator_dtype(source, out) == torch.float64
    (rounding_key, keep), first, *extra = _terms(noise, wide)
    with torch.cuda.device_of(out):
        combine_kernel[(count * blocks_per_row,)](
            source,
            out,
            rows,
            None if noise.distribution == "sign" else gaussian_table(out.device),
            *first,
            keep,
            rounding_key,
            _upload(extra, out.device) if extra else None,
            len(extra),
            offset,
            blocks_per_row,
            pitch,
            width,
            wide,
            BLOCK,
            **COMPILE_OPTIONS,
        )


def _terms(noise: Noise, wide: bool) -> list[tuple[int, int]]:
    """Signed pairs of a key and a number's bits: (rounding key, keep), then each direction's."""
    # No direction at all adds what one of size zero does.
    keys = np.array((noise.rounding_key, *(noise.keys or [0])), np.uint64).view(np.int64)
    numbers = np.array((noise.keep, *(noise.coefficients or [0])), "f8" if wide else "f4")
    return list(zip(keys.tolist(), numbers.view(f"i{numbers.itemsize}").tolist(), strict=True))


def _upload(terms: list[tuple[int, int]], device: torch.device) -> torch.Tensor:
    """As an array rather than as arguments, so that one compiled kernel serves any number."""
    array = torch.tensor(terms, dtype=torch.int64, device="cpu")
    # A copy from pinned memory joins the stream's queue, and torch holds the memory until it ends.
    return array if device.type == "cpu" else array.pin_memory().to(device, non_blocking=True)
