"""What the CPU kernel does to a block of 64 weights. `reference` does the same in plain torch."""

from .lanes import BIT, BLOCK, DOUBLE, HALF_WORD, SINGLE, WORD, Lanes, emitted
from .stream import HIGH_MULTIPLIER, LOG_CORRECTION, MIX_FIRST, MIX_SECOND, QUANTILE_POLYNOMIAL

WORDS_AT_ONCE = BLOCK // 2
_SMALLEST_NORMAL_FLOAT16 = 2.0**-14
_PREFETCH_BYTES = 2048


def _mix(word: Lanes) -> Lanes:
    word = (word ^ (word >> 16)) * MIX_FIRST
    word = (word ^ (word >> 13)) * MIX_SECOND
    return word ^ (word >> 16)


def _words(key: Lanes, first: Lanes) -> Lanes:
    """The words from the counter `first` on, which is a multiple of their number."""
    counters = first.to(WORD).spread(WORDS_AT_ONCE) | list(range(WORDS_AT_ONCE))
    high = (key >> 32).to(WORD) + (first >> 32).to(WORD) * HIGH_MULTIPLIER
    return _mix(_mix(counters ^ key.to(WORD)) + high)


def _halves(key: Lanes, position: Lanes) -> Lanes:
    return _words(key, position >> 1).view(HALF_WORD).to(WORD)


@emitted
def store_words(address: Lanes, key: Lanes, first: Lanes) -> None:
    address.store(_words(key, first))


@emitted
def zeros_like(number: Lanes) -> Lanes:
    return number.spread(BLOCK).filled(0.0)


@emitted
def add_signs(total: Lanes, word: Lanes, coefficient: Lanes) -> Lanes:
    return total + word.view(BIT).choose((-coefficient).spread(BLOCK), coefficient)


@emitted
def add_gaussians(total: Lanes, key: Lanes, position: Lanes, coefficient: Lanes) -> Lanes:
    """Computes the entries of `gaussian_table`, which is faster than looking them up."""
    x = (_halves(key, position).to(SINGLE) - 32767.5) * 2.0**-15
    one = x.filled(1.0)
    bits = ((one - x) * (one + x)).view(WORD)
    fraction = (bits & 0x7FFFFF).to(SINGLE) * 2.0**-23
    correction = fraction * (one - fraction) * (fraction * LOG_CORRECTION[1] + LOG_CORRECTION[0])
    logarithm = (bits - (127 << 23)).to(SINGLE) * 2.0**-23 + correction
    polynomial = x.filled(QUANTILE_POLYNOMIAL[0])
    for term in QUANTILE_POLYNOMIAL[1:]:
        polynomial = polynomial * logarithm + term
    return total + (x * polynomial).to(total.element) * coefficient


def _load(address: Lanes, element: object) -> Lanes:
    size = BLOCK * (2 if element == HALF_WORD else 4)
    for line in range(0, size, 64):
        (address + (_PREFETCH_BYTES + line)).prefetch()
    return address.load(element)


@emitted
def add_float64(total: Lanes, address: Lanes, keep: Lanes) -> Lanes:
    return total + _load(address, DOUBLE).to(total.element) * keep


@emitted
def add_float32(total: Lanes, address: Lanes, keep: Lanes) -> Lanes:
    return total + _load(address, SINGLE).to(total.element) * keep


@emitted
def add_bfloat16(total: Lanes, address: Lanes, keep: Lanes) -> Lanes:
    return total + (_load(address, HALF_WORD).to(WORD) << 16).view(SINGLE).to(total.element) * keep


@emitted
def add_float16(total: Lanes, address: Lanes, keep: Lanes) -> Lanes:
    bits = _load(address, HALF_WORD).to(WORD)
    size = bits & 0x7FFF
    normal = (size << 13) + (size < 0x7C00).choose(size.filled(112 << 23), 224 << 23)
    magnitude = (size < 0x400).choose((size.to(SINGLE) * 2.0**-24).view(WORD), normal)
    return total + (magnitude | ((bits & 0x8000) << 16)).view(SINGLE).to(total.element) * keep


@emitted
def store_float64(total: Lanes, address: Lanes) -> None:
    address.store(total.to(DOUBLE))


@emitted
def store_float32(total: Lanes, address: Lanes) -> None:
    address.store(total.to(SINGLE))


@emitted
def store_bfloat16(total: Lanes, address: Lanes, key: Lanes, position: Lanes) -> None:
    values = total.to(SINGLE)
    rounded = (values.view(WORD) + _halves(key, position)) >> 16
    address.store(values.is_nan().choose(rounded.filled(0x7FFF), rounded).to(HALF_WORD))


@emitted
def store_float16(total: Lanes, address: Lanes, key: Lanes, position: Lanes) -> None:
    values = total.to(SINGLE)
    size = values.view(WORD) & 0x7FFFFFFF
    subnormal = size < (113 << 23)
    lifted = subnormal.choose((size.view(SINGLE) + _SMALLEST_NORMAL_FLOAT16).view(WORD), size)
    cut = (lifted + (_halves(key, position) >> 3)) >> 13
    rounded = cut - subnormal.choose(cut.filled(113 << 10), 112 << 10)
    rounded = (rounded < 0x7C00).choose(rounded, 0x7C00) | ((values.view(WORD) >> 16) & 0x8000)
    address.store(values.is_nan().choose(rounded.filled(0x7FFF), rounded).to(HALF_WORD))


@emitted
def copy_bytes(to: Lanes, source: Lanes, size: Lanes) -> None:
    to.copy_from(source, size)
