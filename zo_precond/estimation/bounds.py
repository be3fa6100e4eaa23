"""The paper's theorems as functions: how large the error is, and how many queries are enough.

A is any matrix that `MatrixOracle` takes, and a sparse one is never made dense. S is A + Aᵀ, S_p is
its row p, and norms of matrices are Frobenius norms. `method` defaults to "plain", the algorithm
of the theorems. `index` picks an entry of the diagonal, from 0; None takes the hardest one.
"""

import math
from numbers import Real
from typing import Any, NamedTuple

from torch import Tensor

from zo_precond.checks import check_count, check_positive
from zo_precond.estimation.diagonal import Method, check_num_samples, fewest_samples
from zo_precond.estimation.norms import Norms, measure

__all__ = [
    "MedianSamples",
    "elementwise_samples",
    "finite_difference_remainder",
    "matvec_elementwise_samples",
    "matvec_mean_squared_error",
    "matvec_normwise_samples",
    "mean_squared_error",
    "median_samples",
    "normwise_error",
    "normwise_samples",
    "variance",
]


class MedianSamples(NamedTuple):
    """Algorithm 2's N′ and T, under the names that `estimate_diagonal` gives them."""

    num_samples: int
    repeats: int


def variance(matrix: Any) -> Tensor:
    """The variance of one term uᵀAu·(u_p² − 1), for each p:

    V_p = 2(tr A + 4A_pp)² + ‖S‖² + 8‖S_p‖² − 12A_pp²

    >>> variance([[1.0]]).tolist()
    [74.0]
    """
    return _variance_terms(measure(matrix), "plain")[0]


def mean_squared_error(matrix: Any, num_samples: int, *, method: Method = "plain") -> Tensor:
    """The exact E(g_p − A_pp)², for each p:

    plain:     V_p / 4N
    centered:  (‖S‖² + 8‖S_p‖² + 20A_pp² + (‖S‖² + 4A_pp²) / (N − 1)) / 4N
    """
    count = check_num_samples(num_samples, method)
    return _error(*_variance_terms(measure(matrix), method), count)


def normwise_error(
    matrix: Any, num_samples: int, *, method: Method = "plain", as_printed: bool = False
) -> float:
    """The exact E‖g − diag A‖² / ‖diag A‖². For Algorithm 1 it is

    ((2d + 16)·tr²A + (d + 8)·‖S‖² + 20‖diag A‖²) / (4N·‖diag A‖²)

    `as_printed` takes the paper's 4d + 16 in place of 2d + 16, which overstates the error.

    >>> normwise_error([[1.0]], 37), normwise_error([[1.0]], 38, as_printed=True)
    (0.5, 0.5)
    """
    count = check_num_samples(num_samples, method)
    return _error(*_normwise_terms(measure(matrix), method, as_printed), count).item()


def elementwise_samples(
    matrix: Any, epsilon: float, delta: float, *, index: int | None = None, method: Method = "plain"
) -> int:
    """Theorem 1: the N at which |g_p − A_pp| ≤ ε with probability at least 1 − δ.

    For Algorithm 1, N = V_p / 4δε².

    >>> elementwise_samples([[1.0]], epsilon=0.5, delta=0.25)
    296
    """
    error = _check_delta(delta) * check_positive("epsilon", epsilon) ** 2
    return _pick(_samples(*_variance_terms(measure(matrix), method), error), index, method)


def normwise_samples(
    matrix: Any, epsilon: float, delta: float, *, method: Method = "plain", as_printed: bool = False
) -> int:
    """Theorem 2: the N at which ‖g − diag A‖² ≤ ε·‖diag A‖² with probability at least 1 − δ."""
    error = _check_delta(delta) * check_positive("epsilon", epsilon)
    terms = _normwise_terms(measure(matrix), method, as_printed)
    return _pick(_samples(*terms, error), None, method)


def median_samples(
    matrix: Any, epsilon: float, delta: float, *, index: int | None = None, method: Method = "plain"
) -> MedianSamples:
    """Theorem 3: Theorem 1's guarantee from Algorithm 2, with N′ = V_p / ε² and T = 8·log(1/δ).

    >>> median_samples([[1.0]], epsilon=0.5, delta=0.01)
    MedianSamples(num_samples=296, repeats=37)
    """
    repeats = math.ceil(-8 * math.log(_check_delta(delta)))
    num_samples = elementwise_samples(matrix, epsilon, 1 / 4, index=index, method=method)
    return MedianSamples(num_samples, repeats)


def finite_difference_remainder(dim: int, alpha: float, gamma: float, delta: float) -> float:
    """Proposition 1, corrected: a bound on the error of `FiniteDifferenceOracle`, rounding aside.

    For a γ-Lipschitz Hessian the error is at most γα‖u‖³/3, and with probability at least 1 − δ
    a Gaussian u has ‖u‖² ≤ 2d + 3·log(1/δ).
    """
    squared_norm = 2 * check_count("dim", dim) - 3 * math.log(_check_delta(delta))
    lipschitz = 0.0 if gamma == 0 else check_positive("gamma", gamma)
    return lipschitz * check_positive("alpha", alpha) * squared_norm**1.5 / 3


def matvec_mean_squared_error(matrix: Any, num_samples: int) -> Tensor:
    """The exact error of the mean of w ⊙ Aw over N vectors of ±1: (‖A_p‖² − A_pp²) / N."""
    return measure(matrix).off_diagonal_rows / check_count("num_samples", num_samples)


def matvec_elementwise_samples(
    matrix: Any, epsilon: float, delta: float, *, index: int | None = None
) -> int:
    """Matrix-vector products for Theorem 1's guarantee: 2(‖A_p‖² − A_pp²)·log(2/δ) / ε²."""
    factor = 2 * math.log(2 / _check_delta(delta)) / check_positive("epsilon", epsilon) ** 2
    return _pick(factor * measure(matrix).off_diagonal_rows, index, "plain")


def matvec_normwise_samples(matrix: Any, epsilon: float, delta: float) -> int:
    """The number of matrix-vector products that the paper sets beside Theorem 2:

    (‖A‖² − ‖diag A‖²)·log(1/δ) / (ε·‖diag A‖²)
    """
    factor = -math.log(_check_delta(delta)) / check_positive("epsilon", epsilon)
    norms = measure(matrix)
    return _pick(factor * norms.off_diagonal_rows.sum() / _diagonal_square(norms), None, "plain")


def _variance_terms(norms: Norms, method: str) -> tuple[Tensor, Tensor]:
    """(a, b) such that the mean squared error is (a + b / (N − 1)) / 4N."""
    fewest_samples(method)
    diagonal, total = norms.diagonal, norms.symmetric_rows.sum()
    shared = total + 8 * norms.symmetric_rows
    if method == "plain":
        return 2 * (diagonal.sum() + 4 * diagonal) ** 2 + shared - 12 * diagonal**2, 0 * diagonal
    # 2g is the sample covariance of q and w, whose variance has a second, smaller term:
    # (Var q · Var w + Cov²) / N(N − 1), with Var q = ‖S‖²/2, Var w = 2 and Cov = 2A_pp.
    return shared + 20 * diagonal**2, total + 4 * diagonal**2


def _normwise_terms(norms: Norms, method: str, as_printed: bool) -> tuple[Tensor, Tensor]:
    if as_printed and method != "plain":
        raise ValueError("as_printed needs method='plain': the paper has no centred estimator")
    first, second = _variance_terms(norms, method)
    if as_printed:
        first = first + 2 * norms.diagonal.sum() ** 2
    size = _diagonal_square(norms)
    return first.sum() / size, second.sum() / size


def _diagonal_square(norms: Norms) -> Tensor:
    if (size := norms.diagonal.square().sum()) == 0:
        raise ValueError(
            "the matrix's diagonal is zero, so an error relative to it is undefined; "
            "use the element-wise functions"
        )
    return size


def _error(first: Tensor, second: Tensor, count: int) -> Tensor:
    return (first + second / float(max(count - 1, 1))) / (4.0 * count)


def _samples(first: Tensor, second: Tensor, error: float) -> Tensor:
    """The N at which `_error` falls to `error`: the larger root of a quadratic."""
    linear, extra = first / (4 * error), second / (4 * error)
    if not extra.any():
        return linear
    return (linear + 1 + ((linear - 1) ** 2 + 4 * extra).sqrt()) / 2


def _pick(sizes: Tensor, index: int | None, method: str) -> int:
    if index is not None and check_count("index", index, 0) >= len(sizes):
        raise ValueError(f"index {index} is past the end of a diagonal of length {len(sizes)}")
    size = (sizes.max() if index is None else sizes[index]).item()
    if not math.isfinite(size):
        raise ValueError("the sample size overflows: rescale the matrix, or raise epsilon or delta")
    return max(math.ceil(size), fewest_samples(method))


def _check_delta(delta: object) -> float:
    if not isinstance(delta, Real) or not 0 < float(delta) < 1:
        raise ValueError(
            f"delta is a probability of failure and must lie strictly between 0 and 1, "
            f"not {delta!r}"
        )
    return float(delta)
