"""The whole config of a run."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal

from pydantic import Field, model_validator

from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.config.migration import RETIRED_KEYS, from_version_1
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.optimizer import NOT_FOR_MEZO, OptimizerConfig
from zo_precond.finetune.config.relocation import follow_move
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.config.train import LIMITS, TrainConfig
from zo_precond.settings.base import Section
from zo_precond.settings.loader import load_section, read_document, resolve
from zo_precond.settings.overrides import parse_override
from zo_precond.settings.paths import user_path

DEFAULT_JOB = Path(__file__).parent.parent / "default_job" / "config.yaml"


class RunConfig(Section):
    """A fine-tuning run."""

    version: Literal[1, 2] = Field(
        default=2,
        description="The version of this format, which may be left out. A config of version 1 is "
        "converted as it loads, and keeps its meaning.",
    )
    model: ModelConfig = Field(description="The model, and which of its weights are trained.")
    data: DataConfig = Field(description="The training and validation rows.")
    task: TaskConfig = Field(
        default_factory=lambda: TaskConfig.model_validate({}),
        description="What the model learns from a row.",
    )
    optimizer: OptimizerConfig = Field(
        default_factory=lambda: OptimizerConfig.model_validate({}), description="The optimizer."
    )
    train: TrainConfig = Field(
        default_factory=lambda: TrainConfig.model_validate({}),
        description="The length of the run, its batches and its checkpoints.",
    )
    output_dir: str = Field(
        default="runs/finetune",
        min_length=1,
        description="The folder for the results, relative to the working directory.",
    )

    @model_validator(mode="wrap")
    @classmethod
    def _migrate(cls, values: Any, validate: Any) -> Any:
        if not isinstance(values, dict) or values.get("version") != 1:
            return validate(values)
        config = validate(from_version_1(values))
        for section, key in (dotted.split(".") for dotted in RETIRED_KEYS):
            getattr(config, section).model_fields_set.discard(key)
        return config

    def starting_as(self, run: "RunConfig") -> "RunConfig":
        """This config, with the model and the chat template that `run` began with."""
        model = self.model.model_copy(update=run.model.model_dump(include={"name", "revision"}))
        task = self.task.model_copy(update={"chat_template": run.task.chat_template})
        return self.model_copy(update={"model": model, "task": task})

    path_keys: ClassVar = (
        "data.train",
        "data.validation",
        "data.name",
        "model.name",
        "task.chat_template",
        "task.reward",
        "task.figures",
    )
    displaces: ClassVar = {
        "data.name": (
            "data.train",
            "data.validation",
            "data.subset",
            "data.revision",
            "data.train_split",
            "data.validation_split",
            "data.columns",
        ),
        "model.name": ("model.revision",),
        "model.adapter=none": ("model.lora_targets",),
        "model.adapter=prefix": ("model.lora_targets",),
        "model.device": ("model.device_map", "model.max_memory"),
        "model.device=auto": (),
        "model.device_map": ("model.device",),
        "optimizer.name=mezo": tuple(f"optimizer.{key}" for key in NOT_FOR_MEZO),
        **{
            f"train.{key}": tuple(f"train.{other}" for other in LIMITS if other != key)
            for key in LIMITS
        },
    }


def load_config(
    path: str | os.PathLike[str] | None = None, overrides: Sequence[str] = ()
) -> RunConfig:
    """Read a run's config, changed by `key=value` overrides. None is the packaged default job."""
    if path is not None:
        document = read_document(RunConfig, path)
        follow_move(document, user_path(path))
        return resolve(RunConfig, document, [parse_override(text, RunConfig) for text in overrides])
    # The user has not seen this file, so nothing in it may outlive what it was written for.
    displaces = RunConfig.displaces | {"data.train": ("data.validation",), "task.kind": ("task",)}
    return load_section(RunConfig, DEFAULT_JOB, overrides, displaces=displaces)
