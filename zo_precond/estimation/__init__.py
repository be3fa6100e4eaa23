"""Diagonal estimation from quadratic forms (Ye and Chang): oracles, estimators and bounds."""

from zo_precond.estimation import bounds
from zo_precond.estimation.diagonal import (
    BudgetWarning,
    DiagonalEstimate,
    estimate_diagonal,
    estimate_diagonal_with_error,
)
from zo_precond.estimation.finite_difference import FiniteDifferenceOracle, RoundingWarning
from zo_precond.estimation.hessian import hessian_diagonal
from zo_precond.estimation.matrix_market import read_matrix_market
from zo_precond.estimation.matrix_oracle import MatrixOracle
from zo_precond.estimation.module_oracle import ModuleOracle
from zo_precond.estimation.queries import NonFiniteOracleError
from zo_precond.estimation.traces import estimate_block_traces

__all__ = [
    "BudgetWarning",
    "DiagonalEstimate",
    "FiniteDifferenceOracle",
    "MatrixOracle",
    "ModuleOracle",
    "NonFiniteOracleError",
    "RoundingWarning",
    "bounds",
    "estimate_block_traces",
    "estimate_diagonal",
    "estimate_diagonal_with_error",
    "hessian_diagonal",
    "read_matrix_market",
]
