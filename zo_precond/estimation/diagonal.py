"""Algorithms 1 and 2: a matrix's diagonal from its quadratic forms."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from zo_precond.checks import check_choice, check_count, check_positive
from zo_precond.estimation.queries import Oracle
from zo_precond.estimation.sampling import Sampler

Method = Literal["centered", "plain"]

# The terms are heavy-tailed, so fewer samples give a standard error too rough to stop on.
_FIRST_LOOK = 128
_GROWTH = 1.2


class BudgetWarning(UserWarning):
    """The budget of queries ran out before the accuracy was reached."""


@dataclass(frozen=True)
class DiagonalEstimate:
    """An estimate of a diagonal, with its error and its cost.

    Attributes:
        diagonal: The estimate g.
        standard_error: The standard error of each entry.
        num_queries: The number of quadratic forms that it took.
    """

    diagonal: Tensor
    standard_error: Tensor
    num_queries: int

    @property
    def relative_error(self) -> float:
        """An estimate of ‖g − diag A‖ / ‖diag A‖; infinite while g is all noise."""
        noise = self.standard_error.square().sum().item()
        # Noise inflates ‖g‖², and would otherwise pass for signal.
        signal = self.diagonal.square().sum().item() - noise
        if noise == 0:
            return 0.0
        return math.sqrt(noise / signal) if signal > 0 else math.inf


class Algorithm1:
    """Algorithm 1, as running sums of qᵏ·w and qᵏ·w², where q = uᵀAu and w = u² − 1.

        plain:     g = Σⱼ qⱼ·wⱼ / 2N
        centered:  g = Σⱼ (qⱼ − q̄)·wⱼ / 2(N − 1)

    q is kept relative to the first batch's mean, so that a large trace does not cancel digits.
    The sums of w² serve only the standard error.
    """

    def __init__(self, dim: int, *, with_error: bool) -> None:
        self.count = 0
        self._shift = 0.0
        self._form_sum = 0.0
        self._linear = torch.zeros(2, dim, dtype=torch.float64, device="cpu")
        self._square = self._linear.new_zeros(3, dim) if with_error else None

    def add(self, vectors: Tensor, forms: Tensor) -> None:
        """Take in float64 queries: `vectors[n, d]`, which are used up, and their `forms[n]`."""
        weights = torch.addcmul(forms.new_tensor(-1.0), vectors, vectors, out=vectors)
        if self.count == 0:
            self._shift = forms.mean().item()
        shifted = forms - self._shift
        powers = torch.stack([torch.ones_like(shifted), shifted, shifted * shifted])
        self.count += len(forms)
        self._form_sum += shifted.sum().item()
        self._linear.addmm_(powers[:2], weights)
        if self._square is not None:
            self._square.addmm_(powers, weights.square_())

    def diagonal(self, method: str) -> Tensor:
        return self._term_sum(method) / self._divisor(method)

    def variance(self, method: str) -> Tensor:
        """The variance of `diagonal`, from the spread of its terms."""
        assert self._square is not None
        if self.count < 2:
            return torch.full_like(self._square[0], torch.inf)
        center = self._center(method)
        squares = self._square[2] - 2 * center * self._square[1] + center**2 * self._square[0]
        spread = (squares - self._term_sum(method) ** 2 / self.count).clamp_min(0)
        return spread * self.count / (self.count - 1) / self._divisor(method) ** 2

    def _center(self, method: str) -> float:
        return self._form_sum / self.count if method == "centered" else -self._shift

    def _term_sum(self, method: str) -> Tensor:
        return self._linear[1] - self._center(method) * self._linear[0]

    def _divisor(self, method: str) -> int:
        return 2 * (self.count - 1 if method == "centered" else self.count)


def algorithm_2(runs: Sequence[Algorithm1], method: str) -> DiagonalEstimate:
    """g = the entry-wise median of g⁽¹⁾ … g⁽ᵀ⁾, which are T independent runs of Algorithm 1."""
    estimates = torch.stack([run.diagonal(method) for run in runs])
    variances = torch.stack([run.variance(method) for run in runs])
    return DiagonalEstimate(*median_of_runs(estimates, variances), sum(run.count for run in runs))


def median_of_runs(estimates: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The median of the rows of `estimates`, and its standard error."""
    variance = variances.mean(dim=0) / len(estimates)
    if len(estimates) > 2:
        variance *= math.pi / 2  # A median's variance over a mean's: the limit, from below.
    return _median(estimates), variance.sqrt()


def _median(estimates: Tensor) -> Tensor:
    if len(estimates) == 1:
        return estimates[0]
    # torch.median would take the lower of the two middle values, which biases an even T.
    ranked = estimates.sort(dim=0).values
    return (ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]) / 2


def estimate_diagonal(
    oracle: Oracle,
    dim: int,
    num_samples: int | None = None,
    *,
    method: Method = "centered",
    repeats: int = 1,
    seed: int = 0,
    accuracy: float | None = None,
    max_queries: int | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Estimate diag A from the quadratic forms qⱼ = uⱼᵀAuⱼ of N Gaussian vectors.

        plain (Algorithm 1):  g = Σⱼ qⱼ·(uⱼ² − 1) / 2N
        centered:             g = Σⱼ (qⱼ − q̄)·(uⱼ² − 1) / 2(N − 1)

    Both are unbiased; centring removes tr A from the variance. The result is a float64 vector
    on the CPU. No global random stream is touched.

    Args:
        oracle: A callable from u to uᵀAu. If it has `batch(U)`, queries go to that, as rows.
        dim: The length of u.
        num_samples: N, for each repeat.
        method: "centered" or "plain".
        repeats: T of Algorithm 2: return the entry-wise median of T independent estimates.
        seed: Fixes the directions.
        accuracy: In place of N: stop once `DiagonalEstimate.relative_error` is this small.
        max_queries: The budget for `accuracy`, over all repeats. Running out gives a warning.
        dtype: That of u. By default the oracle's `dtype`; failing that float64, or float32 for
            an oracle that refuses float64.

    >>> g = estimate_diagonal(lambda u: 3 * u[0] ** 2 - u[1] ** 2 + u[0] * u[1], 2, 5000)
    >>> g.round().tolist()
    [3.0, -1.0]
    """
    if num_samples is None or accuracy is not None or max_queries is not None:
        return estimate_diagonal_with_error(
            oracle,
            dim,
            num_samples,
            method=method,
            repeats=repeats,
            seed=seed,
            accuracy=accuracy,
            max_queries=max_queries,
            dtype=dtype,
        ).diagonal
    sampler = Sampler(oracle, dim, seed, dtype)
    runs = [Algorithm1(dim, with_error=False) for _ in range(check_count("repeats", repeats))]
    _extend(sampler, runs, check_num_samples(num_samples, method))
    return _median(torch.stack([run.diagonal(method) for run in runs]))


def estimate_diagonal_with_error(
    oracle: Oracle,
    dim: int,
    num_samples: int | None = None,
    *,
    method: Method = "centered",
    repeats: int = 1,
    seed: int = 0,
    accuracy: float | None = None,
    max_queries: int | None = None,
    dtype: torch.dtype | None = None,
) -> DiagonalEstimate:
    """Like `estimate_diagonal`, but returns a `DiagonalEstimate`, which has standard errors."""
    sampler = Sampler(oracle, dim, seed, dtype)
    runs = [Algorithm1(dim, with_error=True) for _ in range(check_count("repeats", repeats))]
    if num_samples is not None and accuracy is None and max_queries is None:
        _extend(sampler, runs, check_num_samples(num_samples, method))
        return algorithm_2(runs, method)
    if num_samples is None and accuracy is not None and max_queries is not None:
        budget = check_count("max_queries", max_queries, repeats * fewest_samples(method))
        return _refine(sampler, runs, method, check_positive("accuracy", accuracy), budget)
    raise ValueError("give either num_samples, or both accuracy and max_queries")


def _refine(
    sampler: Sampler, runs: list[Algorithm1], method: str, accuracy: float, budget: int
) -> DiagonalEstimate:
    most = budget // len(runs)
    count = min(_FIRST_LOOK, most)
    while True:
        _extend(sampler, runs, count)
        estimate = algorithm_2(runs, method)
        if estimate.relative_error <= accuracy:
            return estimate
        if count == most:
            warnings.warn(
                f"max_queries={budget} ran out at a relative error of about "
                f"{estimate.relative_error:.3g}, short of accuracy={accuracy:g}. "
                "Halving the error takes four times the queries.",
                BudgetWarning,
                stacklevel=3,
            )
            return estimate
        count = min(math.ceil(count * _GROWTH), most)


def _extend(sampler: Sampler, runs: list[Algorithm1], count: int) -> None:
    for run in runs:
        for vectors, forms in sampler.queries(count - run.count):
            run.add(vectors, forms)


def fewest_samples(method: str) -> int:
    """The smallest N at which the method is defined."""
    check_choice("method", method, ("centered", "plain"))
    return 2 if method == "centered" else 1


def check_num_samples(num_samples: object, method: str) -> int:
    return check_count(f"num_samples for method={method!r}", num_samples, fewest_samples(method))
