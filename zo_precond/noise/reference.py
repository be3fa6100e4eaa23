"""The noise stream in plain torch: it runs on any device, and the other back ends must equal it."""

import torch
from torch import Tensor

from .stream import (
    HIGH_MULTIPLIER,
    MIX_FIRST,
    MIX_SECOND,
    Noise,
    accumulator_dtype,
    gaussian_table,
)

_MASK_32 = 0xFFFFFFFF
# Elements at a time. Each has several 64-bit temporaries, and a GPU needs more to be kept busy.
_CPU_TILE = 1 << 16
_DEVICE_TILE = 1 << 20


def combine(
    source: Tensor, out: Tensor, noise: Noise, offset: int, rows: Tensor | None = None
) -> None:
    """Write `noise` applied to `source`, or to its `rows`, into `out`.

    `source` is a matrix whose rows are contiguous, and its element (r, c) has the stream position
    ``offset + r·source.stride(0) + c``. `out` is a contiguous matrix, and may be `source` itself.
    `rows` is a contiguous int64 vector of valid row numbers.
    """
    count, width = out.shape
    tile = _CPU_TILE if out.device.type == "cpu" else _DEVICE_TILE
    height = max(1, tile // width)
    dtype = accumulator_dtype(source, out)
    for top in range(0, count, height):
        bottom = min(count, top + height)
        chosen = torch.arange(top, bottom, device=out.device) if rows is None else rows[top:bottom]
        for left in range(0, width, tile):
            right = min(width, left + tile)
            columns = torch.arange(offset + left, offset + right, device=out.device)
            positions = chosen[:, None] * source.stride(0) + columns
            total = torch.zeros(positions.shape, dtype=dtype, device=out.device)
            for key, coefficient in zip(noise.keys, noise.coefficients, strict=True):
                draw = _signs if noise.distribution == "sign" else _gaussians
                total += draw(key, positions).to(dtype) * coefficient
            total += source[:, left:right].index_select(0, chosen).to(dtype) * noise.keep
            if out.dtype in (torch.bfloat16, torch.float16):
                total = _round(total.float(), _halves(noise.rounding_key, positions), out.dtype)
            out[top:bottom, left:right] = total


def signs(key: int, lines: Tensor, width: int, dtype: torch.dtype) -> Tensor:
    """[*lines.shape, width]. Each numbered line starts at a word of its own."""
    words, device = -(-width // 32), lines.device
    found = _words(key, lines[..., None] * words + torch.arange(words, device=device)).int()
    bits = (found[..., None] >> torch.arange(32, dtype=torch.int32, device=device)) & 1
    return bits.flatten(-2)[..., :width].to(dtype).mul_(-2).add_(1)


def gaussians(key: int, lines: Tensor, width: int) -> Tensor:
    """[*lines.shape, width], in float32."""
    return _gaussians(key, lines[..., None] * width + torch.arange(width, device=lines.device))


def uniforms(key: int, positions: Tensor) -> Tensor:
    """Between 0 and 1, and never either, in float32."""
    return (_halves(key, positions).float() + 0.5) / 65536


class Rounding:
    """Stochastic rounding from one short run of random bits, which repeats along the stream.

    Each weight is still rounded without bias, and no kernel has to be loaded or compiled.
    """

    _PERIOD = 4_093  # A prime, so that a matrix's rows meet different bits.

    def __init__(self, key: int) -> None:
        self._key = key
        self._bits: dict[torch.device, Tensor] = {}

    def write(self, wide: Tensor, out: Tensor, offset: int) -> None:
        """Round the float32 `wide`, which is used up. Its first element is at `offset`."""
        start, device = offset % self._PERIOD, out.device
        if device not in self._bits:
            self._bits[device] = _halves(self._key, torch.arange(self._PERIOD, device=device)).int()
        if len(self._bits[device]) < start + wide.numel():
            periods = wide.numel() // self._PERIOD + 2
            self._bits[device] = self._bits[device][: self._PERIOD].repeat(periods)
        random = self._bits[device][start : start + wide.numel()].view(wide.shape)
        if out.dtype == torch.bfloat16:
            wide.view(torch.int32).add_(random).bitwise_and_(-1 << 16)
            out.copy_(wide)
        else:
            out.copy_(_round(wide, random, out.dtype))


def _mix(word: Tensor) -> Tensor:
    word = ((word ^ (word >> 16)) * MIX_FIRST) & _MASK_32
    word = ((word ^ (word >> 13)) * MIX_SECOND) & _MASK_32
    return word ^ (word >> 16)


def _words(key: int, counters: Tensor) -> Tensor:
    inner = _mix((counters ^ (key & _MASK_32)) & _MASK_32)
    return _mix((inner + (key >> 32) + (counters >> 32) * HIGH_MULTIPLIER) & _MASK_32)


def _signs(key: int, positions: Tensor) -> Tensor:
    return 1 - 2 * ((_words(key, positions >> 5) >> (positions & 31)) & 1)


def _halves(key: int, positions: Tensor) -> Tensor:
    return (_words(key, positions >> 1) >> (16 * (positions & 1))) & 0xFFFF


def _gaussians(key: int, positions: Tensor) -> Tensor:
    return gaussian_table(positions.device)[_halves(key, positions)]


def _round(values: Tensor, random: Tensor, dtype: torch.dtype) -> Tensor:
    """Add random bits below the last place that `dtype` keeps, and cut."""
    magnitude = values.abs()
    if dtype == torch.bfloat16:
        rounded = (magnitude.view(torch.int32) + random) >> 16
    else:
        # Lifted by the smallest normal number, a subnormal one has its bits in the same places.
        subnormal = magnitude < 2.0**-14
        lifted = torch.where(subnormal, magnitude + 2.0**-14, magnitude)
        rounded = ((lifted.view(torch.int32) + (random >> 3)) >> 13) - (112 << 10)
        rounded = (rounded - 0x400 * subnormal).clamp(max=0x7C00)
    rounded = rounded - 0x8000 * values.signbit()
    return torch.where(values.isnan(), 0x7FFF, rounded).to(torch.int16).view(dtype)
