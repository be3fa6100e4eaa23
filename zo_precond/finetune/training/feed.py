"""This process's share of each step's batch, in micro-batches."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn

from zo_precond.finetune.training.batches import BatchOrder, split_evenly
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.sampling import Sampler
from zo_precond.losses.prompt_cache import prompt_caching
from zo_precond.noise import derive_key
from zo_precond.settings.errors import UserError


class Feed:
    """Collates a step's rows. `split` tells the optimizer what the processes share out.

    Attributes:
        tokens: The positions that this process's closures have put through the model, with padding.
        sampler: Where steps learn from replies that they sample.
    """

    def __init__(self, job: Job, examples: Any, by_row: bool) -> None:
        train, task = job.config.train, job.task
        self.tokens = 0
        self.caches_prompts = train.cache_prompts
        self._embeddings = _token_embeddings(job.loaded.base)
        self.by_row, self._loaded = by_row, job.loaded
        self._task, self._examples = task, examples
        self.longest_row = max(examples.lengths, default=0)
        self._micro_batch_size, self._seed = train.micro_batch_size, train.seed
        self._order = BatchOrder(
            len(examples),
            train.batch_size,
            train.seed,
            strata=task.strata(examples) if train.balance else None,
            lengths=task.lengths(examples) if train.group_by_length else None,
        )
        self.split, shares_rows = _choose_split(
            job, self._order.batch_size, task.couples_rows and not by_row
        )
        processes = job.processes
        self._repeats_rows = self.split == "batch" and not shares_rows and not processes.is_main
        self._share = slice(processes.rank, None, processes.count) if shares_rows else slice(None)
        if shares_rows and by_row:
            # A row's noise goes by its number over all processes, which must be as in one process.
            own = split_evenly(range(self._order.batch_size), processes.count)[processes.rank]
            self._share = slice(own[0], own[-1] + 1)
        sampling = task.config.sampling(by_row)
        self.sampler = (
            Sampler(job, examples, sampling, shares_rows) if sampling.replies > 1 else None
        )

    def batches(self, step: int) -> list[Any]:
        rows = self._order.rows(step)[self._share]
        parts = -(-len(rows) // self._micro_batch_size) if self._micro_batch_size else 1
        batches = []
        for part in split_evenly(rows, parts):
            batch = self._task.collate([self._examples[row] for row in part])
            if self._task.config.temperature:
                batch.seeds = [derive_key(self._seed, step, row) for row in part]
            batches.append(batch)
        return batches

    def closure(self, step: int) -> tuple[Callable[[], Tensor], float]:
        """What the optimizer's `step` takes: the closure, and this process's weight.

        Replies are sampled and scored here, once, so this is where a reward may fail.
        """
        task, sampler = self._task, self.sampler
        if sampler:
            rows = self._order.rows(step)
            prompts = [self._examples[row] for row in rows[self._share]]
            with self._running():
                batches = sampler.draw(step, range(len(rows))[self._share], prompts)
        else:
            batches = self.batches(step)

        def losses() -> Tensor:
            with self._running():
                if sampler:
                    return sampler.losses(batches)
                return task.row_losses(batches) if self.by_row else task.objective(batches)

        weight = sum(map(task.weight, batches))
        # Processes that all take the whole batch would count its rows several times.
        return losses, 0.0 if self.by_row and self._repeats_rows else weight

    @contextmanager
    def _running(self) -> Iterator[None]:
        with ExitStack() as stack, self._loaded.autocast(), prompt_caching(self.caches_prompts):
            for embedding in self._embeddings:
                stack.enter_context(embedding.register_forward_hook(self._count_tokens))
            yield

    def _count_tokens(self, _module: nn.Module, _inputs: Any, embedded: Tensor) -> None:
        self.tokens += embedded.shape[:-1].numel()


def _token_embeddings(model: Any) -> list[nn.Module]:
    """An encoder and a decoder may each have a module of their own around one table."""
    table = model.get_input_embeddings()
    modules = [module for module in model.modules() if isinstance(module, nn.Embedding)]
    return [module for module in modules if module.weight is table.weight] or [table]


def _choose_split(job: Job, batch_size: int, couples_rows: bool) -> tuple[str, bool]:
    """The optimizer's `split`, and whether each process takes only some of the rows."""
    asked, task, count = job.config.train.split, job.task, job.processes.count
    if count == 1:
        return "batch", False
    if job.processes.sharded:
        # Every pass gathers all shards, so all processes must make the same passes together.
        if asked == "probes":
            raise UserError("train.split=probes does not work under FSDP2. Set train.split=auto.")
        if couples_rows or task.generates:
            return "batch", False
        if batch_size % count:
            raise UserError(
                f"Under FSDP2 the {batch_size} rows of a batch must divide evenly among the "
                f"{count} processes. Set train.batch_size to a multiple of {count}."
            )
        return "batch", True
    if asked == "batch" and couples_rows:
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
    if asked == "probes" or couples_rows or batch_size < count:
        return "probes", False
    return "batch", True
