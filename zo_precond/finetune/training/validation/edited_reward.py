"""Figures of a reward that has since been edited must not compete with those of the new one."""

from dataclasses import asdict, replace

from zo_precond.finetune.outputs import checkpoints
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.optimizers import Optimizer
from zo_precond.finetune.training.state import RunState
from zo_precond.finetune.training.validation.inspection import write_samples


def is_reward_edited(job: Job, folder: RunFolder, step: int) -> bool:
    """Since the checkpoint of `step`. Early checkpoints do not say."""
    before = checkpoints.read_state(folder.checkpoint(step)).get("reward_digest")
    return job.processes.gather(before not in (None, job.task.reward_digest))[0]


def scored_again(job: Job, optimizer: Optimizer, folder: RunFolder, state: RunState) -> RunState:
    """`state` with new figures for the start and the best step. The model must be untouched."""
    processes, train = job.processes, job.config.train
    processes.say("The reward has been edited, so the start and the best step are scored again.")
    metric, scored = train.metric or job.task.metric, RunState()
    job.task.tell_progress(0, train.max_steps or state.step)
    scored.add_evaluation(job.evaluate() | job.side_figures(), metric)
    scored.initial_samples = write_samples(job)
    if train.keep_best and not processes.on_main(folder.checkpoint(0).exists):
        # The start may be the best again.
        weights, untrained = dict(job.loaded.trainable()), optimizer.state_dict()
        if not processes.is_main:
            checkpoints.send_shards(weights)
        processes.on_main(checkpoints.save, folder, asdict(scored), weights, untrained)
    best = state.best_step
    if best and not processes.on_main(checkpoints.find_fault, folder.checkpoint(best)):
        checkpoints.load_weights(folder.checkpoint(best), job.loaded.trainable())
        job.task.tell_progress(best, train.max_steps or state.step)
        figures = job.evaluate()
        scored.step = best
        scored.add_evaluation(
            figures if metric in figures else figures | job.side_figures(),
            metric,
            bool(job.config.task.beta),
        )
    kept: tuple[str, ...] = (
        "initial",
        "initial_samples",
        "latest",
        "latest_step",
        "best",
        "best_step",
    )
    kept += ("sampling", "collapsed", "collapsed_step")  # The new reward may have another scale.
    return replace(state, evaluations_since_best=0, **{key: getattr(scored, key) for key in kept})
