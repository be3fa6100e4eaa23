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

from . import cpu_instructions as instructions
from .lanes import BLOCK
from .stream import Noise, accumulator_dtype

_FLOAT32, _BFLOAT16, _FLOAT16, _FLOAT64 = range(4)
_CODES = {
    torch.float32: _FLOAT32,
    torch.bfloat16: _BFLOAT16,
    torch.float16: _FLOAT16,
    torch.float64: _FLOAT64,
}
# The signs of this many weights are hashed at once.
_TILE = 32 * instructions.WORDS_AT_ONCE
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


@numba.njit(inline="always")
def _add_source(total: Any, address: int, code: int, keep: Any) -> Any:
    if code == _FLOAT32:
        return instructions.add_float32(total, address, keep)
    if code == _BFLOAT16:
        return instructions.add_bfloat16(total, address, keep)
    if code == _FLOAT16:
        return instructions.add_float16(total, address, keep)
    return instructions.add_float64(total, address, keep)


@numba.njit(inline="always")
def _store(total: Any, address: int, code: int, key: Any, position: int) -> None:
    if code == _FLOAT32:
        instructions.store_float32(total, address)
    elif code == _BFLOAT16:
        instructions.store_bfloat16(total, address, key, position)
    elif code == _FLOAT16:
        instructions.store_float16(total, address, key, position)
    else:
        instructions.store_float64(total, address)


@_compiled()
def _combine_share(
    layout: Any, rows: Any, keys: Any, numbers: Any, share: int, shares: int
) -> None:
    """One thread's share. `keys` ends with the rounding key, and `numbers` with `keep`."""
    source, source_code, source_bytes, out, out_code, out_bytes = layout[:6]
    count, width, pitch, offset, gaussian = layout[6:]
    directions, rounding_key, keep = len(keys) - 1, keys[-1], numbers[-1]
    signs = np.zeros((directions + 1, _TILE // BLOCK), np.uint64)
    # A block that is only partly ours goes through here, so that its neighbours are not touched.
    stage = np.zeros(8 * BLOCK, np.uint8)
    staged, signs_address = np.int64(stage.ctypes.data), np.int64(signs.ctypes.data)

    done, end = count * width * share // shares, count * width * (share + 1) // shares
    row, column = divmod(done, width)
    while done < end:
        start = (rows[row] if len(rows) else row) * pitch + column
        position, left = offset + start, min(width - column, end - done)
        reading, writing = source + start * source_bytes, out + done * out_bytes
        done, row, column, hashed = done + left, row + 1, 0, -1
        while left:
            lead = position & (BLOCK - 1)
            first, length = position - lead, min(left, BLOCK - lead)
            total = instructions.zeros_like(keep)
            if gaussian:
                for k in range(directions):
                    total = instructions.add_gaussians(total, keys[k], first, numbers[k])
            else:
                if hashed != first & -_TILE:
                    hashed = first & -_TILE
                    for k in range(directions):
                        instructions.store_words(
                            signs_address + k * signs.strides[0], keys[k], hashed >> 5
                        )
                word = np.uint64(first - hashed) // np.uint64(BLOCK)
                for k in range(directions):
                    total = instructions.add_signs(total, signs[k, word], numbers[k])
            whole = length == BLOCK
            if not whole:
                instructions.copy_bytes(
                    staged + lead * source_bytes, reading, length * source_bytes
                )
            total = _add_source(total, reading if whole else staged, source_code, keep)
            _store(total, writing if whole else staged, out_code, rounding_key, first)
            if not whole:
                instructions.copy_bytes(writing, staged + lead * out_bytes, length * out_bytes)
            position, left = position + length, left - length
            reading, writing = reading + length * source_bytes, writing + length * out_bytes
    stage[0] = 0  # Numba frees an array after its last use by name.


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
