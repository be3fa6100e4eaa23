import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from zo_precond.finetune.config import load_section
from zo_precond.paper import main
from zo_precond.paper.command import DEFAULT_CONFIG
from zo_precond.paper.config import AlphaConfig, MedianConfig, PaperConfig
from zo_precond.paper.error_curves import measure_error_curves
from zo_precond.paper.failure_rates import measure_failure_rates
from zo_precond.paper.oracle_errors import measure_oracle_errors
from zo_precond.settings.errors import UserError

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"
MATRIX = np.random.default_rng(0).normal(size=(8, 8)) + np.diag(np.arange(8.0))


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_curve_lands_on_its_theory():
    curves = measure_error_curves("", scipy.sparse.csr_array(MATRIX), [300, 100], 1000, seed=0)
    assert curves.num_samples == [100, 300]
    sizes = abs(MATRIX.diagonal())
    assert curves.entries == {"first": 0, "largest": sizes.argmax(), "smallest": sizes.argmin()}
    for estimator in ("plain", "centered", "matvec"):
        for panel in ("first", "largest", "smallest", "normwise"):
            theory = pytest.approx(curves.theory[estimator][panel], rel=0.2)
            assert curves.measured[estimator][panel] == theory


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_curves_ignore_the_scale_and_pass_over_zero_entries(scale):
    matrix = np.array([[0.0, 1, 0], [0, -4, 0], [0, 1, 2]])
    curves, scaled = (measure_error_curves("", matrix * s, [10], 2, 0) for s in (1, scale))
    assert scaled.entries == {"first": 1, "largest": 1, "smallest": 2}
    assert scaled.measured["plain"]["first"] == pytest.approx(curves.measured["plain"]["first"])


def test_failure_rates_follow_the_normal_law_and_fall_with_t():
    config = MedianConfig(deltas=[0.9, 0.1], num_samples=300, trials=150)
    result = measure_failure_rates(MATRIX, config, seed=0)
    assert result.repeats == [19, 1]
    for divisor, (many, one) in zip(result.divisors, result.rates, strict=True):
        # ε is two standard deviations of one run.
        assert one == pytest.approx(math.erfc(2 / divisor / math.sqrt(2)), abs=0.05)
        assert many < one / 3


def test_the_oracles_error_is_truncation_above_and_warned_rounding_below():
    result = measure_oracle_errors(AlphaConfig(alphas=[1e-5, 1e-2, 1e-1]), seed=0)
    fp64 = result.errors["fp64"]
    assert fp64[2] / fp64[1] == pytest.approx(100, rel=0.05)
    assert fp64[2] < result.bound[2]
    for name in ("fp64", "fp32", "bf16"):
        assert result.warned[name] == [error > 0.5 for error in result.errors[name]]


# matplotlib 3.9 calls pyparsing by names that are deprecated now.
@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:(matplotlib|pyparsing)")
def test_one_command_writes_everything_and_its_config_repeats_it():
    scipy.io.mmwrite("a $_$ b.mtx", scipy.sparse.diags_array([0.0, 2.0, 3.0]))
    small = ["random.dim=5", "file.num_samples=[4,8]", "median.trials=1", "alpha.alphas=[1e-2,1]"]
    main(["file.path=a $_$ b.mtx", "runs=2", *small])
    folder = Path("runs/paper")
    for name in ("gaussian", "uniform", "file", "median", "alpha"):
        assert json.loads((folder / f"{name}.json").read_text())["version"] == 1
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    main([str(folder / "paper.yaml"), "experiments=[]", "output_dir=again"])
    assert Path("again/file.json").read_text() == (folder / "file.json").read_text()


def test_without_matplotlib_the_numbers_are_still_written(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    scipy.io.mmwrite("dense.mtx", MATRIX)
    main([str(CONFIGS / "matrix_file.yaml"), "file.path=dense.mtx", "file.num_samples=[5]"])
    assert {path.name for path in Path("runs/paper-file").glob("[!.]*")} == {
        "file.json",
        "paper.yaml",
    }
    assert "zo-precond[plots]" in capsys.readouterr().out


def test_the_shipped_configs_load():
    assert load_section(PaperConfig, DEFAULT_CONFIG) == PaperConfig()
    assert load_section(PaperConfig, CONFIGS / "many_runs.yaml").runs > PaperConfig().runs


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("median.deltas=[1.5]", "median.deltas"),
        ("random.num_samples=[1]", "random.num_samples"),
        ("experiments=[file]", "needs a matrix"),
        ("experiments=[]", "experiments is empty"),
        ("run=3", "runs"),
        ("file.path=holow.mtx", "Did you mean hollow.mtx"),
        ("file.path=hollow.mtx", "all zero"),
        ("file.path=wide.mtx", "square"),
        ("file.path=.", "Cannot read the matrix"),
        ("wide.mtx", "file.path=wide.mtx"),
        ("output_dir=wide.mtx", "Change output_dir"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(argument, message):
    scipy.io.mmwrite("hollow.mtx", 1 - np.eye(2))
    scipy.io.mmwrite("wide.mtx", np.ones((2, 3)))
    with pytest.raises(UserError, match=message):
        main([argument])
    assert not Path("runs").exists()
