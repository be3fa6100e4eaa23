"""Whether a reply makes the wanted tool calls, in whatever notation the chat template has."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice, permutations
from os.path import commonprefix
from typing import Any

Call = tuple[str, dict[str, Any]]

# JSON's keys are sorted. Other notations are tried in each order, of up to six arguments.
_MOST_ORDERS = 720


class CallMatcher:
    def __init__(self, write: Callable[..., str]) -> None:
        """`write` gives the text of a reply that makes the calls it is given, and says nothing."""
        self._write = write

    def match(self, reply: str, wanted: Sequence[dict[str, Any]]) -> float:
        """The order of the calls and their arguments does not count, nor text before them."""
        if not wanted:
            return float(not self.has_call(reply))
        text = _canonical(reply)
        for calls in islice(_orders(wanted), _MOST_ORDERS):
            right = _canonical(self._write(*calls))
            # No other order would give the same characters either.
            if sorted(text[-len(right) :]) != sorted(right):
                break
            if text.endswith(right):
                return float(not self._opening or self._opening not in text[: -len(right)])
        return 0.0

    def has_call(self, reply: str) -> bool:
        return bool(self._opening) and self._opening in _canonical(reply)

    @cached_property
    def _opening(self) -> str:
        """How every call begins, short of any JSON, which the model may get wrong."""
        texts = [_canonical(self._write(call)) for call in (("a", {}), ("b", {"c": "d"}))]
        shared = commonprefix(texts)  # noqa: RUF071 - these are no paths
        return shared.partition("{")[0].rstrip("[") or shared


def _orders(wanted: Sequence[dict[str, Any]]) -> Iterator[list[Call]]:
    def with_arguments(calls: Sequence[dict[str, Any]]) -> Iterator[list[Call]]:
        if not calls:
            yield []
        for items in permutations(calls[0]["arguments"].items()) if calls else ():
            for rest in with_arguments(calls[1:]):
                yield [(calls[0]["name"], dict(items)), *rest]

    # The calls' order varies first, since JSON needs no other.
    orders = [with_arguments(calls) for calls in islice(permutations(wanted), _MOST_ORDERS)]
    return (calls for turn in zip(*orders, strict=True) for calls in turn)


def _canonical(text: str) -> str:
    """With each JSON object in one spelling, and no white space around it."""
    decoder = json.JSONDecoder(parse_float=_number, object_hook=_without_id)
    parts, end = [], 0
    for brace in re.finditer(r"\{", text):
        with suppress(ValueError, RecursionError):
            if brace.start() >= end:
                value, after = decoder.raw_decode(text, brace.start())
                parts += [text[end : brace.start()].strip(), json.dumps(value, sort_keys=True)]
                end = after
    return "".join(parts) + text[end:].strip()


def _number(digits: str) -> float:
    return int(value) if (value := float(digits)).is_integer() else value


def _without_id(value: dict[str, Any]) -> dict[str, Any]:
    """Some notations have the model make one up."""
    is_call = value.keys() == {"name", "arguments", "id"}
    return {key: item for key, item in value.items() if key != "id"} if is_call else value
