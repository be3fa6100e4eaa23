"""A config's data, model and task, loaded and placed on this process's device."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.data import Splits
from zo_precond.finetune.data.fields.chat_formats import load_task_splits
from zo_precond.finetune.data.fields.rows import check_splits
from zo_precond.finetune.outputs.progress import make_bar
from zo_precond.finetune.training.machine.processes import Processes
from zo_precond.finetune.training.validation.evaluation import evaluate_examples, spread
from zo_precond.finetune.training.validation.unseen import (
    start_of_run,
    with_split_of_run,
    without_seen_rows,
)
from zo_precond.integrations.accelerate import prepare_model, reshard_all
from zo_precond.settings.errors import UserError

if TYPE_CHECKING:
    from zo_precond.finetune.models import LoadedModel
    from zo_precond.finetune.tasks import Task
    from zo_precond.finetune.tasks.writing import WritingTask
    from zo_precond.finetune.training.side_figures import Measure

logger = logging.getLogger(__name__)


@dataclass
class Job:
    config: RunConfig
    processes: Processes
    loaded: "LoadedModel"
    task: "Task"
    validation: Any
    start: Any = None
    """For a reward: replies that the starting model wrote to validation prompts."""

    def note_start(self) -> None:
        """Have evaluations report the drift from the model as it is now."""
        from zo_precond.finetune.text.examples import Examples

        train, task = self.config.train, cast("WritingTask", self.task)
        if not _has_drift(self.config):
            return
        asked = [self.validation[row] for row in spread(len(self.validation), train.eval_replies)]
        with self.loaded.inference():
            self.start = Examples.of(task.own_replies(asked, 0, train.evaluation_rows))
        reshard_all(self.loaded.model)

    def evaluate(self, between_batches: Callable[[], None] = lambda: None) -> dict[str, float]:
        """The model's figures on the validation rows, in the precision that it is saved in."""
        figures = self._figures(self.task, self.validation, between_batches)
        if self.start:
            drift = cast("WritingTask", self.task).drift
            figures |= self._figures(self.task, self.start, between_batches, drift)
        return figures

    def side_figures(self, between_batches: Callable[[], None] = lambda: None) -> dict[str, float]:
        """Those that cost too much for every evaluation, such as the share of right replies."""
        figures: dict[str, float] = {}
        for task, examples, totals, generates in self.side_measures:
            figures |= self._figures(task, examples, between_batches, totals, generates)
        return figures

    @cached_property
    def side_measures(self) -> list["Measure"]:
        from zo_precond.finetune.training.side_figures import side_measures

        return list(side_measures(self.task, self.validation, self.config.train.eval_replies))

    def _figures(
        self, task: "Task", examples: Any, between_batches: Callable[[], None], *more: Any
    ) -> dict[str, float]:
        with make_bar("Evaluating", "batch", shown=self.processes.is_main, passing=True) as bar:

            def on_batch(done: int, total: int) -> None:
                bar.total = total
                bar.update(done - bar.n)
                between_batches()

            rows = self.config.train.evaluation_rows
            figures = evaluate_examples(task, examples, rows, self.processes, on_batch, *more)
        reshard_all(self.loaded.model)
        return figures


def load_data(config: RunConfig) -> tuple[RunConfig, Splits]:
    """The config with its chat format settled, and the rows, checked without the model."""
    config = with_split_of_run(config)
    task, splits = load_task_splits(config.task, config.data, config.train.seed)
    config = config.model_copy(update={"task": task})
    for key in () if task.is_chat else ("system", "chat_template", "chat_template_kwargs"):
        if getattr(task, key):
            raise UserError(
                f"task.{key} is for conversations, and these rows are plain text. Write it into "
                "task.template, or set task.chat_format=prompt_completion."
            )
    if remark := check_splits(config.task, splits.train, splits.validation):
        logger.warning("%s", remark)
    return config, without_seen_rows(config, splits)


def load_job(
    config: RunConfig, splits: Splits, processes: Processes, *, trains: bool = True
) -> Job:
    # These import transformers, which takes seconds: bad input has been refused by now.
    import transformers

    from zo_precond.finetune.models import load_model
    from zo_precond.finetune.models.offloading import check_only_frozen_offloaded
    from zo_precond.finetune.models.quantization import check_trainable
    from zo_precond.finetune.tasks import build_task

    if not processes.is_main:
        transformers.logging.disable_progress_bar()
    _check_launch(config, processes)
    loaded = load_model(
        _model_to_load(config),
        config.task,
        seed=config.train.seed,
        device=processes.device,
        # Under FSDP2 only each process's shards reach its device.
        keep_on_host=processes.sharded,
    )
    if trains:
        check_trainable(loaded.model, config.model)
        check_only_frozen_offloaded(loaded.model)
    if processes.sharded:
        prepare_model(processes.accelerator, loaded.model)
    task = build_task(config.task, loaded)
    reshard_all(loaded.model)
    return Job(config, processes, loaded, task, task.encode(splits.validation, "validation"))


def evaluate_config(config: RunConfig) -> dict[str, float]:
    config, splits = load_data(config)
    processes = Processes(config)
    references = replies = None
    if config.task.kind == "preference" and (start := start_of_run(config, or_folder=True)):
        # Against itself, a tuned model would always tie.
        references = load_job(start, splits, processes, trains=False).validation
    elif _has_drift(config) and (start := start_of_run(config)):
        replies = _replies_of_start(start, splits, processes)
    job = load_job(config, splits, processes, trains=False)
    if references and _same_tokens(references, job.validation):
        job.validation = references
    elif config.task.kind == "preference":
        logger.warning(
            "No run says where this model began, so it is its own reference, and only "
            "chosen_likelier tells how good it is. For wins, set output_dir to its run's folder."
        )
    job.start = replies
    figures = job.evaluate() | job.side_figures()
    processes.leave()
    return figures


def _same_tokens(first: Any, second: Any) -> bool:
    return all(a.continuations == b.continuations for a, b in zip(first, second, strict=True))


def _has_drift(config: RunConfig) -> bool:
    return (
        config.task.writes and config.task.objective == "reward" and config.train.eval_replies > 0
    )


def _replies_of_start(start: RunConfig, splits: Splits, processes: Processes) -> Any:
    try:
        job = load_job(start, splits, processes, trains=False)
    except UserError as error:
        logger.warning("The drift is left out, since it needs the starting model. %s", error)
        return None
    job.note_start()
    return job.start


def _model_to_load(config: RunConfig) -> ModelConfig:
    """The default LoRA targets suit probes of rows. Those of weights want fewer weights."""
    model, optimizer, task = config.model, config.optimizer, config.task
    probes_weights = (
        optimizer.name == "mezo"
        or optimizer.probing == "weights"
        or optimizer.preconditioner == "element"
        or (task.objective == "f1" and task.kind not in ("completion", "question_answering"))
    )
    if model.adapter == "lora" and not model.lora_targets and probes_weights:
        return model.model_copy(update={"lora_targets": ["usual"]})
    return model


def _check_launch(config: RunConfig, processes: Processes) -> None:
    if processes.count > 1 and config.model.device_map:
        raise UserError(
            "model.device_map spreads the model over devices within one process. Launch one "
            "process, or remove it and launch with FSDP2."
        )
    if processes.sharded and config.model.quantize != "none":
        raise UserError("FSDP2 cannot shard a quantised model. Set model.quantize=none.")
