"""Tokenising users' text: it never becomes a special token, and only it is cut to fit."""

import logging
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from zo_precond.finetune.data.fields.rows import RowError

logger = logging.getLogger(__name__)

# An escaped character is this mark and its code point. Digits pass through a chat template's
# filters unchanged, as they do through JSON.
_MARK = "7305918264"
_ESCAPED = re.compile(rf"{_MARK}(0[0-9]{{6}})")

_Value = TypeVar("_Value")


class Tokens:
    """Users' text is escaped, a template puts its own around it, and the whole is encoded."""

    def __init__(self, tokenizer: Any, reserved: Iterable[str] = ()) -> None:
        """`reserved` names added tokens to guard as if they were special."""
        self._tokenizer = tokenizer
        self._added = {token.content: token for token in tokenizer.added_tokens_decoder.values()}
        special = [spelling for spelling, token in self._added.items() if token.special]
        spellings = {*tokenizer.all_special_tokens, *special, *reserved}
        self._special, self._unsafe = any_of(spellings), any_of({*spellings, _MARK})
        self._beginnings = {text[:end] for text in spellings for end in range(1, len(text))}
        self._longest = max(map(len, spellings), default=0)
        self._ids = set(tokenizer.convert_tokens_to_ids(list(spellings)))
        if tokenizer.unk_token_id != tokenizer.eos_token_id:
            self._ids.discard(tokenizer.unk_token_id)
        self._spelt_out: set[str] = set()

    def specials_in(self, text: str) -> list[str]:
        return self._special.findall(text)

    def escape(self, value: Any, keep: Collection[str] = ()) -> Any:
        """`value` with no special token but those of `keep` in any text inside it."""
        if isinstance(value, Mapping):
            return {self.escape(key, keep): self.escape(item, keep) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.escape(item, keep) for item in value]
        if not isinstance(value, str):
            return value
        text = self._unsafe.sub(lambda m: m[0] if m[0] in keep else _escaped(m[0]), value)
        # The next text could complete a special token that this one begins.
        end = len(text.rstrip())
        for start in range(max(end - self._longest, 0), end):
            if text[start:end] in self._beginnings:
                return text[:start] + _escaped(text[start:end]) + text[end:]
        return text

    def encode(self, escaped: str) -> list[int]:
        """The tokens of a text in which only the special tokens that are not escaped count."""
        text, meant = unescape(escaped), self.specials_in(escaped)
        tokens = self._call(text, split_special_tokens=False)["input_ids"]
        is_spelt = text != escaped and self.specials_in(text) != meant
        # Normalisation can make a special token out of other characters, so count them too.
        if not is_spelt and sum(token in self._ids for token in tokens) <= len(meant):
            return tokens
        pieces, tokens = self._special.split(escaped), []
        for at in range(0, len(pieces), 2):
            before, after = pieces[at - 1] if at else "", "".join(pieces[at + 1 : at + 2])
            tokens += self._between(before, unescape(pieces[at]), after)
            tokens += [self._tokenizer.convert_tokens_to_ids(after)] if after else []
        return tokens

    def plain(self, text: str) -> list[int]:
        """The tokens of `text`, in which "[MASK]" is six ordinary characters."""
        tokens = []
        for token in self._call(text, split_special_tokens=True)["input_ids"]:
            if token in self._ids:
                # A Unigram model finds "</s>" among its ordinary pieces.
                characters = list(self._tokenizer.convert_ids_to_tokens(token))
                spelt = self._tokenizer.convert_tokens_to_ids(characters)
                tokens += [piece for piece in spelt if piece not in (None, token)]
            else:
                tokens.append(token)
        return tokens

    def filled(self, fill: Callable[[Sequence[str]], str], values: Sequence[str]) -> list[int]:
        """The tokens of `fill(values)`. Special tokens count where `fill` itself writes them."""
        return self.encode(fill(self.escape(values)))

    def report(self, name: str) -> None:
        """Say which special tokens were read as text since the last report."""
        if self._spelt_out:
            logger.warning(
                "The %s rows spell %s. In a row that is ordinary text: only a template writes a "
                "special token. For text in the chat template, set task.chat_format=rendered.",
                name,
                ", ".join(sorted(self._spelt_out)[:5]),
            )
        self._spelt_out.clear()

    def fitted(
        self, fill: Callable[[Sequence[str]], str], values: Sequence[str], limit: int
    ) -> tuple[list[int], bool]:
        """`filled` in at most `limit` tokens, and whether the longest values lost their ends."""
        tokens = self.filled(fill, values)
        if len(tokens) <= limit:
            return tokens, False
        ends = [self._token_ends(value) for value in values]
        kept = [len(end) for end in ends]
        # Tokens can merge across a slot's edge, so a cut may free fewer than it takes.
        while len(tokens) > limit:
            cap = _largest_cap(kept, sum(kept) - (len(tokens) - limit))
            if cap < 1:
                raise RowError(
                    "the template and the answer leave no room for its text. "
                    "Raise task.max_length, or shorten them."
                )
            kept = [min(count, cap) for count in kept]
            shortened = [
                value if count == len(end) else value[: end[count - 1]]
                for value, end, count in zip(values, ends, kept, strict=True)
            ]
            tokens = self.filled(fill, shortened)
        return tokens, True

    def _between(self, before: str, text: str, after: str) -> list[int]:
        """`plain(text)` as it would be between these special tokens."""
        self._spelt_out.update(self.specials_in(text))
        if before in self._added and self._added[before].rstrip:
            text = text.lstrip()
        if after in self._added and self._added[after].lstrip:
            text = text.rstrip()
        if before and text:
            following = self._call(f"{before}a", split_special_tokens=False)["input_ids"][1:]
            if following != self.plain("a"):
                return continuing(self.plain, text)
        return self.plain(text)

    def _token_ends(self, text: str) -> list[int]:
        """The character at which each token ends; evenly spread if the tokenizer cannot tell."""
        if self._tokenizer.is_fast:
            encoded = self._call(text, split_special_tokens=True, return_offsets_mapping=True)
            return [end for _, end in encoded["offset_mapping"]]
        count = len(self.plain(text))
        return [len(text) * (index + 1) // count for index in range(count)]

    def _call(self, text: str, **options: bool) -> Any:
        return self._tokenizer(
            text, add_special_tokens=False, return_attention_mask=False, verbose=False, **options
        )


def continuing(encode: Callable[[str], list[int]], text: str) -> list[int]:
    """The tokens of `text` inside a sequence. On its own, SentencePiece would give it a space."""
    anchor = "a" if text[:1].isspace() else "\n"
    before, both = encode(anchor), encode(anchor + text)
    return both[len(before) :] if both[: len(before)] == before else encode(text)


def any_of(spellings: Iterable[str]) -> re.Pattern[str]:
    """Finds the longest of `spellings` at each place, as a tokenizer does."""
    options = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    return re.compile(f"({options or '(?!)'})")


def unescape(value: _Value) -> _Value:
    """Undo `Tokens.escape`."""
    inner: Any = value
    if isinstance(value, str):
        inner = _ESCAPED.sub(lambda match: chr(int(match[1])), value)
    elif isinstance(value, dict):
        inner = {unescape(key): unescape(item) for key, item in value.items()}
    elif isinstance(value, list):
        inner = list(map(unescape, value))
    return inner


def _escaped(text: str) -> str:
    return "".join(f"{_MARK}{ord(character):07}" for character in text)


def _largest_cap(counts: Sequence[int], total: int) -> int:
    """The largest c with sum(min(count, c)) <= total."""
    for taken, count in enumerate(sorted(counts)):
        share = total // (len(counts) - taken)
        if count > share:
            return share
        total -= count
    return 0
