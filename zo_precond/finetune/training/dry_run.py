"""What a run would cost, from a few of its steps and evaluation batches. Nothing is written."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np
import torch

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.identity import OtherRunError
from zo_precond.finetune.outputs.progress import describe_duration
from zo_precond.finetune.outputs.records import DamagedError
from zo_precond.finetune.training.batches import steps_in_epoch
from zo_precond.finetune.training.feed import Feed
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.loop import check_first_step, flat_steps_watched
from zo_precond.finetune.training.machine.processes import Processes
from zo_precond.finetune.training.monitoring.meters import free_memory_bytes, peak_memory_bytes
from zo_precond.finetune.training.optimizers import Optimizer
from zo_precond.finetune.training.plan import Plan
from zo_precond.finetune.training.run import explained_errors
from zo_precond.finetune.training.settings import set_up
from zo_precond.finetune.training.validation.evaluation import evaluation_batches
from zo_precond.finetune.training.validation.inspection import predicts_labels, write_samples
from zo_precond.integrations.accelerate import reshard_all
from zo_precond.settings.failures import LESS_MEMORY

# Steps are timed until there are enough of them, or they have taken long enough.
_MOST_TIMED_STEPS = 12
_MOST_TIMED_SECONDS = 10.0
_TIMED_EVALUATION_BATCHES = 3
_SIZED_STEPS = 128


@dataclass(frozen=True)
class Pace:
    """The first step stands apart, since it also measures the model's curvature."""

    first_step_seconds: float
    first_step_passes: int
    seconds_per_pass: float
    passes_per_step: float

    def steps_within(self, plan: Plan) -> int:
        later = []
        if plan.steps is not None:
            later.append(plan.steps - 1.0)
        if plan.forward_passes is not None:
            later.append((plan.forward_passes - self.first_step_passes) / self.passes_per_step)
        if plan.seconds is not None:
            step_seconds = self.seconds_per_pass * self.passes_per_step
            later.append(max(0.0, (plan.seconds - self.first_step_seconds) / step_seconds))
        return max(0, 1 + int(min(later)))

    def passes(self, steps: int) -> int:
        return round(self.first_step_passes + (steps - 1) * self.passes_per_step) if steps else 0

    def seconds(self, steps: int) -> float:
        later_passes = self.passes(steps) - self.first_step_passes
        return self.first_step_seconds + later_passes * self.seconds_per_pass if steps else 0.0


def dry_run(config: RunConfig) -> None:
    """Print the time and the memory that a run of `config` from its start is expected to take."""
    started = time.perf_counter()
    processes, folder = Processes(config), RunFolder(config.output_dir)
    room = free_memory_bytes()
    with explained_errors():
        try:
            setup = set_up(config, processes, folder if folder.has_results() else None)
        except (OtherRunError, DamagedError):  # Nothing is written, so that run is not in the way.
            setup = set_up(config, processes, None)
        job, *_, examples, feed, optimizer, plan = setup
        job.note_start()
        check_first_step(plan, optimizer)
        loading = time.perf_counter() - started
        processes.say(
            "Trying the longest batches. If the system kills this process, the run does not fit."
        )
        evaluation = _time_evaluation(job)
        # The report takes one more pass over labelled rows, or generations before and after.
        samples = _timed(job, partial(write_samples, job))
        report = evaluation if predicts_labels(job) else 2 * samples
        with flat_steps_watched(job):
            pace = _time_steps(job, feed, optimizer, examples)
    lines = [*_time_lines(plan, pace, loading, evaluation, report), *_memory_lines(job, room)]
    processes.leave()
    if processes.is_main:
        print("\n".join(["Dry run: nothing was written.", *lines]))


def _timed(job: Job, work: Callable[[], object]) -> float:
    """The seconds of the slowest process, so that all go by the same figure."""
    started = time.perf_counter()
    work()
    if job.loaded.device.type != "cpu":
        torch.accelerator.synchronize()
    return max(job.processes.gather(time.perf_counter() - started))


def _time_evaluation(job: Job) -> float:
    """The seconds of a whole evaluation, from its longest batch and a few across the others."""
    task, processes = job.task, job.processes
    longest, *others = evaluation_batches(task, job.validation, job.config.train.evaluation_rows)

    def evaluate(rows: list[int]) -> None:
        with task.loaded.inference():
            task.evaluate(task.collate([job.validation[row] for row in rows]))

    seconds = _timed(job, partial(evaluate, longest))
    if others:
        count = min(len(others), _TIMED_EVALUATION_BATCHES)
        middles = [others[(2 * part + 1) * len(others) // (2 * count)] for part in range(count)]
        seconds += len(others) * fmean(_timed(job, partial(evaluate, rows)) for rows in middles)
    reshard_all(job.loaded.model)
    sharers = 1 if processes.sharded and task.generates else processes.count
    return seconds / min(sharers, 1 + len(others))


def _time_steps(job: Job, feed: Feed, optimizer: Optimizer, examples: Any) -> Pace:
    def take(source: Feed, step: int) -> tuple[float, int]:
        def work() -> None:
            closure, weight = source.closure(step)
            optimizer.step(closure, weight=weight)

        before = optimizer.forward_passes
        return _timed(job, work), optimizer.forward_passes - before

    first_seconds, first_passes = take(feed, 0)
    timed: list[tuple[float, int]] = []
    for step in job.processes.on_main(_typical_steps, job, feed, len(examples)):
        timed.append(take(feed, step))
        if sum(seconds for seconds, _ in timed) > _MOST_TIMED_SECONDS:
            break
    take(Feed(job, _longest(job, examples), feed.by_row), 0)
    seconds, passes = np.sum(timed, axis=0).tolist()
    # The first steps measure curvature more often than the rest of the run does.
    settled = fmean(count for _, count in timed[len(timed) // 2 :])
    return Pace(first_seconds, first_passes, seconds / passes, settled)


def _longest(job: Job, examples: Any) -> Any:
    longest = type(examples)()
    for row in evaluation_batches(job.task, examples, job.config.train.batch_size)[0]:
        longest.append(examples[row])
    return longest


def _typical_steps(job: Job, feed: Feed, rows: int) -> list[int]:
    """The steps whose batches are nearest to the mean size, padding included."""
    count = min(_SIZED_STEPS, max(steps_in_epoch(rows, job.config.train.batch_size), 16))
    sizes = np.array([sum(map(_padded_tokens, feed.batches(step))) for step in range(count)])
    return np.argsort(np.abs(sizes - sizes.mean()), kind="stable")[:_MOST_TIMED_STEPS].tolist()


def _padded_tokens(batch: Any) -> int:
    lengths = [len(e.prompt) + max(map(len, e.continuations), default=0) for e in batch.examples]
    return len(lengths) * max(lengths, default=0)


def _time_lines(
    plan: Plan, pace: Pace, loading: float, evaluation: float, report: float
) -> list[str]:
    steps = pace.steps_within(plan)
    between = sum(map(plan.evaluates_at, range(1, steps)))
    training = pace.seconds(steps) + between * evaluation
    if plan.seconds is not None and training > plan.seconds:
        steps, training = max(1, int(steps * plan.seconds / training)), plan.seconds
        between = sum(map(plan.evaluates_at, range(1, steps)))
    ends = 2 if steps else 1
    total = loading + training + ends * evaluation + report
    return [
        f"Expected time: about {describe_duration(total)}, not counting saving",
        f"  Loading: {describe_duration(loading)}",
        f"  Training: about {steps:,} steps and {pace.passes(steps):,} forward passes, "
        f"at {pace.seconds_per_pass:.3g} s a pass",
        f"  Evaluation: {between + ends} × {describe_duration(evaluation)}, "
        f"and {describe_duration(report)} for the report",
    ]


def _memory_lines(job: Job, room: int) -> list[str]:
    processes, device = job.processes, job.loaded.device
    # Processes on one machine share its memory.
    machine = processes.rank - processes.accelerator.local_process_index
    peaks = processes.gather((machine, peak_memory_bytes()))
    uses = {"Peak memory": (sum(peak for where, peak in peaks if where == machine), room)}
    if device.type == "cuda":
        for index in range(torch.cuda.device_count()):
            if peak := torch.cuda.max_memory_reserved(index):
                free = torch.cuda.mem_get_info(index)[0] + torch.cuda.memory_reserved(index)
                uses[f"Peak memory on cuda:{index}"] = peak, free
    elif device.type == "mps":
        held = torch.mps.driver_allocated_memory()
        uses["Memory on mps"] = held, torch.mps.recommended_max_memory()
    lines = [
        f"{name}: {peak / 1e9:.2f} GB of {free / 1e9:.2f} GB available"
        for name, (peak, free) in uses.items()
    ]
    fits = all(processes.gather(all(peak <= free for peak, free in uses.values())))
    return [*lines, "The run fits." if fits else f"The run does not fit. {LESS_MEMORY}"]
