"""Decide where a run starts, and make its folder ready for that."""

from collections.abc import Callable
from typing import Any

from zo_precond.finetune.config import dump_config
from zo_precond.finetune.outputs import checkpoints, identity, ledger, logs
from zo_precond.finetune.outputs.folder import STEP_LOG, RunFolder, how_to_rebuild
from zo_precond.finetune.outputs.model import saved_model
from zo_precond.finetune.outputs.records import DamagedError
from zo_precond.finetune.outputs.trained_rows import write_trained_rows
from zo_precond.finetune.report import write_report
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.optimizers import Optimizer
from zo_precond.finetune.training.plan import Plan
from zo_precond.finetune.training.settings import Setup
from zo_precond.finetune.training.state import RunState
from zo_precond.finetune.training.validation.edited_reward import is_reward_edited, scored_again
from zo_precond.finetune.training.validation.unseen import content_hashes
from zo_precond.optim.steplog import StepLogError
from zo_precond.optim.steplog.hashing import hash_weights
from zo_precond.optim.steplog.rebuild import describe_remainder
from zo_precond.optim.steplog.records import read_log
from zo_precond.settings.errors import UserError


def restore(job: Job, optimizer: Optimizer, folder: RunFolder) -> RunState:
    """Load the newest whole checkpoint into the model and the optimizer, if there is one."""
    processes = job.processes
    step = processes.on_main(checkpoints.newest_whole, folder, processes.say)
    if processes.on_main(folder.has_results):
        base = hash_weights(job.loaded.model.named_parameters())
        processes.on_main(_check_base, folder, step, base, job.config.model.name)
        processes.on_main(identity.check_base_unchanged, folder, job.config, job.loaded.fingerprint)
    if step is None:
        return RunState(reward_digest=job.task.reward_digest)
    checkpoint = folder.checkpoint(step)
    if not all(processes.gather(checkpoint.is_dir())):
        raise UserError(f"Some processes cannot see {checkpoint}. Put it on shared storage.")
    stored = checkpoints.read_state(checkpoint)
    # Early checkpoints recorded only the time of each activity.
    in_steps = sum(stored["seconds"].get(name, 0.0) for name in ("forward_passes", "other"))
    stored.setdefault("training_seconds", in_steps)
    stored.setdefault("tokens", None)
    state = RunState(**stored)
    state.reward_digest = job.task.reward_digest
    if is_reward_edited(job, folder, step):
        state = scored_again(job, optimizer, folder, state)
    checkpoints.load_weights(checkpoint, job.loaded.trainable())
    optimizer.load_state_dict(checkpoints.read_optimizer_state(checkpoint))
    return state


def standing_summary(
    job: Job, plan: Plan, folder: RunFolder, step: int, ended: bool
) -> dict[str, Any] | None:
    """The summary of a finished run, if the job asks for nothing more and nothing is missing.

    `step` is that of the newest whole checkpoint, and `ended` whether the run would end there.
    A damaged summary or model is set aside, for the run to write again.
    """
    config, say = job.config, job.processes.say
    summary = _read_summary(folder, say)
    if summary is None:
        return None
    at_the_end = summary["steps"] == step
    fault = saved_model.find_fault(folder.model, summary.get("model_files"))
    is_intact = not fault and not describe_log_fault(folder)
    if is_intact and (ended if at_the_end else identity.has_same_limits(folder, config)):
        if not folder.report.exists():
            write_report(folder.path)
        return summary | {"model": str(folder.model)}
    if not at_the_end:
        _check_may_redo(folder, plan, summary, fault)
    if fault:
        kept = (
            f" What was left is in {folder.set_aside(folder.model)}."
            if folder.model.exists()
            else ""
        )
        say(f"{fault}, so the model is restored from the checkpoint.{kept}")
    return None


def prepare_folder(setup: Setup, folder: RunFolder, step: int) -> None:
    """Make the folder what it was when the run was at `step`. Nothing saved is deleted."""
    config, processes = setup.job.config, setup.job.processes
    folder.reopen()
    base = setup.job.loaded.fingerprint
    identity.write_identity(folder, config, setup.asked_format, setup.rows, base)
    write_trained_rows(folder, content_hashes(config.task, setup.splits.train))
    checkpoints.set_aside_later(folder, step)
    if step:
        if fault := describe_log_fault(folder):
            processes.say(f"{fault} The log is restored from the checkpoint.")
        logs.restore(folder, step)
        processes.say(f"Resuming from {folder.checkpoint(step)}.")
    else:
        if folder.checkpoint(0).exists():
            checkpoints.discard(folder.checkpoint(0))
        if aside := logs.clear(folder):
            processes.say(
                f"An earlier attempt left no checkpoint to resume. Its files are in {aside}."
            )
    ledger.write_text(folder.config, dump_config(config))


def describe_log_fault(folder: RunFolder) -> str | None:
    try:
        return describe_remainder(read_log(folder.step_log), folder.step_log)
    except (StepLogError, OSError):
        return f"{folder.step_log} is missing or damaged."


def _read_summary(folder: RunFolder, say: Callable[[str], None]) -> dict[str, Any] | None:
    try:
        return folder.read_summary()
    except DamagedError:
        if not any(folder.checkpoint_steps()):
            raise UserError(
                f"{folder.summary} is damaged, and there is no checkpoint to write it again from. "
                "Restore it, or remove it to train again from the start."
            ) from None
        aside = folder.set_aside(folder.summary)
        say(f"{folder.summary} is damaged, and is written again. What was left is in {aside}.")
        return None


def _check_may_redo(
    folder: RunFolder, plan: Plan, summary: dict[str, Any], model_fault: str | None
) -> None:
    """A finished run whose last checkpoint is lost may take its steps again, but no fewer."""
    if not any(folder.checkpoint_steps()):
        if model_fault:
            raise UserError(
                f"{model_fault}, and the run's checkpoints are gone. Rebuild the model with: "
                f"zo-precond replay {folder.path} --output DIR"
            )
        raise UserError(
            f"The run in {folder.path} finished at step {summary['steps']}, and its checkpoints "
            f"are gone. To train further, set model.name={folder.model} and another output_dir."
        )
    limits = {"steps": plan.steps, "forward_passes": plan.forward_passes}
    if any(limit is not None and limit < summary[key] for key, limit in limits.items()):
        raise UserError(
            f"The run in {folder.path} went further than this config's limit, to step "
            f"{summary['steps']}. Raise the limit, or set another output_dir."
        )


def _check_base(folder: RunFolder, step: int | None, base: str, name: str) -> None:
    try:
        log = read_log(folder.checkpoint(step) / STEP_LOG if step else folder.step_log)
    except (StepLogError, OSError) as error:
        if step:
            raise UserError(str(error)) from None
        return
    if log.header["base"] != base:
        was = log.header["metadata"]["model"]["name"]
        problem = f"the weights of model.name ({name}) are not those it started from ({was})"
        raise identity.refusal(folder, problem, how_to_rebuild(was))
