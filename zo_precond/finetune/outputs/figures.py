"""What a run's figures mean: which way is better, which comes first, and what a step scored."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

Value = TypeVar("Value")

COUNT = "count/"
"""A total whose name begins with this is summed over the batches, and not averaged."""
_SIGNS_OF_COLLAPSE = ("repetitive", "shared_phrase")
_LOWER_IS_BETTER = ("loss", "general_loss", "rmse", "mae", "drift", *_SIGNS_OF_COLLAPSE)


def is_better(name: str, value: float, other: float) -> bool:
    return value < other if name in _LOWER_IS_BETTER else value > other


def has_collapsed(figures: Mapping[str, float], initial: Mapping[str, float]) -> bool:
    """Whether a third of the replies, and twice as many as at first, repeat or share a phrase."""
    return any(
        figures[name] > max(1 / 3, 2 * initial[name])
        for name in _SIGNS_OF_COLLAPSE
        if name in figures and name in initial
    )


def verdict(name: str, before: float | None, after: float | None) -> str:
    """How a figure has changed: "better", "worse", or "" for neither."""
    is_neutral = name in ("length", "drift", "distinct") or name.startswith("logged/")
    if is_neutral or before is None or not math.isfinite(before) or before == after:
        return ""
    is_finite = after is not None and math.isfinite(after)
    return (
        "better" if after is not None and is_finite and is_better(name, after, before) else "worse"
    )


def objective_first(figures: Mapping[str, Value], objective: str) -> dict[str, Value]:
    """The objective, then its parts, such as "reward/brevity", then the rest."""
    names = sorted(figures, key=lambda name: (name != objective, name.split("/")[0] != objective))
    return {name: figures[name] for name in names}


def explain(summary: Mapping[str, Any]) -> str:
    """What the figures were measured on, where that is not all the validation rows."""
    final, sentences = summary.get("final") or {}, []
    if replies := summary.get("replies"):
        sentences.append(f"Replies were written and judged for {replies:,} validation rows.")
    if "valid_json" in final:
        sentences.append("json_match is the share that equals its reference as JSON.")
    if "tool_match" in final:
        sentences.append("tool_match is the share that calls the right tools with equal arguments.")
    if "wins" in final:
        sentences.append("wins is the share of rows that moved the right way from the start.")
    if "rmse" in final:
        sentences.append("rmse and mae are errors in the scores' own units.")
    if "drift" in final:
        sentences.append("drift is the KL divergence from the starting model, in nats a token.")
    if "distinct" in final:
        sentences.append(
            "Of the replies, distinct is the share that differ, repetitive the share that repeat "
            "themselves, and shared_phrase the share that hold the commonest three words."
        )
    if "general_loss" in final:
        sentences.append("general_loss is on a few everyday chats, and rises as the model forgets.")
    return " ".join(sentences)


def objective_value(objective: str, minimised: float) -> float:
    """The loss, reward or score behind the number that a step minimises."""
    if objective == "loss":
        return minimised
    return 0.0 - minimised if objective == "reward" else 1 - minimised
