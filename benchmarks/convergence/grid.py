"""Tuning a baseline: a grid of learning rates that grows until its best is not at an edge."""

import math
from pathlib import Path

from curves import Point, Run, store, stored, train
from methods import METHODS

# As shares of the budget: where rates are compared to find the one that runs in full first, and how
# long a larger and a smaller rate than the best run at least.
_HEATS = (0.1, 1 / 3)
_PATIENCE_WITH_LARGER = 0.2
_PATIENCE_WITH_SMALLER = 1 / 3


def rate(index: int) -> float:
    """..., 1e-6, 3e-6, 1e-5, ...: two to a decade."""
    return float(f"{(1, 3)[index % 2]}e{index // 2}")


def trial(pair: str, method: str, lr: float) -> Run:
    return Run(pair, method, lr, budget=METHODS[method].budget)


def final_loss(run: Run, curve: list[Point]) -> float:
    """On the rows that choose. A run that was stopped early has lost."""
    return curve[-1][1] if curve[-1][0] >= run.budget else math.inf


def best_rate(pair: str, method: str) -> float | None:
    """The best stored rate, or None until the rates on both sides of it have been tried."""
    losses = {
        run.lr: final_loss(run, curve)
        for run, curve in stored().items()
        if run.lr and run == trial(pair, method, run.lr)
    }
    rates = sorted(losses)
    best = min(rates, key=losses.__getitem__, default=None)
    return best if best in rates[1:-1] else None


class _Trial:
    """A curve that is stored, or trained only as far as it is needed."""

    def __init__(self, run: Run, data: Path) -> None:
        self.run = run
        self.curve: list[Point] = []
        self._points = iter(stored().get(run) or train(run, data))

    def advance(self) -> bool:
        point = next(self._points, None)
        if point is not None:
            self.curve.append(point)
            if point[0] >= self.run.budget:
                self.keep()
        return point is not None

    def keep(self) -> None:
        if self.run not in stored():
            store(self.run, self.curve)

    def loss_at(self, passes: float) -> float:
        while not (self.curve and self.curve[-1][0] >= passes):
            if not self.advance():
                return math.inf
        return next(point[1] for point in self.curve if point[0] >= passes)

    def loses_to(self, best: "_Trial") -> bool:
        while not self._hopeless(best) and self.advance():
            pass
        return final_loss(self.run, self.curve) >= final_loss(best.run, best.curve)

    def _hopeless(self, best: "_Trial") -> bool:
        """A larger rate is 5% behind; a smaller one would lose even if it kept up its pace."""
        if not self.curve:
            return False
        (passes, loss, *_), budget = self.curve[-1], self.run.budget
        if self.run.lr > best.run.lr:
            return passes >= _PATIENCE_WITH_LARGER * budget and loss > 1.05 * best.loss_at(passes)
        if passes < _PATIENCE_WITH_SMALLER * budget:
            return False
        then, earlier, *_ = [point for point in self.curve if point[0] <= 0.51 * passes][-1]
        pace = max(0.0, earlier - loss) / (passes - then)
        return loss - pace * (budget - passes) > best.loss_at(budget)


def tune(pair: str, method: str, guess: float, data: Path) -> float:
    """The best rate. Short heats find the likely one, which its neighbours must then beat."""
    if (known := best_rate(pair, method)) is not None:
        return known
    trials: dict[int, _Trial] = {}

    def at(index: int) -> _Trial:
        if index not in trials:
            trials[index] = _Trial(trial(pair, method, rate(index)), data)
        return trials[index]

    index, budget = round(2 * math.log10(guess)), METHODS[method].budget
    early, late = (share * budget for share in _HEATS)
    while at(index + 1).loss_at(early) < at(index).loss_at(early):
        index += 1
    while at(index).loss_at(late) == math.inf or (
        at(index - 1).loss_at(late) < at(index).loss_at(late)
    ):
        index -= 1
    at(index).loss_at(budget)
    for way in (-1, 1):
        while not at(index + way).loses_to(at(index)):
            index += way
    for tried in trials.values():
        tried.keep()
    return rate(index)
