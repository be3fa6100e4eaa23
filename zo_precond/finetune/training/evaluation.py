"""A model's figures on a set of examples."""

from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from zo_precond.finetune.tasks import Task
    from zo_precond.finetune.training.processes import Processes

_LOWER_IS_BETTER = ("loss", "perplexity")


def evaluate_examples(
    task: "Task",
    examples: Any,
    batch_size: int,
    processes: "Processes | None" = None,
    on_batch: Callable[[int, int], None] | None = None,
) -> dict[str, float]:
    """The loss and the task's metrics. Each example counts once.

    Whole batches are dealt out to the processes, so their number does not change the result.
    `on_batch` is told how many of how many batches this process has done.
    """
    # The longest go first, so that too little memory shows at once.
    order = np.argsort(-np.asarray(task.lengths(examples), dtype=np.int64), kind="stable")
    batches = [order[start : start + batch_size] for start in range(0, len(order), batch_size)]

    rank, count = (0, 1) if processes is None else (processes.rank, processes.count)
    in_lockstep = processes is not None and processes.sharded
    if in_lockstep and task.generates:
        rank, count = 0, 1
    turns = range(rank, len(batches) + (-len(batches) % count if in_lockstep else 0), count)

    results = {}
    for done, turn in enumerate(turns, start=1):
        # A sharded model needs every process in every pass, even one that has run out of batches.
        rows = batches[min(turn, len(batches) - 1)]
        with task.loaded.inference():
            sums = task.evaluate(task.collate([examples[row] for row in rows.tolist()]))
        if turn < len(batches):
            results[turn] = {name: (float(total), float(n)) for name, (total, n) in sums.items()}
        if on_batch is not None:
            on_batch(done, len(turns))

    if processes is not None and count > 1:
        results = {turn: sums for part in processes.gather(results) for turn, sums in part.items()}
    return task.summarize(_means([results[turn] for turn in range(len(batches))]))


def is_better(metric: str, value: float, best: float) -> bool:
    return value < best if metric in _LOWER_IS_BETTER else value > best


def _means(batches: list[dict[str, tuple[float, float]]]) -> dict[str, float]:
    totals: dict[str, float] = defaultdict(float)
    counts: dict[str, float] = defaultdict(float)
    for sums in batches:
        for name, (total, count) in sums.items():
            totals[name] += total
            counts[name] += count
    return {name: totals[name] / counts[name] if counts[name] else float("nan") for name in totals}
