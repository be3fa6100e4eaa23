"""`zo-precond paper [CONFIG] [key=value ...]`: run the experiments, and write what they found."""

import importlib.util
import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from zo_precond.estimation import read_matrix_market
from zo_precond.finetune.outputs import ledger
from zo_precond.paper.config import PaperConfig
from zo_precond.paper.error_curves import ErrorCurves, measure_error_curves
from zo_precond.paper.failure_rates import FailureRates, measure_failure_rates
from zo_precond.paper.oracle_errors import OracleErrors, measure_oracle_errors
from zo_precond.settings.errors import UserError
from zo_precond.settings.loader import dump_config, load_section
from zo_precond.settings.paths import missing_file

DEFAULT_CONFIG = Path(__file__).with_name("default.yaml")
RESULTS_VERSION = 1

Result = ErrorCurves | FailureRates | OracleErrors


def main(argv: Sequence[str]) -> None:
    """`argv` is what follows `paper` on the command line. Bad input raises `UserError`."""
    config = _load_config(argv)
    file_matrix = None if config.file.path is None else _read_matrix(Path(config.file.path))
    folder = Path(os.path.expanduser(config.output_dir))
    _write(folder / "paper.yaml", dump_config(config))
    can_draw = importlib.util.find_spec("matplotlib") is not None
    if not can_draw:
        print("No figures will be drawn: pip install 'zo-precond[plots]' to get them.")
    for name in config.experiments:
        print(f"{name}: ", end="", flush=True)
        result = _run(name, config, file_matrix)
        print(_summary(result))
        record = {"version": RESULTS_VERSION, **asdict(result)}
        _write(folder / f"{name}.json", json.dumps(record, indent=1) + "\n")
        if can_draw:
            from zo_precond.paper.figures import draw

            with ledger.replacing(folder / f"{name}.png") as scratch:
                draw(result, scratch)
    print(f"The results are in {folder}")


def _load_config(argv: Sequence[str]) -> PaperConfig:
    if not argv or ("=" in argv[0] and not os.path.isfile(argv[0])):
        return load_section(PaperConfig, DEFAULT_CONFIG, argv)
    if ".mtx" in Path(argv[0].lower()).suffixes:
        raise UserError(f"{argv[0]} is a matrix, not a config. Write file.path={argv[0]}")
    return load_section(PaperConfig, argv[0], argv[1:])


def _read_matrix(path: Path) -> Any:
    if not os.path.exists(path):
        raise missing_file(path, "The matrix")
    try:
        matrix = read_matrix_market(path)
    except (ValueError, OSError) as error:
        raise UserError(f"Cannot read the matrix. {error}") from None
    if not matrix.diagonal().any():
        raise UserError(
            f"The diagonal of {path} is all zero, and the experiments measure errors relative to "
            "it. Choose another matrix."
        )
    return matrix.numpy() if isinstance(matrix, Tensor) else matrix


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror}. Change output_dir.") from None
    ledger.write_text(path, text)


def _run(name: str, config: PaperConfig, file_matrix: Any) -> Result:
    if name == "alpha":
        return measure_oracle_errors(config.alpha, config.seed)
    if name == "file":
        title, matrix, sizes = Path(config.file.path or "").name, file_matrix, config.file
        return measure_error_curves(title, matrix, sizes.num_samples, config.runs, config.seed)
    random, shape = np.random.default_rng(config.seed), (config.random.dim, config.random.dim)
    matrix = random.uniform(size=shape) if name == "uniform" else random.normal(size=shape)
    if name == "median":
        return measure_failure_rates(matrix, config.median, config.seed)
    title = f"{name.capitalize()} matrix"
    return measure_error_curves(title, matrix, config.random.num_samples, config.runs, config.seed)


def _summary(result: Result) -> str:
    if isinstance(result, ErrorCurves):
        parts = [
            f"{key} {panels['normwise'][-1]:.3g} ({result.theory[key]['normwise'][-1]:.3g})"
            for key, panels in result.measured.items()
        ]
        return f"norm-wise error (theory) at N = {result.num_samples[-1]}: {', '.join(parts)}"
    if isinstance(result, FailureRates):
        pairs = zip(result.deltas, result.rates[0], strict=True)
        return "failure rate (delta): " + ", ".join(f"{r:.2g} ({d:g})" for d, r in pairs)
    best = {name: min(zip(e, result.alphas, strict=True)) for name, e in result.errors.items()}
    parts = [f"{name} {error:.2g} ({alpha:g})" for name, (error, alpha) in best.items()]
    return "least relative error (alpha): " + ", ".join(parts)
