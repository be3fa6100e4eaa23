"""The noise stream as a fused, vectorised, threaded Numba kernel.

Memory is read and written once, however many directions are added. Tensors are passed by address,
so that one compiled kernel serves every pair of dtypes. No fast-math: the bits must be the same on
every processor.
"""

import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import intrinsic

from .stream import HIGH_MULTIPLIER, MIX_FIRST, MIX_SECOND, Noise, accumulator_dtype, gaussian_table

_FLOAT32, _BFLOAT16, _FLOAT16, _FLOAT64 = range(4)
_CODES = {
    torch.float32: _FLOAT32,
    torch.bfloat16: _BFLOAT16,
    torch.float16: _FLOAT16,
    torch.float64: _FLOAT64,
}
# So many weights go through each simple loop in turn, which Numba vectorises, and stay in cache.
_TILE = 4096
_GAUSSIANS = gaussian_table(torch.device("cpu")).numpy()
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").view(np.int8)
_SIGNS_OF_BYTE = (1 - 2 * _BITS).view(np.uint64)
_ALL_ROWS = np.empty(0, np.int64)
_SMALLEST_THREADED = 1 << 16
# Numba's fallback thread pool aborts the process when two threads enter it at once.
_pool_lock = threading.Lock()


def _compiled(**options: bool) -> Callable[[Any], Any]:
    def compile_function(function: Any) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
            return numba.njit(nogil=True, error_model="numpy", **options)(function)

    return compile_function


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), build


@numba.njit
def _mix(word: Any) -> Any:
    word = np.uint32((word ^ (word >> 16)) * MIX_FIRST)
    word = np.uint32((word ^ (word >> 13)) * MIX_SECOND)
    return np.uint32(word ^ (word >> 16))


@numba.njit
def _hash(words: Any, count: int, key: Any, first: int) -> None:
    """The words of `count` counters from `first` on, which lie in one tile."""
    high = np.uint32((np.int64(key) >> 32) + (first >> 32) * HIGH_MULTIPLIER)
    for i in range(count):
        words[i] = _mix(np.uint32(_mix(np.uint32(first + i) ^ np.uint32(key)) + high))


@numba.njit
def _halves(words: Any, key: Any, position: int, length: int) -> Any:
    _hash(words, length // 2 + 1, key, position >> 1)
    return words.view(np.uint16)[position & 1 :]


@numba.njit
def _signs(words: Any, spread: Any, key: Any, position: int, length: int) -> Any:
    """±1 for each weight, eight at a time from a table."""
    count = ((position & 31) + length + 31) // 32
    _hash(words, count, key, position >> 5)
    octets = words.view(np.uint8)
    for i in range(4 * count):
        spread[i] = _SIGNS_OF_BYTE[octets[i]]
    return spread.view(np.int8)[position & 31 :]


@numba.njit
def _add_source(total: Any, address: int, code: int, keep: Any) -> None:
    pointer, length = _pointer(address), len(total)
    singles = numba.carray(pointer, length, np.float32)
    doubles = numba.carray(pointer, length, np.float64)
    halves = numba.carray(pointer, length, np.uint16)
    if code == _FLOAT32:
        for i in range(length):
            total[i] += singles[i] * keep
    elif code == _BFLOAT16:
        for i in range(length):
            total[i] += np.uint32(halves[i] << 16).view(np.float32) * keep
    elif code == _FLOAT16:
        for i in range(length):
            total[i] += _from_float16(halves[i]) * keep
    else:
        for i in range(length):
            total[i] += doubles[i] * keep


@numba.njit
def _store(total: Any, address: int, code: int, random: Any) -> None:
    pointer, length = _pointer(address), len(total)
    singles = numba.carray(pointer, length, np.float32)
    doubles = numba.carray(pointer, length, np.float64)
    halves = numba.carray(pointer, length, np.uint16)
    if code == _FLOAT32:
        for i in range(length):
            singles[i] = total[i]
    elif code == _BFLOAT16:
        for i in range(length):
            rounded = np.uint32(np.float32(total[i]).view(np.uint32) + random[i]) >> 16
            halves[i] = 0x7FFF if np.isnan(total[i]) else rounded
    elif code == _FLOAT16:
        for i in range(length):
            halves[i] = _to_float16(np.float32(total[i]), random[i])
    else:
        for i in range(length):
            doubles[i] = total[i]


@numba.njit
def _from_float16(bits: Any) -> Any:
    size = bits & 0x7FFF
    normal = np.uint32((size << 13) + (112 << 23 if size < 0x7C00 else 224 << 23)).view(np.float32)
    magnitude = np.float32(np.int32(size)) * np.float32(2.0**-24) if size < 0x400 else normal
    return -magnitude if bits & 0x8000 else magnitude


@numba.njit
def _to_float16(value: Any, random: Any) -> Any:
    """As `reference._round`."""
    subnormal = abs(value) < np.float32(2.0**-14)
    lifted = np.float32(abs(value) + np.float32(2.0**-14) if subnormal else abs(value))
    cut = np.uint32(np.float32(lifted).view(np.uint32) + (random >> 3)) >> 13
    rounded = min(np.uint32(cut - (113 << 10 if subnormal else 112 << 10)), np.uint32(0x7C00))
    sign = (np.float32(value).view(np.uint32) >> 16) & 0x8000
    return np.uint16(0x7FFF) if np.isnan(value) else np.uint16(rounded | sign)


@_compiled()
def _combine_share(
    layout: Any, rows: Any, keys: Any, numbers: Any, share: int, shares: int
) -> None:
    """One thread's share. `keys` ends with the rounding key, and `numbers` with `keep`."""
    source, source_code, source_bytes, out, out_code, out_bytes = layout[:6]
    count, width, pitch, offset, gaussian = layout[6:]
    totals, words = np.empty(_TILE, numbers.dtype), np.empty(_TILE // 2 + 1, np.uint32)
    spread = np.empty(_TILE // 8, np.uint64)
    # Rows with no gap between them are one long row.
    if width == pitch and not len(rows):
        count, width = 1, count * width
    done, end = count * width * share // shares, count * width * (share + 1) // shares
    while done < end:
        row, column = divmod(done, width)
        start = (rows[row] if len(rows) else row) * pitch + column
        position = offset + start
        length = min(width - column, end - done, _TILE - position % _TILE)
        total = totals[:length]
        total[:] = 0
        for k in range(len(keys) - 1):
            coefficient = numbers[k]
            if gaussian:
                halves = _halves(words, keys[k], position, length)
                for i in range(length):
                    total[i] += _GAUSSIANS[halves[i]] * coefficient
            else:
                signs = _signs(words, spread, keys[k], position, length)
                for i in range(length):
                    total[i] += np.float32(signs[i]) * coefficient
        _add_source(total, source + start * source_bytes, source_code, numbers[-1])
        random = _halves(words, keys[-1], position, length * (out_bytes == 2))
        _store(total, out + done * out_bytes, out_code, random)
        done += length


@_compiled(parallel=True)
def _combine_threaded(layout: Any, rows: Any, keys: Any, numbers: Any, shares: int) -> None:
    for share in numba.prange(shares):
        _combine_share(layout, rows, keys, numbers, numba.int64(share), shares)


def combine(
    source: torch.Tensor,
    out: torch.Tensor,
    noise: Noise,
    offset: int,
    rows: torch.Tensor | None = None,
) -> None:
    """See `reference.combine`."""
    layout = (
        *(source.data_ptr(), _CODES[source.dtype], source.itemsize),
        *(out.data_ptr(), _CODES[out.dtype], out.itemsize),
        *(*out.shape, source.stride(0), offset, int(noise.distribution == "gaussian")),
    )
    chosen = _ALL_ROWS if rows is None else rows.numpy()
    wide = accumulator_dtype(source, out) == torch.float64
    keys = np.array((*noise.keys, noise.rounding_key), np.uint64)
    numbers = np.array((*noise.coefficients, noise.keep), np.float64 if wide else np.float32)
    threads = torch.get_num_threads()
    if threads == 1 or out.numel() < _SMALLEST_THREADED:
        _combine_share(layout, chosen, keys, numbers, 0, 1)
        return
    with _pool_lock:
        # Numba's calls for its thread count are slow, so they are made only when they matter.
        shares = min(threads, numba.config.NUMBA_NUM_THREADS)
        fewer = shares < numba.config.NUMBA_NUM_THREADS
        if fewer:
            users_threads = numba.get_num_threads()
            numba.set_num_threads(shares)
        try:
            _combine_threaded(layout, chosen, keys, numbers, shares)
        finally:
            if fewer:
                numba.set_num_threads(users_threads)
            # The two libraries can share one OpenMP runtime, whose size Numba sets as it starts.
            if torch.get_num_threads() != threads:
                torch.set_num_threads(threads)
