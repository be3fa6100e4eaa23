"""The one place where a run's config is resolved: from its folder, its rows and its model."""

import json
import logging
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.config.migration import RETIRED_KEYS
from zo_precond.finetune.data import Splits
from zo_precond.finetune.outputs import identity
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.stored_settings import OPEN_VALUES, inherited_settings
from zo_precond.finetune.training.feed import Feed
from zo_precond.finetune.training.job import Job, load_data, load_job
from zo_precond.finetune.training.machine.processes import Processes
from zo_precond.finetune.training.misread import check_read_rightly
from zo_precond.finetune.training.optimizers import (
    Optimizer,
    build_optimizer,
    with_optimizer_defaults,
)
from zo_precond.finetune.training.plan import Plan, make_plan
from zo_precond.finetune.training.probing import probes_rows
from zo_precond.settings.errors import UserError, shorten
from zo_precond.settings.loader import resolve
from zo_precond.settings.overrides import get_value, set_value

if TYPE_CHECKING:
    from zo_precond.finetune.text.examples import Examples

logger = logging.getLogger(__name__)


class Setup(NamedTuple):
    job: Job
    """Its config is final, and is the one that the run stores."""
    splits: Splits
    rows: dict[str, str]
    """The hash of each split."""
    asked_format: str | None
    """The chat format under which the rows were read, and hashed."""
    examples: "Examples"
    feed: Feed
    optimizer: Optimizer
    plan: Plan


def set_up(
    config: RunConfig, processes: Processes, earlier: RunFolder | None, **model: Any
) -> Setup:
    """All that steps need. `earlier` holds the run to go on with. Cheap checks come first.

    `model` has keys of that section which a replay may change, as a run may not.
    """
    if earlier:
        config = processes.on_main(inheriting, config, earlier)
    for key, value in () if earlier else RETIRED_KEYS.items():
        if config.states(key) and attrgetter(key)(config) != value:
            raise UserError(f"{key} is only for runs that began with it. Remove it.")
    config = with_optimizer_defaults(config).model_copy(deep=True)
    config.model = config.model.model_copy(update=model)
    config.train.steps, asked_format = config.train.max_steps, config.task.chat_format
    config, splits = load_data(config)
    rows = processes.on_main(identity.hash_splits, splits)
    if earlier:
        processes.on_main(identity.check_rows_unchanged, earlier, config, rows)

    from zo_precond.finetune.models.adapting.saved_adapter import check_settings_apply
    from zo_precond.finetune.models.score_units import check_centered, dtype_for_scores

    if not earlier and config.task.kind == "regression":
        config.model.dtype = dtype_for_scores(config.model, config.task)
    job = load_job(config, splits, processes)
    if earlier:
        processes.on_main(check_read_rightly, earlier, job, splits.train)
    else:
        check_centered(job.loaded.score_units, config.task)
        if job.loaded.has_saved_adapter:
            check_settings_apply(job.loaded.model, config.model)
    examples = job.task.encode(splits.train, "training")
    by_row, config, task = probes_rows(job), job.config, job.config.task
    if config.optimizer.name != "mezo":
        config.optimizer.probing = "rows" if by_row else "weights"
    config.model.lora_targets = job.loaded.lora_targets or config.model.lora_targets
    task.date = job.task.date.isoformat() if job.task.date else task.date
    if task.writes and task.objective != "loss":
        task.temperature, task.num_generations, task.beta = task.sampling(by_row)
    feed, optimizer = feed_and_optimizer(job, examples, by_row)
    plan = make_plan(job, len(examples))
    return Setup(job, splits, rows, asked_format, examples, feed, optimizer, plan)


def feed_and_optimizer(job: Job, examples: Any, by_row: bool) -> tuple[Feed, Optimizer]:
    feed = Feed(job, examples, by_row)
    parameters = [parameter for _, parameter in job.loaded.trainable()]
    return feed, build_optimizer(job.config, parameters, feed.split, by_row)


def inheriting(config: RunConfig, folder: RunFolder) -> RunConfig:
    """`config` with the run's value for each key that it leaves out."""
    alone, document = with_optimizer_defaults(config), config.stated_values()
    today, unusual = alone.model_dump(mode="json"), []
    for key, value in inherited_settings(folder, alone).items():
        set_value(document, tuple(key.split(".")), value)
        if key not in OPEN_VALUES and value != get_value(today, key.split(".")):
            unusual.append(f"{key}={shorten(json.dumps(value, ensure_ascii=False))}")
    if unusual:
        logger.info("The run keeps what this config leaves out: %s.", ", ".join(unusual))
    return resolve(RunConfig, document, [])
