"""The `train` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from zo_precond.settings.base import Section

DEFAULT_STEPS = 1000
LIMITS = ("steps", "max_forward_passes", "epochs", "max_minutes")


class TrainConfig(Section):
    """How long a run lasts, what it sees in a step, and what it keeps."""

    steps: int | None = Field(
        default=None,
        ge=0,
        description=f"Optimizer steps; 0 only evaluates. {DEFAULT_STEPS} if no limit is set. With "
        "several limits, the run ends at the first that it reaches.",
    )
    max_forward_passes: int | None = Field(
        default=None, ge=0, description="A budget of forward passes, curvature probes included."
    )
    epochs: float | None = Field(
        default=None, gt=0, description="How often to go through the training rows, such as 0.5."
    )
    max_minutes: float | None = Field(
        default=None,
        gt=0,
        description="A limit on the minutes of training, summed over resumes. Loading, the "
        "evaluations before and after, and saving the model come on top.",
    )
    batch_size: int = Field(default=16, ge=1, description="Rows in a step, over all processes.")
    micro_batch_size: int | None = Field(
        default=None,
        ge=1,
        description="The most rows that go through the model at once. It saves memory, and "
        "gives the step of the whole batch.",
    )
    seed: int = Field(
        default=0,
        ge=0,
        lt=2**32,
        description="Seeds the directions, the order of rows, held-out rows and new weights.",
    )
    balance: bool = Field(
        default=True,
        description="Give each batch the classes in the proportions of the whole data.",
    )
    group_by_length: bool = Field(
        default=True, description="Put rows of like length in a batch, so that little is padding."
    )
    cache_prompts: bool = Field(
        default=True,
        description="Let a step hold the keys and values of several rows at once. If false, it "
        "needs a little less memory and more time.",
    )
    eval_every: Annotated[int, Field(ge=0)] | Literal["auto"] | None = Field(
        default="auto",
        description="Evaluate every so many steps, besides before and after the run. 0 never "
        "does. `auto` spaces evaluations so that they cost about a tenth of the run at most.",
    )
    eval_batch_size: int | None = Field(
        default=None,
        ge=1,
        description="Rows in an evaluation batch. By default `micro_batch_size`, or `batch_size`.",
    )
    eval_replies: int = Field(
        default=64,
        ge=0,
        description="For `completion` on the loss: the most validation rows whose replies are "
        "written and judged, before and after the run. For a reward: those that measure the drift.",
    )
    metric: str | None = Field(
        default=None,
        description="The validation figure that `keep_best` and `patience` go by; by default "
        "the task's objective. A loss is better when lower, and any other when higher.",
    )
    keep_best: bool | None = Field(
        default=None,
        description="Save the model of the best evaluation, rather than the last. By default "
        "true, unless `eval_every` is 0.",
    )
    patience: int | None = Field(
        default=None, ge=1, description="Stop after so many evaluations in a row with no new best."
    )
    save_every: int | None = Field(
        default=200, ge=1, description="Steps between checkpoints; null saves only on stopping."
    )
    keep_checkpoints: int = Field(
        default=2, ge=1, description="How many of the newest checkpoints stay."
    )
    trackers: list[str] = Field(
        default=[], description="accelerate's trackers to log to, such as `tensorboard` or `wandb`."
    )
    split: Literal["auto", "batch", "probes"] = Field(
        default="auto",
        description="What several processes share out: a batch's rows, or a step's probes. "
        "`auto` takes rows, unless the objective ties a batch's rows together or there are "
        "fewer rows than processes.",
    )
    timeout_seconds: int = Field(
        default=1800,
        ge=1,
        description="How long a process waits for the others before it gives up.",
    )

    @model_validator(mode="after")
    def _check_evaluations(self) -> Self:
        self.default_to(eval_every="auto", keep_best=self.eval_every != 0)
        for key in ("keep_best", "patience"):
            if getattr(self, key) and not self.eval_every:
                raise ValueError(f"train.{key} needs evaluations to compare: set train.eval_every")
        return self

    @property
    def max_steps(self) -> int | None:
        """The limit on steps, or None where the run has only other limits."""
        return DEFAULT_STEPS if all(getattr(self, key) is None for key in LIMITS) else self.steps

    @property
    def evaluation_rows(self) -> int:
        """Rows in an evaluation batch."""
        return self.eval_batch_size or min(
            self.micro_batch_size or self.batch_size, self.batch_size
        )
