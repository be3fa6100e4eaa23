"""Which of llama.cpp's rules for splitting text into words a byte-level tokenizer follows.

A file names its rule and cannot state it, so the tokenizer is compared with each on a sample.
"""

import unicodedata
from typing import Any

from tokenizers import Regex
from tokenizers.pre_tokenizers import ByteLevel, Digits, Sequence, Split

_SAMPLE = (
    "It's 12345.678 km, THEY'LL say: camelCaseWord   isn't   x2y!\n\n\tif (a/b) {\r\n}\n/c "
    '"naïve" नमस्ते 你好，世界 ① ﬁ  \n  $5 @you   '
)
_ENDING = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)"
_LEAD = r"[^\r\n\p{L}\p{N}]?"
_UPPER, _LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
_SPACES = r"\s*[\r\n]+|\s+(?!\S)|\s+"


def name_of_splitting(backend: Any) -> str | None:
    # llama.cpp does not normalise. Most text is in NFC already.
    normal = backend.normalizer.normalize_str(_SAMPLE) if backend.normalizer else _SAMPLE
    if backend.pre_tokenizer is None or normal != unicodedata.normalize("NFC", _SAMPLE):
        return None
    words = backend.pre_tokenizer.pre_tokenize_str(_SAMPLE)
    for name, rule in _rules(backend.model.ignore_merges).items():
        if rule.pre_tokenize_str(_SAMPLE) == words:
            return name
    return None


def split_as(backend: Any, name: str | None) -> None:
    """Have a tokenizer that was read from a file follow the file's rule, if that is known."""
    takes_whole_words = name in ("llama-bpe", "tekken")
    if rule := _rules(takes_whole_words).get(name or ""):
        backend.pre_tokenizer, backend.model.ignore_merges = rule, takes_whole_words


def _rules(takes_whole_words: bool) -> dict[str, Any]:
    return {
        "gpt-2": ByteLevel(add_prefix_space=False),
        "smollm": Sequence([Digits(individual_digits=True), ByteLevel(add_prefix_space=False)]),
        "llama-bpe" if takes_whole_words else "dbrx": _by_letters(r"\p{L}", digits=3),
        "qwen2": _by_letters(r"\p{L}", digits=1),
        "qwen35": _by_letters(r"\p{L}\p{M}", digits=1),
        "gpt-4o": _by_case(f"{_ENDING}?", digits=3),
    } | ({"tekken": _by_case("", digits=1)} if takes_whole_words else {})


def _by_case(ending: str, digits: int) -> Any:
    words = f"{_LEAD}{_UPPER}*{_LOWER}+{ending}|{_LEAD}{_UPPER}+{_LOWER}*{ending}"
    return _split(rf"{words}|\p{{N}}{{1,{digits}}}| ?[^\s\p{{L}}\p{{N}}]+[\r\n/]*")


def _by_letters(letters: str, digits: int) -> Any:
    words, marks = f"{_LEAD}[{letters}]+", rf" ?[^\s{letters}\p{{N}}]+[\r\n]*"
    return _split(rf"{_ENDING}|{words}|\p{{N}}{{1,{digits}}}|{marks}")


def _split(pattern: str) -> Any:
    words = Split(Regex(f"{pattern}|{_SPACES}"), "isolated")
    return Sequence([words, ByteLevel(add_prefix_space=False, use_regex=False)])
