"""What the paper's experiments take. The defaults are the paper's own settings."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from zo_precond.settings.base import Section

Experiment = Literal["gaussian", "uniform", "file", "median", "alpha"]
# Centring needs two samples.
SampleSizes = Annotated[list[Annotated[int, Field(ge=2)]], Field(min_length=1)]


class RandomMatrices(Section):
    dim: int = Field(default=100, ge=1, le=5000, description="Rows of each random matrix.")
    num_samples: SampleSizes = Field(
        default=[10, 50, 100, 250, 500, 750, 1000], description="The values of N."
    )


class MatrixFile(Section):
    path: str | None = Field(default=None, description="A Matrix Market file.")
    num_samples: SampleSizes = Field(
        default=[100, 1000, 5000, 10_000, 50_000, 100_000], description="The values of N."
    )


class MedianConfig(Section):
    deltas: list[Annotated[float, Field(gt=0, lt=1)]] = Field(
        default=[0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01],
        min_length=1,
        description="The failure probabilities δ, each of which sets T.",
    )
    num_samples: int = Field(default=100, ge=1, description="N′, which sets each entry's ε.")
    trials: int = Field(default=200, ge=1, description="Runs of Algorithm 2 for each δ.")


class AlphaConfig(Section):
    alphas: list[Annotated[float, Field(ge=1e-30, le=1e6)]] = Field(
        default=[float(f"{digit}e{power}") for power in range(-8, 1) for digit in (1, 3)],
        min_length=1,
        description="The values of α.",
    )
    dim: int = Field(default=100, ge=1, le=5000, description="Features of the logistic loss.")
    queries: int = Field(default=200, ge=1, le=10_000, description="Directions for each α.")


class PaperConfig(Section):
    version: Literal[1] = Field(default=1, description="The version of this format.")
    experiments: list[Experiment] = Field(
        default=["gaussian", "uniform", "median", "alpha"],
        description="What to run. Giving file.path adds 'file'.",
    )
    random: RandomMatrices = Field(default=RandomMatrices(), description="The random matrices.")
    file: MatrixFile = Field(default=MatrixFile(), description="A matrix of your own.")
    median: MedianConfig = Field(default=MedianConfig(), description="Algorithm 2 against δ.")
    alpha: AlphaConfig = Field(default=AlphaConfig(), description="The oracle against α.")
    runs: int = Field(default=10, ge=1, description="Runs over which each error is averaged.")
    seed: int = Field(default=0, ge=0, description="Fixes the matrices and the directions.")
    output_dir: str = Field(default="runs/paper", min_length=1, description="Where results go.")

    path_keys: ClassVar[tuple[str, ...]] = ("file.path",)

    @model_validator(mode="after")
    def _match_experiments_to_the_file(self) -> Self:
        if self.file.path is not None:
            self.experiments = [*self.experiments, "file"]
        elif "file" in self.experiments:
            raise ValueError("The experiment 'file' needs a matrix: add file.path=MATRIX.mtx.")
        if not self.experiments:
            raise ValueError("experiments is empty. Name at least one, or give file.path.")
        self.experiments = list(dict.fromkeys(self.experiments))
        return self
