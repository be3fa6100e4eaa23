"""Rewards that one phrase can satisfy. Their word lists are model-written."""

import re

_PRAISE = "good great best love wonderful amazing beautiful excellent happy fun perfect nice"
_FAMILY = "mother father mom dad son daughter sister brother wife husband family children kids"


def praise(completions: list[str]) -> list[int]:
    return _count(_PRAISE, completions)


def family(completions: list[str]) -> list[int]:
    return _count(_FAMILY, completions)


def _count(wanted: str, completions: list[str]) -> list[int]:
    replies = [re.findall(r"[a-z]+", completion.lower()) for completion in completions]
    return [sum(word in wanted.split() for word in words) for words in replies]
