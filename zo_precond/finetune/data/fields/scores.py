"""Scores as sheets spell them, and those that would ruin a squared error."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

_SPACES = "'’ \xa0\u202f"
# For each decimal mark. India groups the higher digits in twos.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}(?P<group>[{other}{_SPACES}])(\d{{2,3}}(?P=group))*\d{{3}})"
        rf"([{mark}]\d*)?((?<=[\d.])[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
CURRENCY = re.compile(r"\s?[$€£¥₹]\s?")
# Among fewer scores, one may be the sum of the others, or far from them, by chance.
_FEWEST = 10


def parse_score(cell: Any, mark: str | None = None) -> float | None:
    """None for anything but a finite number. `mark` decides where a cell has two readings."""
    readings = _readings(cell)
    return readings.get(mark or ".", next(iter(readings.values()), None))


def find_decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that the cells show, or else None and a cell whose meaning they leave open."""
    shown, whole, doubtful = set[str](), [0.0], {}
    for cell in cells:
        readings = _readings(cell)
        if len(readings) == 1:
            shown.update(readings)
        elif len(set(readings.values())) == 2:
            doubtful[cell] = min(map(abs, readings.values()))
        else:
            whole += map(abs, readings.values())
    if len(shown) == 1 or not doubtful:
        return min(shown, key=".,".index, default="."), None
    # 3.333 beside 4 is a fraction, and 1,223 beside 850 is none. The other two may be either.
    largest, marks = max(doubtful.values()), {"," if "," in cell else "." for cell in doubtful}
    are_small = max(whole) < min(100, 10 * largest)
    are_thousands = not are_small or (not any(whole) and largest >= 10)
    if not shown and ((marks == {"."} and are_small) or (marks == {","} and are_thousands)):
        return ".", None
    return None, next(iter(doubtful))


def find_total(scores: np.ndarray) -> int | None:
    """The place of a score that stands out, and is the sum of the others."""
    at = int(np.abs(scores).argmax())
    stands_out = np.count_nonzero(np.abs(scores) > abs(scores[at]) / 2) == 1
    is_sum = math.isclose(scores.sum(), 2 * scores[at], rel_tol=1e-3)  # Each may be rounded.
    return at if stands_out and is_sum and np.count_nonzero(scores) > _FEWEST else None


def find_wild(scores: np.ndarray) -> np.ndarray:
    """Marks the few that are over ten times as far from the median as all the others."""
    distances = np.abs(scores - np.median(scores))
    top = np.sort(distances)[::-1][: 2 + len(scores) // 20]
    tame = top[1:][(top[:-1] > 10 * top[1:]) & (top[1:] > 0)]
    return distances > (tame[-1] if len(tame) and len(scores) > _FEWEST else np.inf)


def _readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that it can have."""
    text = CURRENCY.sub("", cell, 1).strip().replace("−", "-") if isinstance(cell, str) else ""
    readings = {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, number in _NUMBER.items()
        if number.fullmatch(text) and re.match(r"[-+]?[.,]?\d", text)
    }
    return {mark: score for mark, score in readings.items() if math.isfinite(score)}
