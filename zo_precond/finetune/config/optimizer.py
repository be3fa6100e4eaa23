"""The `optimizer` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import AliasChoices, Field, model_validator

from zo_precond.settings.base import Section

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]

NOT_FOR_MEZO = ("probing", "guided", "num_samples", "preconditioner", "directions", "repeats")


class OptimizerConfig(Section):
    """Which optimizer runs, and how. A key left out takes the optimizer's own default."""

    name: Literal["zo_precond", "mezo"] = Field(
        default="zo_precond", description="`zo_precond`, or the baseline `mezo`."
    )
    probing: Literal["auto", "rows", "weights"] | None = Field(
        default=None,
        description="What a probe perturbs. `auto`, the default, takes `rows` where they apply.",
    )
    guided: bool | None = Field(
        default=None,
        description="Whether a step that probes rows differentiates the loss as far as the last "
        "block's output. By default it does where the objective is the loss. If false, it uses "
        "the loss's values alone.",
    )
    lr: NonNegative | None = Field(
        default=None,
        description="The learning rate. For `zo_precond` it has no unit: it is divided by the "
        "measured curvature. For `mezo` it is the raw rate, and is required.",
    )
    alpha: Positive | Literal["auto"] | None = Field(
        default=None,
        description="The size α of a probe, or `auto` (`zo_precond` only). For rows it is a share "
        "of a layer's typical output, such as 0.05.",
    )
    num_samples: int | None = Field(
        default=None,
        ge=0,
        le=10_000_000,
        validation_alias=AliasChoices("num_samples", "N"),
        description="The number N of queries behind a curvature estimate. For rows, 0 makes no "
        "estimate. Alias: `N`.",
    )
    preconditioner: Literal["auto", "tensor", "role", "element", "none"] | None = Field(
        default=None,
        description="`none` measures no curvature. For weights: one curvature for each tensor, "
        "role of tensors, or element. `auto` means `role` if N is set.",
    )
    directions: int | None = Field(
        default=None,
        ge=1,
        le=100_000,
        description="Rounds of probes for each batch. By default there is 1 for rows, 4 for rows "
        "that are probed by value, and 8 for weights.",
    )
    repeats: int | None = Field(
        default=None,
        ge=1,
        le=1000,
        description="Multiplies the queries, and the estimates of which the median is taken (the "
        "paper's T).",
    )
    weight_decay: NonNegative | None = Field(default=None, description="Decoupled weight decay.")
    schedule: Literal["constant", "linear", "cosine"] = Field(
        default="constant",
        description="How the learning rate falls to zero over the run, if it does.",
    )
    warmup_steps: int = Field(
        default=0,
        ge=0,
        description="Steps over which the learning rate first rises to its full value.",
    )

    @model_validator(mode="after")
    def _check_samples(self) -> Self:
        if self.num_samples == 0 and self.probing == "weights":
            raise ValueError(
                "optimizer.N must be at least 1 for probing weights. To make no estimate, set "
                "optimizer.preconditioner=none"
            )
        return self

    @model_validator(mode="after")
    def _check_mezo(self) -> Self:
        if self.name != "mezo":
            return self
        if self.lr is None:
            raise ValueError("mezo has no default learning rate: set optimizer.lr, such as 1e-6")
        if self.alpha == "auto":
            raise ValueError("mezo needs a number for optimizer.alpha, such as 1e-3")
        for key in NOT_FOR_MEZO:
            if getattr(self, key) is not None:
                raise ValueError(f"mezo does not use optimizer.{key}: remove it, or set it to null")
        return self

    def arguments(self) -> dict[str, Any]:
        """The keywords for the optimizer's constructor: only those that have a value."""
        return self.model_dump(
            exclude={"name", "probing", "schedule", "warmup_steps"}, exclude_none=True
        )
