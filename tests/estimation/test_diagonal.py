import doctest
import importlib
import weakref

import numpy as np
import pytest
import scipy.sparse
import torch

from zo_precond.estimation import (
    BudgetWarning,
    MatrixOracle,
    NonFiniteOracleError,
    bounds,
    estimate_block_traces,
    estimate_diagonal,
    estimate_diagonal_with_error,
)
from zo_precond.estimation.traces import estimate_traces

METHODS = ["plain", "centered"]
A = torch.from_numpy(np.random.default_rng(0).normal(size=(6, 6)) + np.diag(np.arange(6.0)))


class Recorder:
    def __init__(self, matrix):
        self.matrix, self.batches = matrix, []

    def batch(self, rows):
        self.batches.append(rows.clone())
        return torch.einsum("ni,ij,nj->n", rows, self.matrix, rows)


def by_the_formula(rows, method):
    forms = torch.einsum("ni,ij,nj->n", rows, A, rows)[:, None]
    if method == "plain":
        return (forms * (rows**2 - 1)).sum(0) / (2 * len(rows))
    return ((forms - forms.mean()) * (rows**2 - 1)).sum(0) / (2 * (len(rows) - 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("count", "repeats"), [(2, 1), (20_000, 1), (50, 3), (50, 4)])
def test_equals_the_formula_on_its_own_queries(method, count, repeats):
    oracle = Recorder(A)
    estimate = estimate_diagonal(oracle, 6, count, method=method, repeats=repeats)
    rows = torch.cat(oracle.batches)
    assert len(rows) == count * repeats
    runs = [by_the_formula(part, method).numpy() for part in rows.split(count)]
    np.testing.assert_allclose(estimate, np.median(runs, axis=0), rtol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: MatrixOracle(A.float()),
        lambda: MatrixOracle(A.clone().requires_grad_()),
        lambda: MatrixOracle(A.numpy().astype(">f8")[::-1].copy()[::-1]),
        lambda: MatrixOracle(A.tolist()),
        lambda: MatrixOracle(A.to_sparse()),
        lambda: MatrixOracle(A.to_sparse_csr()),
        lambda: MatrixOracle(scipy.sparse.coo_matrix(A.numpy())),
        lambda: MatrixOracle(scipy.sparse.csc_array(A.numpy())),
        lambda: lambda u: u @ A @ u,
        lambda: lambda u: u @ A.float() @ u,
        lambda: lambda u: float(u.numpy() @ A.numpy() @ u.numpy()),
        lambda: lambda u: (u.mul_(2) @ A @ u / 4).reshape(1, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:Sparse")
def test_every_kind_of_oracle_gives_the_same_estimate(make):
    expected = estimate_diagonal(Recorder(A), 6, 100)
    torch.testing.assert_close(estimate_diagonal(make(), 6, 100), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.int64, torch.bool, torch.bfloat16, torch.float16])
def test_narrow_matrices_are_widened(dtype):
    assert MatrixOracle(torch.ones(2, 2).to(dtype))([1.0, 2**-10]) == (1 + 2**-10) ** 2


def test_the_seed_alone_decides_and_the_global_stream_is_untouched():
    state = torch.get_rng_state()
    seeds = [1, 1, 2, 1 + 2**32, -1]
    estimates = [tuple(estimate_diagonal(MatrixOracle(A), 6, 9, seed=s).tolist()) for s in seeds]
    assert estimates[0] == estimates[1]
    assert len(set(estimates)) == 4
    assert torch.equal(state, torch.get_rng_state())


def test_directions_held_at_once_do_not_grow_with_the_sample_size():
    def most_held(count):
        seen, peaks = [], []

        class Oracle:
            def batch(self, rows):
                seen.append(weakref.ref(rows))
                peaks.append(sum(len(ref()) for ref in seen if ref() is not None))
                return rows[:, 0] ** 2

        estimate_diagonal(Oracle(), 1000, count)
        return max(peaks)

    assert most_held(5000) == most_held(500) < 500


def test_centring_survives_an_offset_that_dwarfs_the_forms():
    exact = estimate_diagonal_with_error(lambda u: u @ A @ u, 6, 200)
    offset = estimate_diagonal_with_error(lambda u: u @ A @ u + 1e10, 6, 200)
    torch.testing.assert_close(offset.diagonal, exact.diagonal, rtol=0, atol=1e-5)
    torch.testing.assert_close(offset.standard_error, exact.standard_error, rtol=0, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_standard_errors_match_the_exact_variance(method):
    result = estimate_diagonal_with_error(MatrixOracle(A), 6, 200_000, method=method)
    exact = bounds.mean_squared_error(A, 200_000, method=method).sqrt()
    torch.testing.assert_close(result.standard_error, exact, rtol=0.06, atol=0)
    assert result.num_queries == 200_000


@pytest.mark.parametrize("repeats", [2, 7])
def test_standard_errors_of_a_median_match_its_spread(repeats):
    scores = []
    for seed in range(150):
        result = estimate_diagonal_with_error(MatrixOracle(A), 6, 500, repeats=repeats, seed=seed)
        scores.append((result.diagonal - A.diag()) / result.standard_error)
    assert torch.cat(scores).square().mean().sqrt() == pytest.approx(1, abs=0.12)


def test_one_sample_has_no_standard_error():
    result = estimate_diagonal_with_error(MatrixOracle(A), 6, 1, method="plain")
    assert result.standard_error.isinf().all()
    assert result.relative_error == float("inf")


def test_an_accuracy_is_reached_with_about_the_queries_that_theory_asks_for():
    results = [
        estimate_diagonal_with_error(MatrixOracle(A), 6, accuracy=0.1, max_queries=10**6, seed=s)
        for s in range(60)
    ]
    errors = torch.stack([(r.diagonal - A.diag()).norm() / A.diag().norm() for r in results])
    assert 0.075 < errors.square().mean().sqrt() < 0.115
    needed = bounds.normwise_error(A, 1000, method="centered") * 1000 / 0.1**2
    assert 0.85 < np.mean([r.num_queries for r in results]) / needed < 1.35


def test_a_budget_is_never_exceeded_and_running_out_warns():
    oracle = Recorder(A)
    with pytest.warns(BudgetWarning, match="max_queries=1000 ran out"):
        estimate_diagonal(oracle, 6, accuracy=1e-3, max_queries=1000, repeats=3)
    assert len(torch.cat(oracle.batches)) == 999


def test_noise_around_a_zero_diagonal_never_counts_as_accuracy():
    with pytest.warns(BudgetWarning):
        estimate_diagonal(MatrixOracle(1 - torch.eye(50)), 50, accuracy=0.9, max_queries=20_000)


def test_block_traces_come_from_one_batch_of_one_hot_rows():
    oracle = Recorder(A)
    samples = estimate_block_traces(oracle, [4, 1], 6, 3)
    assert torch.equal(samples, A.diag()[[4, 1]].expand(3, 2))
    (rows,) = oracle.batches
    assert torch.equal(rows, torch.eye(6, dtype=torch.float64)[[4, 1] * 3])
    assert estimate_block_traces(oracle, [], 6, 3).shape == (3, 0)
    with pytest.raises(ValueError, match="block 6 does not exist"):
        estimate_block_traces(oracle, [6], 6, 1)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (torch.ones(2, 3), r"square.*\(2, 3\)"),
        (np.ones(3), "square"),
        (np.ones((0, 0)), "not empty"),
        (scipy.sparse.eye_array(2, 3), "square"),
        (torch.eye(2) * 1j, "complex"),
        (scipy.sparse.eye_array(2) * 1j, "complex"),
        (np.array([[1, np.nan], [0, 1]]), "NaN"),
        (torch.tensor([[1, -torch.inf], [0, 1]]), "infinity"),
        (torch.tensor([[torch.nan]]).to_sparse(), "NaN"),
        ([["a"]], "real numbers"),
    ],
)
@pytest.mark.parametrize("use", [MatrixOracle, bounds.variance])
def test_bad_matrices_are_named(use, matrix, message):
    with pytest.raises(ValueError, match=message):
        use(matrix)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_samples": 1}, "num_samples for method='centered'.*at least 2"),
        ({"num_samples": 0, "method": "plain"}, "at least 1"),
        ({"num_samples": 2.5}, "integer"),
        ({"method": "mean"}, "'centered' or 'plain'"),
        ({"repeats": 0}, "repeats"),
        ({"seed": None}, "seed"),
        ({"dim": 5}, "dim is 5.*length 6"),
        ({"num_samples": None}, "either num_samples"),
        ({"accuracy": 0.1, "max_queries": 10}, "either num_samples"),
        ({"num_samples": None, "accuracy": 0.1}, "both accuracy and max_queries"),
        ({"num_samples": None, "accuracy": 0, "max_queries": 10}, "accuracy must be"),
        ({"num_samples": None, "accuracy": 1, "max_queries": 5, "repeats": 3}, "at least 6"),
        ({"oracle": A}, "wrap a matrix in MatrixOracle"),
        ({"oracle": lambda u: A @ u}, r"one scalar.*\(6,\)"),
        ({"oracle": lambda u: None}, "returned None"),
        ({"oracle": lambda u: 1j}, "complex"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        estimate_diagonal(**{"oracle": MatrixOracle(A), "dim": 6, "num_samples": 10, **arguments})


def test_one_nan_among_the_answers_is_an_error():
    with pytest.raises(NonFiniteOracleError, match="returned nan"):
        estimate_diagonal(lambda u: (u[0] + 2).log(), 6, 500)


def test_an_oracles_own_error_passes_through():
    with pytest.raises(RuntimeError, match="size"):
        estimate_diagonal(lambda u: u @ torch.ones(3, dtype=u.dtype), 6, 5)


@pytest.mark.parametrize(
    "name", ["bounds", "diagonal", "finite_difference", "hessian", "matrix_oracle"]
)
def test_the_docstrings_examples(name):
    result = doctest.testmod(importlib.import_module(f"zo_precond.estimation.{name}"))
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("repeats", [1, 5])
def test_traces_have_the_closed_forms_mean_and_standard_error(repeats):
    spans = [slice(0, 2), slice(2, 6)]

    def oracle(queries):
        for block, key in queries:
            part = A[spans[block], spans[block]].numpy()
            z = np.random.default_rng(key).choice([-1, 1], len(part))
            yield z @ part @ z

    found = estimate_traces(lambda queries: list(oracle(queries)), [1, 0], 400, repeats=repeats)
    for span, trace, error in zip(spans[::-1], found.trace, found.standard_error, strict=True):
        part = (A + A.T)[span, span] / 2
        variance = 2 * (part - part.diag().diag()).square().sum() / 400
        expected = (variance * (1 if repeats == 1 else np.pi / 2 / repeats)).sqrt()
        assert error.item() == pytest.approx(expected.item(), rel=0.15)
        assert abs(trace - part.trace()) < 4 * expected
