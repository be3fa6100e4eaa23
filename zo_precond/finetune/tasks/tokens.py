"""Tokenising users' text: it never becomes a special token, and only it is cut to fit."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from zo_precond.finetune.data.rows import RowError

# A Unicode noncharacter. Put inside a special token's spelling, it hides that token from a search.
_BREAK = "\ufdd0"


class Tokens:
    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer
        added = [
            token.content for token in tokenizer.added_tokens_decoder.values() if token.special
        ]
        spellings = sorted({*tokenizer.all_special_tokens, *added}, key=len, reverse=True)
        self._special = re.compile(f"({'|'.join(map(re.escape, spellings)) or '(?!)'})")

    def plain(self, text: str) -> list[int]:
        """The tokens of `text`, in which "[MASK]" is six ordinary characters."""
        return self._call(text, split_special_tokens=True)["input_ids"]

    def filled(self, fill: Callable[[Sequence[str]], str], values: Sequence[str]) -> list[int]:
        """The tokens of `fill(values)`. Special tokens count where `fill` itself writes them."""
        if not any(self._special.search(value) for value in values):
            return self._call(fill(values), split_special_tokens=False)["input_ids"]
        hidden = [self._special.sub(lambda m: m[0][0] + _BREAK + m[0][1:], v) for v in values]
        tokens = []
        for index, piece in enumerate(self._special.split(fill(hidden))):
            if index % 2:
                tokens.append(self._tokenizer.convert_tokens_to_ids(piece))
            elif piece:
                tokens += self.plain(piece.replace(_BREAK, ""))
        return tokens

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


def _largest_cap(counts: Sequence[int], total: int) -> int:
    """The largest c with sum(min(count, c)) <= total."""
    for taken, count in enumerate(sorted(counts)):
        share = total // (len(counts) - taken)
        if count > share:
            return share
        total -= count
    return 0
