"""This process's share of each step's batch, in micro-batches."""

from typing import Any

from zo_precond.finetune.training.batches import BatchOrder, split_evenly
from zo_precond.finetune.training.job import Job
from zo_precond.settings.errors import UserError


class Feed:
    """Collates a step's rows. `split` tells the optimizer what the processes share out."""

    def __init__(self, job: Job, examples: Any) -> None:
        train, task = job.config.train, job.task
        self._task, self._examples = task, examples
        self._micro_batch_size = train.micro_batch_size
        self._order = BatchOrder(
            len(examples),
            train.batch_size,
            train.seed,
            strata=task.strata(examples) if train.balance else None,
            lengths=task.lengths(examples) if train.group_by_length else None,
        )
        self.split, shares_rows = _choose_split(job, self._order.batch_size)
        processes = job.processes
        self._share = slice(processes.rank, None, processes.count) if shares_rows else slice(None)

    def batches(self, step: int) -> list[Any]:
        rows = self._order.rows(step)[self._share]
        parts = -(-len(rows) // self._micro_batch_size) if self._micro_batch_size else 1
        return [
            self._task.collate([self._examples[row] for row in part])
            for part in split_evenly(rows, parts)
        ]


def _choose_split(job: Job, batch_size: int) -> tuple[str, bool]:
    """The optimizer's `split`, and whether each process takes only some of the rows."""
    asked, task, count = job.config.train.split, job.task, job.processes.count
    if count == 1:
        return "batch", False
    if job.processes.sharded:
        # Every pass gathers all shards, so all processes must make the same passes together.
        if asked == "probes":
            raise UserError("train.split=probes does not work under FSDP2. Set train.split=auto.")
        if task.couples_rows or task.generates:
            return "batch", False
        if batch_size % count:
            raise UserError(
                f"Under FSDP2 the {batch_size} rows of a batch must divide evenly among the "
                f"{count} processes. Set train.batch_size to a multiple of {count}."
            )
        return "batch", True
    if asked == "batch" and task.couples_rows:
        raise UserError(
            "This objective is not a mean over rows, so processes cannot split a batch. Set "
            "train.split=probes, or train on the plain loss: task.objective=loss and "
            "task.calibrate=false."
        )
    if asked == "batch" and batch_size < count:
        raise UserError(
            f"{count} processes cannot split a batch of {batch_size}. Raise train.batch_size, or "
            "set train.split=probes."
        )
    if asked == "probes" or task.couples_rows or batch_size < count:
        return "probes", False
    return "batch", True
