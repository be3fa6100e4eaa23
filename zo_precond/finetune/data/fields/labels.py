"""Compare labels and column names as people mean them."""

import re
import unicodedata
from decimal import Decimal
from functools import lru_cache

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]{1,2})?")
_SAVED_NUMBER = re.compile(r"[-+]?(0|[1-9][0-9]*)(\.0+|(\.[0-9]+)?e[-+][0-9]{2})?")
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\u2060\ufeff"))


def fold(text: str) -> str:
    """`text` without differences of letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).casefold().split())


def canonical_label(value: object) -> str:
    """One spelling for the ways in which programs save a label. Codes such as 01 and 1.10 stay.

    >>> {canonical_label(value) for value in (1, 1.0, "1", " 1 ", "1.00E+00")}
    {'1'}
    """
    return _canonical(str(value))


def label_number(label: str) -> Decimal | None:
    """The number that a canonical label spells, if any."""
    return Decimal(label) if _NUMBER.fullmatch(label) else None


@lru_cache(maxsize=4096)
def _canonical(text: str) -> str:
    text = fold(text)
    is_whole = _SAVED_NUMBER.fullmatch(text) and Decimal(text) == Decimal(text).to_integral()
    return f"{Decimal(text).to_integral() or Decimal(0):f}" if is_whole else text


def name_words(name: str) -> str:
    """A column's name as small letters and digits, with `_` between its words."""
    return "_".join(re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))
