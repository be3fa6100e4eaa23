import pytest
from tiny_runs import WEIGHTS, write_job

from zo_precond.cli import main


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    return write_job(tmp_path_factory.mktemp("job"))


@pytest.fixture(scope="session")
def train(job):
    """`zo-precond train` on the tiny job, in this process. Returns the exit status."""
    return lambda output, *more: main(["train", str(job), f"output_dir={output}", *more])


@pytest.fixture(scope="session")
def straight(train, tmp_path_factory):
    """The folder of a run that nothing disturbed. Copy it before changing it."""
    output = tmp_path_factory.mktemp("straight") / "run"
    assert train(output) == 0
    return output


@pytest.fixture(scope="session")
def of_weights(train, tmp_path_factory):
    """As `straight`, for a run that probed weights."""
    output = tmp_path_factory.mktemp("of_weights") / "run"
    assert train(output, WEIGHTS) == 0
    return output
