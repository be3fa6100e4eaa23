"""When a run evaluates and when it ends, once the sizes of its data are known."""

import math
from dataclasses import dataclass

from zo_precond.finetune.training.batches import steps_in_epoch
from zo_precond.finetune.training.job import Job

# A step costs two or three passes, so this holds evaluation to a tenth of the run.
_STEPS_PER_VALIDATION_BATCH = 4
# A new best is also saved, which costs the same however few the validation rows are.
_LEAST_GAP = 50
_EVALUATIONS_BEFORE_DOUBLING = 10


@dataclass(frozen=True)
class Plan:
    """A limit of None does not apply. The run ends at the first that it reaches."""

    steps: int | None = None
    forward_passes: int | None = None
    seconds: float | None = None
    evaluation_gap: int | None = None
    gap_grows: bool = False
    steps_in_epoch: int = 1
    looks_early: bool = False

    def share_done(self, step: int, forward_passes: int, seconds: float, start: int = 0) -> float:
        """How far the run is towards its nearest limit. Steps count from `start`."""
        return max(
            (step - start) / (self.steps - start) if self.steps else 0.0,
            forward_passes / self.forward_passes if self.forward_passes else 0.0,
            seconds / self.seconds if self.seconds else 0.0,
        )

    def progress(self, step: int, forward_passes: int, seconds: float) -> tuple[int, int, float]:
        """The step, the steps that the run will have at its pace so far, and the epoch."""
        share = self.share_done(step, forward_passes, seconds)
        steps = round(step / share) if step and share else self.steps or self.forward_passes or 1
        return step, max(steps, step), step / self.steps_in_epoch

    def evaluates_at(self, step: int) -> bool:
        """It goes by the step alone, so that resuming or extending a run changes nothing."""
        gap = self.evaluation_gap
        if not gap:
            return step == 0
        while self.gap_grows and step > _EVALUATIONS_BEFORE_DOUBLING * gap:
            gap *= 2
        return step % gap == 0 or self.looks_early_at(step)

    def looks_early_at(self, step: int) -> bool:
        """At steps 2, 4, 8… before the first evaluation, by when replies may have collapsed."""
        return self.looks_early and 1 < step < (self.evaluation_gap or 0) and step.bit_count() == 1


def make_plan(job: Job, training_examples: int) -> Plan:
    train = job.config.train
    steps, epoch = train.max_steps, steps_in_epoch(training_examples, train.batch_size)
    if train.epochs is not None:
        # Without the rounding, 1.1 epochs of 50 steps would be 56.
        exact = round(train.epochs * epoch, 6)
        steps = math.ceil(exact) if steps is None else min(steps, math.ceil(exact))
    is_held = job.config.task.objective == "reward" and bool(job.config.task.beta)
    return Plan(
        steps,
        train.max_forward_passes,
        None if train.max_minutes is None else 60 * train.max_minutes,
        _cheap_gap(job, training_examples) if train.eval_every == "auto" else train.eval_every,
        gap_grows=train.eval_every == "auto",
        steps_in_epoch=epoch,
        looks_early=train.eval_every == "auto" and bool(train.keep_best) and is_held,
    )


def _cheap_gap(job: Job, training_examples: int) -> int:
    batches = len(job.validation) / min(job.config.train.batch_size, training_examples)
    if job.task.generates and job.task.metric == "loss":
        # Only the evaluation writes, and each new token is a call of the model.
        batches *= job.task.new_tokens
    elif job.config.train.metric not in (None, "loss") and job.task.metric == "loss":
        written = sum(len(one.examples) for one in job.side_measures if one.generates)
        batches += written / job.config.train.batch_size * job.task.new_tokens
    return _LEAST_GAP * max(1, math.ceil(_STEPS_PER_VALIDATION_BATCH * batches / _LEAST_GAP))
