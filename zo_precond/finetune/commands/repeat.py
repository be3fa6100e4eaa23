"""`zo-precond replay` of a run that probed rows: the training again, checked by its hash."""

from pathlib import Path

import torch

from zo_precond.finetune.config import load_config
from zo_precond.finetune.outputs import identity
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.progress import make_bar
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.loop import flat_steps_watched
from zo_precond.finetune.training.machine.processes import Processes
from zo_precond.finetune.training.run import describe_machine
from zo_precond.finetune.training.settings import set_up
from zo_precond.optim.engine.state import STATE_VERSION
from zo_precond.optim.steplog.hashing import hash_weights
from zo_precond.optim.steplog.records import Contents
from zo_precond.settings.errors import UserError


def repeat_run(log: Path, contents: Contents, steps: int, model: dict[str, object]) -> Job:
    """The job, with its model after `steps` steps. `model` overrides keys of that section."""
    folder = RunFolder(log.parent)
    if not folder.config.exists():
        raise UserError(
            f"{log} is of a run that probed rows, which a step log alone cannot rebuild. Give the "
            f"run's whole folder, with its {folder.config.name}."
        )
    _check_same_step(folder, contents)
    config = load_config(folder.config)
    config.train.trackers = []
    asked = config.model_copy(update={"model": config.model.model_copy(update=model)})
    processes = Processes(asked)
    processes.say(
        "This run probed rows, so its step log cannot rebuild it. The training is repeated from "
        "the recorded config and rows, which takes as long as it did."
    )
    job, *_, feed, optimizer, plan = set_up(config, processes, folder, **model)
    if hash_weights(job.loaded.model.named_parameters()) != contents.header["base"]:
        raise UserError(
            f"{asked.model.name} is not the base model of {log}. Name that with --base."
        )

    recorded, threads = contents.header["metadata"], torch.get_num_threads()
    torch.set_num_threads(recorded["threads"])
    try:
        machine = describe_machine(job)
        bar = make_bar("Repeating", "step", total=steps, shown=processes.is_main, passing=True)
        with bar, flat_steps_watched(job):
            for step in range(steps):
                # A schedule follows the run's limits, which an extension may have changed.
                for group, rate in zip(
                    optimizer.param_groups, contents.row_rates.get(step, ()), strict=False
                ):
                    group["lr"] = rate
                job.task.tell_progress(*plan.progress(step, optimizer.forward_passes, 0.0))
                closure, weight = feed.closure(step)
                optimizer.step(closure, weight=weight)
                bar.update()
    finally:
        torch.set_num_threads(threads)

    if steps not in contents.seals:
        processes.say(f"The run recorded no hash at step {steps}, so the result is not checked.")
    elif hash_weights(job.loaded.trainable()) == contents.seals[steps]:
        processes.say(f"The weights have the hash that the run recorded at step {steps}.")
    else:
        changes = identity.list_changes(recorded, machine) or "no difference is on record"
        raise UserError(
            f"Repeating the run did not give the weights that it recorded at step {steps} "
            f"({changes}). Passes round alike only with the same kind of processor, the same "
            "libraries, and the same processes and train.micro_batch_size throughout."
        )
    return job


def _check_same_step(folder: RunFolder, contents: Contents) -> None:
    recorded = contents.header["metadata"].get("state_version", 0)
    if recorded != STATE_VERSION:
        release = "an earlier" if recorded < STATE_VERSION else "a later"
        raise UserError(
            f"The run in {folder.path} began under {release} release, whose step on rows differs "
            "from this one's, so training again would give other weights. Use the run's saved "
            "model, or replay it with the release that began it."
        )
