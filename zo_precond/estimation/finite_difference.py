"""Proposition 1: a Hessian's quadratic form from three function values."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zo_precond.checks import check_positive
from zo_precond.estimation.queries import as_values, call_on_rows, check_directions


class RoundingWarning(UserWarning):
    """The second differences are no larger than the rounding error of the function's values."""


def second_difference(ahead: Any, behind: Any, centre: Any) -> Any:
    """f(x + u) + f(x − u) − 2f(x) ≈ uᵀ∇²f(x)u, in the order that cancels fewest digits."""
    return (ahead - centre) + (behind - centre)


class FiniteDifferenceOracle:
    """The quadratic form of a function's Hessian at `x`, from values of the function alone.

        uᵀ∇²f(x)u ≈ (f(x + αu) + f(x − αu) − 2f(x)) / α²

    `f` gets points of the shape, dtype and device of `x`, and NumPy arrays if `x` is one.
    f(x) is evaluated once, with the first query. `alpha=None` takes the fourth root of the
    dtype's precision, which suits an `x` and an `f` that vary on a scale of about 1.

    With `batched=True`, `f` maps a stack of points to their values and is called once for each
    `batch`, with x + αu₀, x − αu₀, x + αu₁, … and, the first time, x itself at the end.

    >>> oracle = FiniteDifferenceOracle(lambda x: (x**2).sum(), torch.ones(2), alpha=0.5)
    >>> oracle(torch.tensor([1.0, 2.0])).item()
    10.0
    """

    def __init__(
        self,
        f: Callable[[Any], Any],
        x: Any,
        alpha: float | None = None,
        *,
        batched: bool = False,
        warn_rounding: bool = True,
    ) -> None:
        self._f, self._batched, self._warn_rounding = f, batched, warn_rounding
        self._takes_numpy = isinstance(x, np.ndarray)
        self._x = _as_point(x)
        self.shape = self._x.shape
        self.dim = self._x.numel()
        self.dtype = torch.promote_types(self._x.dtype, torch.float32)
        self.alpha = self._precision() ** 0.25 if alpha is None else check_positive("alpha", alpha)
        self.num_evaluations = 0
        self._value_at_x: Tensor | None = None
        self._typical_coordinate = self._x.cpu().double().square().mean().sqrt().item()
        self._total_difference = self._total_rounding = 0.0

    def __call__(self, direction: Any) -> Tensor:
        return self.batch(torch.as_tensor(direction).reshape(1, -1))[0]

    @torch.no_grad()
    def batch(self, directions: Any) -> Tensor:
        """The second difference along each row, over α², in float64."""
        rows = check_directions(directions, self.dim)
        values = self._evaluate(self._points(rows))
        precision = max(self._precision(), torch.finfo(values.dtype).eps)
        values = values.cpu().double()
        if self._value_at_x is None:
            values, self._value_at_x = values[:-1], values[-1].clone()
        differences = second_difference(values[0::2], values[1::2], self._value_at_x)
        if self._warn_rounding:
            self._watch_rounding(differences, self._rounding(rows, values, precision))
        return differences / self.alpha / self.alpha

    def _precision(self) -> float:
        return torch.finfo(self._x.dtype).eps

    def _points(self, rows: Tensor) -> Tensor:
        x = self._x.reshape(1, -1)
        steps = self.alpha * rows.to(x.device, self.dtype)
        points = torch.stack([x + steps, x - steps], dim=1).flatten(0, 1).to(x.dtype)
        if self._value_at_x is None:
            points = torch.cat([points, x])
        return points.reshape(len(points), *self.shape)

    def _evaluate(self, points: Tensor) -> Tensor:
        arguments = points.numpy() if self._takes_numpy else points
        self.num_evaluations += len(points)
        if self._batched:
            return as_values(self._f(arguments), len(points), "the batched function")
        return call_on_rows(self._f, arguments, "the function")

    def _rounding(self, rows: Tensor, values: Tensor, precision: float) -> Tensor:
        """About the most that rounding adds to each second difference."""
        ahead, behind = values[0::2], values[1::2]
        # The values are rounded, and so are the points, whose error reaches f through its slope.
        slopes = (ahead - behind).abs() / (2 * self.alpha)
        rounding = precision * (ahead.abs() + behind.abs() + slopes * self._typical_coordinate)
        # Rounding inside f, as in f(x) − f*, shows as values on a coarse grid. Directions that
        # are round numbers give such values innocently.
        if (16 * rows % 1).any():
            return rounding.clamp_min(2 * _grid_spacing(values))
        return rounding

    def _watch_rounding(self, differences: Tensor, rounding: Tensor) -> None:
        self._total_rounding += rounding.sum().item()
        self._total_difference += differences.abs().sum().item()
        if self._total_difference <= self._total_rounding < float("inf"):
            self._warn_rounding = False
            warnings.warn(
                f"with alpha={self.alpha:g} the second differences are only rounding error. "
                "Raise alpha or use a wider dtype, unless the function has no curvature here.",
                RoundingWarning,
                stacklevel=4,
            )


def _grid_spacing(values: Tensor) -> float:
    """The largest power of two that divides all the values."""
    fractions, exponents = np.frexp(values[values.isfinite() & (values != 0)].numpy())
    digits = (fractions * 2**53).astype(np.int64)
    return float(np.ldexp(digits & -digits, exponents - 53).min()) if len(digits) else 0.0


def _as_point(x: Any) -> Tensor:
    point = x.detach().clone() if isinstance(x, Tensor) else torch.from_numpy(np.array(x))
    if point.is_complex():
        raise ValueError("x is complex; pass its real and imaginary parts as real coordinates")
    if point.numel() == 0:
        raise ValueError("x is empty; it needs at least one coordinate")
    if not point.isfinite().all():
        raise ValueError("x holds NaN or infinity; every coordinate must be finite")
    return point if point.is_floating_point() else point.double()
