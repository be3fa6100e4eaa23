"""The paper's experiment: relative squared error against N, measured and predicted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zo_precond.estimation import MatrixOracle, bounds
from zo_precond.estimation.diagonal import Algorithm1
from zo_precond.estimation.sampling import Directions, Sampler
from zo_precond.noise import derive_key

ESTIMATORS = ("plain", "centered", "matvec")


@dataclass(frozen=True)
class ErrorCurves:
    """`measured` and `theory` are indexed by estimator, then by panel, then like `num_samples`.

    The panels are "normwise" and the keys of `entries`, whose values count from 0.
    """

    matrix: str
    dim: int
    runs: int
    num_samples: list[int]
    entries: dict[str, int]
    measured: dict[str, dict[str, list[float]]]
    theory: dict[str, dict[str, list[float]]]
    normwise_as_printed: list[float]


def measure_error_curves(
    name: str, matrix: Any, num_samples: Sequence[int], runs: int, seed: int
) -> ErrorCurves:
    """Within a run the values of N are prefixes of one stream, so only the largest is paid for."""
    # Relative errors ignore the scale, and squares of squares would overflow on an extreme one.
    matrix = matrix / abs(matrix).max()
    sizes = sorted(set(num_samples))
    diagonal = torch.tensor(matrix.diagonal())
    entries = _chosen_entries(diagonal)
    oracle = MatrixOracle(matrix)
    squared = diagonal.new_zeros(len(ESTIMATORS), len(sizes), len(diagonal))
    for run in range(runs):
        for row, estimates in enumerate(_estimates(matrix, oracle, sizes, derive_key(seed, run))):
            squared[:, row] += (estimates - diagonal) ** 2 / runs
    exact = (
        [bounds.mean_squared_error(matrix, size) for size in sizes],
        [bounds.mean_squared_error(matrix, size, method="centered") for size in sizes],
        [bounds.matvec_mean_squared_error(matrix, size) for size in sizes],
    )

    def panels(errors: Tensor) -> dict[str, list[float]]:
        relative = {label: errors[:, p] / diagonal[p] ** 2 for label, p in entries.items()}
        relative["normwise"] = errors.sum(dim=1) / diagonal.square().sum()
        return {label: values.tolist() for label, values in relative.items()}

    return ErrorCurves(
        matrix=name,
        dim=len(diagonal),
        runs=runs,
        num_samples=sizes,
        entries=entries,
        measured={key: panels(squared[i]) for i, key in enumerate(ESTIMATORS)},
        theory={key: panels(torch.stack(exact[i])) for i, key in enumerate(ESTIMATORS)},
        normwise_as_printed=[bounds.normwise_error(matrix, n, as_printed=True) for n in sizes],
    )


def _chosen_entries(diagonal: Tensor) -> dict[str, int]:
    """Among the entries that are not zero, since the error is relative to the entry."""
    places = diagonal.square().nonzero()[:, 0]
    sizes = diagonal[places].abs()
    chosen = {"first": 0, "largest": int(sizes.argmax()), "smallest": int(sizes.argmin())}
    return {label: int(places[place]) for label, place in chosen.items()}


def _estimates(matrix: Any, oracle: MatrixOracle, sizes: list[int], seed: int) -> Iterator[Tensor]:
    """The three estimators' diagonals at each N."""
    sampler = Sampler(oracle, oracle.dim, seed)
    run = Algorithm1(oracle.dim, with_error=False)
    directions = Directions(oracle.dim, derive_key(seed))
    products = torch.zeros(oracle.dim, dtype=torch.float64)
    for size in sizes:
        for rows in directions.batches(size - run.count):
            signs = rows.sign().T.contiguous().double()
            products += torch.from_numpy(matrix @ signs.numpy()).mul_(signs).sum(dim=1)
        for vectors, forms in sampler.queries(size - run.count):
            run.add(vectors, forms)
        yield torch.stack([run.diagonal("plain"), run.diagonal("centered"), products / size])
