"""The training loop."""

import signal
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass

import torch
from torch import Tensor

from zo_precond import ZOPrecondOptimizer
from zo_precond.finetune.outputs import checkpoints, files
from zo_precond.finetune.outputs.figures import objective_value
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.training.feed import Feed
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.machine.signals import Stopped, StopSignals
from zo_precond.finetune.training.monitoring.bars import TrainingBars
from zo_precond.finetune.training.monitoring.meters import Stopwatch, peak_memory_bytes
from zo_precond.finetune.training.monitoring.metrics import MetricsLog
from zo_precond.finetune.training.optimizers import Optimizer, flat_steps, rate_factor, set_rate
from zo_precond.finetune.training.plan import Plan
from zo_precond.finetune.training.probing import check_patterns
from zo_precond.finetune.training.sampling import Memory
from zo_precond.finetune.training.state import RunState
from zo_precond.finetune.training.validation.inspection import write_samples
from zo_precond.optim.engine.errors import ExchangeError
from zo_precond.optim.steplog import StepLog
from zo_precond.settings.errors import UserError

# Probes grow while nothing changes, and have long been at their largest by then.
MOST_FLAT_STEPS = 20


@dataclass
class Loop:
    """Takes a run from its state to its end, with a checkpoint there or wherever it is stopped."""

    job: Job
    plan: Plan
    feed: Feed
    optimizer: Optimizer
    state: RunState
    folder: RunFolder
    step_log: StepLog
    metrics: MetricsLog
    watch: Stopwatch

    def __post_init__(self) -> None:
        self._signals = StopSignals(self.optimizer.request_stop)
        self._saved_step = self.state.step or None
        self._clocked_at: float | None = None
        if self.feed.sampler:
            self.feed.sampler.memory = Memory(**self.state.sampling)

    def run(self) -> None:
        job, plan, state, train = self.job, self.plan, self.state, self.job.config.train
        shown = job.processes.is_main and not has_ended(job, plan, self.optimizer, state)
        share_done = plan.share_done(*self._spent())
        bars = TrainingBars(job.task.metric, state.step, plan.steps, share_done, shown)
        ends = job.processes.on_main(self.folder.earlier_ends) if train.keep_best else set()
        with self._signals, closing(bars), flat_steps_watched(job):
            try:
                while True:
                    job.task.tell_progress(*plan.progress(*self._spent()))
                    if self.optimizer.stop_requested:
                        raise Stopped(self._signals.received or signal.SIGTERM)
                    if state.latest_step != state.step and plan.evaluates_at(state.step):
                        self.evaluate()
                        if state.step:  # The untrained model's figure would soon look like a fault.
                            bars.show_validation(self.metric, state.latest[self.metric])
                    if has_ended(job, plan, self.optimizer, state):
                        if not stopped_early(job, state) and not stopped_flat(
                            job, self.optimizer, state
                        ):
                            bars.fill()
                        break
                    if state.latest_step != state.step and state.step in ends:
                        self._enter_earlier_end()
                    kept = (state.best_step, state.collapsed_step) if train.keep_best else ()
                    is_due = state.step and train.save_every and state.step % train.save_every == 0
                    if state.step in kept or is_due:
                        self._save()
                    self._step(bars)
            except Stopped as stop:
                raise Stopped(stop.signal_number, self._save_on_stop()) from None
            if state.step:
                self._save()
            if self._signals.received and self.job.processes.count == 1:
                raise Stopped(self._signals.received, self._save_on_stop())

    @property
    def metric(self) -> str:
        return self.job.config.train.metric or self.job.task.metric

    def evaluate(self) -> None:
        figures = self._score()
        if self.plan.looks_early_at(self.state.step):
            self.state.evaluations_since_best = 0  # A few steps are no test of patience.
        self.metrics.log_validation(self.state.step, self.optimizer.forward_passes, figures)

    def _enter_earlier_end(self) -> None:
        """Let the model that the run once ended with compete. Its course stays a straight run's."""
        waited = self.state.evaluations_since_best
        self._score()
        self.state.evaluations_since_best = min(waited, self.state.evaluations_since_best)

    def _score(self) -> dict[str, float]:
        with self._saving_on_failure(), self.watch.during("evaluation"):
            figures = self.job.evaluate(self._stop_if_alone)
            if self.state.step == 0 or self.metric not in figures:
                figures |= self.job.side_figures(self._stop_if_alone)
            if self.state.step == 0:
                self.state.initial_samples = write_samples(self.job)
        self.state.add_evaluation(figures, self.metric, bool(self.job.config.task.beta))
        return figures

    def _step(self, bars: TrainingBars) -> None:
        job, optimizer, state = self.job, self.optimizer, self.state
        if self._clocked_at is None:
            self._clocked_at = time.perf_counter()
        lr = set_rate(optimizer, rate_factor(job.config.optimizer, self.plan, *self._spent()))
        tokens, sampler = self.feed.tokens, self.feed.sampler
        with self._saving_on_failure(), self.watch.during("forward_passes"):
            losses, weight = self.feed.closure(state.step)
        # The weighed losses of sampled replies say nothing of how good those were.
        minimised = objective_value(job.task.metric, sampler.score) if sampler else None
        sharers = job.processes.count if self.feed.split == "probes" else 1
        expected = -(-optimizer.passes_in_next_step() // sharers)

        def closure() -> Tensor:
            self._stop_if_alone()
            with self.watch.during("forward_passes"):
                loss = losses()
            if optimizer.phase == "curvature":
                bars.show_probe(expected, loss if minimised is None else torch.tensor(minimised))
            return loss

        with self._saving_on_failure():
            loss = float(optimizer.step(closure, weight=weight))
        if not state.step and isinstance(optimizer, ZOPrecondOptimizer) and self.feed.by_row:
            check_patterns(job, optimizer.trained_parameters())
        state.step += 1
        loss = loss if minimised is None else minimised
        state.sampling = asdict(sampler.memory) if sampler else {}
        with files.writing(self.folder.step_log):
            self.step_log.record()
        self.metrics.log_step(state.step, optimizer.forward_passes, loss, lr, job.task.metric)
        self._count_costs(self.feed.tokens - tokens)
        bars.show_step(state.step, self.plan.share_done(*self._spent()), loss)

    def _spent(self) -> tuple[int, int, float]:
        return self.state.step, self.optimizer.forward_passes, self.state.training_seconds

    def _count_costs(self, tokens: int) -> None:
        """All go by the main process's clock, to take the same rate and end at the same step."""
        assert self._clocked_at is not None
        before, self._clocked_at = self._clocked_at, time.perf_counter()
        costs = self.job.processes.gather((self._clocked_at - before, tokens))
        self.state.training_seconds += costs[0][0]
        if self.state.tokens is not None:
            self.state.tokens += sum(count for _, count in costs)

    def _stop_if_alone(self) -> None:
        """One process may give up a step at once. Several agree to stop in the step's exchange."""
        if self._signals.received and self.job.processes.count == 1:
            raise Stopped(self._signals.received)

    @contextmanager
    def _saving_on_failure(self) -> Iterator[None]:
        """Keep the finished steps when a reward fails. A step that raises has changed nothing.

        The failure may be that of one process, which the others see only as its loss. So the main
        process saves alone, and shards, which all would have to send, cannot be saved.
        """
        try:
            yield
        except (UserError, ExchangeError) as error:
            processes, step = self.job.processes, self.state.step
            # Only a lost process gives a cause. Otherwise the processes disagree on the weights.
            in_doubt = isinstance(error, ExchangeError) and error.__cause__ is None
            if in_doubt or step == 0 or processes.sharded or not processes.is_main:
                raise
            try:
                self._save(alone=True)
            except UserError as unsaved:
                raise UserError(f"{error}\n{unsaved}") from error
            raise UserError(
                f"{error}\nThe run is saved up to step {step}, in {self.folder.checkpoint(step)}. "
                "Once that is mended, run the same command to go on."
            ) from error

    def _save_on_stop(self) -> str:
        if self.state.step == 0:
            return "Stopped before the first step."
        self._save()
        return (
            f"Stopped after step {self.state.step}, which is saved in "
            f"{self.folder.checkpoint(self.state.step)}. Run the same command to go on."
        )

    def _save(self, *, alone: bool = False) -> None:
        state, train, processes = self.state, self.job.config.train, self.job.processes
        if self._saved_step == state.step:
            return
        with self.watch.during("saving"):
            with files.writing(self.folder.step_log):
                self.step_log.seal()
            weights = dict(self.job.loaded.trainable())
            state.seconds = self.watch.read()
            state.peak_memory_bytes = max(state.peak_memory_bytes, peak_memory_bytes())
            optimizer_state = self.optimizer.state_dict()

            def write() -> None:
                checkpoints.save(self.folder, asdict(state), weights, optimizer_state)
                checkpoints.prune(self.folder, train.keep_checkpoints, bool(train.keep_best))

            if not processes.is_main:
                checkpoints.send_shards(weights)
            if alone:
                write()
            else:
                processes.on_main(write)
        self._saved_step = state.step


def has_ended(job: Job, plan: Plan, optimizer: Optimizer, state: RunState) -> bool:
    if stopped_early(job, state) or stopped_flat(job, optimizer, state):
        return True
    if plan.steps is not None and state.step >= plan.steps:
        return True
    if plan.seconds is not None and state.training_seconds >= plan.seconds:
        return True
    budget = plan.forward_passes
    return (
        budget is not None and optimizer.forward_passes + optimizer.passes_in_next_step() > budget
    )


def stopped_early(job: Job, state: RunState) -> bool:
    patience = job.config.train.patience
    return patience is not None and state.evaluations_since_best >= patience


def stopped_flat(job: Job, optimizer: Optimizer, state: RunState) -> bool:
    steps = Memory(**state.sampling).flat_steps if state.sampling else flat_steps(optimizer)
    return _stops_when_flat(job) and steps >= MOST_FLAT_STEPS


def _stops_when_flat(job: Job) -> bool:
    return job.task.metric != "loss"


@contextmanager
def flat_steps_watched(job: Job) -> Iterator[None]:
    """Where the run itself explains flat steps, hide the optimizer's warning about closures."""
    with warnings.catch_warnings():
        if _stops_when_flat(job):
            warnings.filterwarnings("ignore", "No probe changed", RuntimeWarning)
        yield


def check_limits(
    job: Job, plan: Plan, optimizer: Optimizer, state: RunState, folder: RunFolder
) -> None:
    """Refuse limits that the run is already past, or that leave no room for one step."""
    train = job.config.train
    steps = f"train.steps is {plan.steps}"
    if plan.steps != train.max_steps:
        steps = f"train.epochs is {train.epochs}, or {plan.steps} steps"
    passes = f"train.max_forward_passes is {plan.forward_passes}"
    for setting, limit, done in (
        (steps, plan.steps, state.step),
        (passes, plan.forward_passes, optimizer.forward_passes),
    ):
        if limit is not None and done > limit:
            raise UserError(
                f"{setting}, but the run in {folder.path} has reached {done}. Raise "
                "it, set another output_dir, or get an earlier model with `zo-precond replay`."
            )
    if state.step == 0:
        check_first_step(plan, optimizer)


def check_first_step(plan: Plan, optimizer: Optimizer) -> None:
    budget = plan.forward_passes
    if budget and plan.steps != 0 and optimizer.passes_in_next_step() > budget:
        raise UserError(
            f"train.max_forward_passes is {budget}, but the first step may take "
            f"{optimizer.passes_in_next_step()}, with its set-up. Raise it."
        )
