"""A run from its config to its results. The cheapest checks come first."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import torch

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.outputs import files, identity
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.training import resume
from zo_precond.finetune.training.finish import finish
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.loop import Loop, check_limits, has_ended, stopped_flat
from zo_precond.finetune.training.machine.processes import Processes
from zo_precond.finetune.training.machine.signals import Stopped
from zo_precond.finetune.training.monitoring.closing import closing_lines
from zo_precond.finetune.training.monitoring.meters import Stopwatch
from zo_precond.finetune.training.monitoring.metrics import MetricsLog
from zo_precond.finetune.training.settings import set_up
from zo_precond.finetune.training.validation.edited_reward import is_reward_edited
from zo_precond.optim.engine.errors import DivergenceError, ExchangeError, RowProbingError
from zo_precond.optim.engine.state import STATE_VERSION
from zo_precond.optim.steplog import StepLog
from zo_precond.optim.steplog.writer import RowRunLog
from zo_precond.settings.errors import UserError
from zo_precond.settings.failures import foreseen_failures


def run(config: RunConfig) -> dict[str, Any]:
    watch = Stopwatch("loading")
    processes = Processes(config)
    folder = RunFolder(config.output_dir)
    try:
        processes.on_main(folder.acquire)
        with explained_errors():
            summary = _run_locked(config, processes, folder, watch)
    except Stopped:
        processes.leave()
        raise
    finally:
        folder.release()
    processes.leave()
    if processes.is_main:
        encoding = sys.stdout.encoding or "utf-8"
        print(closing_lines(summary, folder).encode(encoding, "backslashreplace").decode(encoding))
    return summary


@contextmanager
def explained_errors() -> Iterator[None]:
    """Turn the failures that a user can mend into messages."""
    try:
        with foreseen_failures():
            yield
    except (DivergenceError, ExchangeError) as error:
        raise UserError(str(error)) from None
    except RowProbingError as error:
        # The optimizer advises whoever wrote its closure, which here is not the user.
        cause = str(error).partition(". ")[0]
        if "closure" in cause and "shape" in cause:
            cause = "The layers that are trained do not see a batch as rows of tokens"
        elif "closure" in cause:
            cause = "The loss depends on none of the linear layers that are trained"
        raise UserError(
            f"{cause}. This model cannot be trained by probing rows as it is set up. Set "
            "optimizer.probing=weights, or change model.trainable, model.lora_targets or "
            "model.add_tokens."
        ) from error


def _run_locked(
    config: RunConfig, processes: Processes, folder: RunFolder, watch: Stopwatch
) -> dict[str, Any]:
    setup = set_up(config, processes, folder if processes.on_main(folder.has_results) else None)
    job, plan, feed, optimizer = setup.job, setup.plan, setup.feed, setup.optimizer
    job.note_start()
    state = resume.restore(job, optimizer, folder)
    check_limits(job, plan, optimizer, state, folder)

    ended = has_ended(job, plan, optimizer, state)
    summary = processes.on_main(resume.standing_summary, job, plan, folder, state.step, ended)
    if summary and not (state.step and is_reward_edited(job, folder, state.step)):
        advice = "Raise its limit to extend it."
        if stopped_flat(job, optimizer, state):
            advice = "To start again, set another output_dir."
        processes.say(f"The run in {folder.path} has finished. {advice}")
        return summary

    processes.say(f"Training on {job.loaded.describe()}.")
    processes.on_main(resume.prepare_folder, setup, folder, state.step)
    watch.add(state.seconds)
    to_repeat = describe_machine(job) | {"state_version": STATE_VERSION}
    with files.writing(folder.step_log):
        step_log = (RowRunLog if feed.by_row else StepLog)(
            folder.step_log,
            job.loaded.model,
            optimizer,
            metadata=identity.describe_base(job.config) | (to_repeat if feed.by_row else {}),
            resume_at=state.step or None,
        )
    with closing(MetricsLog(folder, processes, state.step)) as metrics:
        watch.switch("other")
        loop = Loop(job, plan, feed, optimizer, state, folder, step_log, metrics, watch)
        loop.run()
        return finish(loop, setup.splits.validation)


def describe_machine(job: Job) -> dict[str, Any]:
    """What decides the rounding of a pass, and so whether a run repeats bit for bit."""
    return {
        "processes": job.processes.count,
        "threads": torch.get_num_threads(),
        "device": job.loaded.device.type,
        "autocast": job.loaded.autocasts,
        "torch": torch.__version__,
    }
