"""The settings that a run goes by: its config's, then its folder's, then today's defaults."""

import json
import logging
from typing import Any

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.stored_settings import OPEN_VALUES, inherited_settings
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.optimizers import with_optimizer_defaults
from zo_precond.settings.errors import UserError, shorten
from zo_precond.settings.loader import resolve
from zo_precond.settings.overrides import get_value, set_value

logger = logging.getLogger(__name__)


def check_settings(folder: RunFolder, config: RunConfig) -> dict[str, Any]:
    """Refuse a config that cannot run in the folder. Returns what it takes over from there."""
    if folder.has_results():
        return inherited_settings(folder, with_optimizer_defaults(config))
    refuse_ambiguous(config)
    return {}


def refuse_ambiguous(config: RunConfig) -> None:
    """A config with no version may have been written when runs probed weights."""
    optimizer = config.optimizer
    if config.states("version") or optimizer.probing or optimizer.name == "mezo":
        return
    scaled = {"optimizer.alpha": optimizer.alpha, "optimizer.N": optimizer.num_samples}
    if keys := [key for key, value in scaled.items() if value not in (None, "auto", 0)]:
        raise UserError(
            f"This config sets {' and '.join(keys)}, whose scale for probing rows differs from "
            "that for weights, and does not say which is meant. If it was written for weights, "
            "add optimizer.probing=weights. To probe rows, which is the default and needs far "
            f"fewer passes, remove {' and '.join(keys)}, or add optimizer.probing=rows."
        )


def completed(config: RunConfig, inherited: dict[str, Any]) -> RunConfig:
    """`config` with the `inherited` values, and with today's defaults for what is still open."""
    if inherited:
        _say_what_differs(with_optimizer_defaults(config), inherited)
        document = config.stated_values()
        for key, value in inherited.items():
            set_value(document, tuple(key.split(".")), value)
        config = resolve(RunConfig, document, [])
    train = config.train.model_copy(update={"steps": config.train.max_steps})
    return with_optimizer_defaults(config).model_copy(update={"train": train})


def check_saved_adapter(job: Job) -> None:
    """A new run that goes on from an adapter cannot change its shape."""
    from zo_precond.finetune.models.adapting.saved_adapter import check_settings_apply

    if job.loaded.has_saved_adapter:
        check_settings_apply(job.loaded.model, job.config.model)


def with_choices_made(job: Job, by_row: bool) -> RunConfig:
    """The job's config, with what could be decided only once the model was loaded."""
    config = job.config.model_copy(deep=True)
    if config.optimizer.name != "mezo":
        config.optimizer.probing = "rows" if by_row else "weights"
    config.model.lora_targets = job.loaded.lora_targets or config.model.lora_targets
    config.task.date = job.task.date.isoformat() if job.task.date else config.task.date
    if (task := config.task).writes and task.objective != "loss":
        task.temperature, task.num_generations, task.beta = task.sampling(by_row)
    return config


def _say_what_differs(config: RunConfig, inherited: dict[str, Any]) -> None:
    today = config.model_dump(mode="json")
    if unusual := [
        f"{key}={shorten(json.dumps(value, ensure_ascii=False))}"
        for key, value in inherited.items()
        if key not in OPEN_VALUES and value != get_value(today, key.split("."))
    ]:
        logger.info("The run keeps what this config leaves out: %s.", ", ".join(unusual))
