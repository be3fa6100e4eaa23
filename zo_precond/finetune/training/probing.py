"""Whether a job probes rows or weights."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from torch import Tensor

from zo_precond.finetune.training.job import Job
from zo_precond.integrations.obstacles import nothing_to_move
from zo_precond.settings.errors import UserError


def probes_rows(job: Job) -> bool:
    """Decide by the config, and tell the user if the choice is not the best that there is."""
    task, by_row = job.config.task, _probes_rows(job)
    if not by_row and task.objective != "loss" and (task.beta or (task.num_generations or 1) > 1):
        raise UserError(
            "task.beta and task.num_generations are for steps on rows, and this run probes "
            "weights. Remove them."
        )
    if by_row and job.loaded.new_tokens and not task.imitates:
        raise UserError(
            f"The new token {job.loaded.new_tokens[0]!r} could not be learned, since probing rows "
            "learns tokens only from given replies. Train on those first, with "
            "task.kind=completion, or set optimizer.probing=weights."
        )
    return by_row


def check_patterns(job: Job, moved: Sequence[Tensor]) -> None:
    """Each must select something that steps on rows move, which the first of them has shown."""
    loaded, ids = job.loaded, set(map(id, moved))
    if loaded.new_tokens:  # The first batch may have had none of them.
        tables = loaded.base.get_input_embeddings(), loaded.base.get_output_embeddings()
        ids |= {id(parameter) for table in tables for parameter in table.parameters()}
    names = [n for n, p in loaded.model.named_parameters(remove_duplicate=False) if id(p) in ids]
    for pattern in job.config.model.trainable if moved else ():
        if not any(fnmatchcase(name, pattern) for name in names):
            raise UserError(
                f"model.trainable: {pattern!r} selects nothing that probing rows moves, such as "
                f"{names[0]}. Remove that pattern, or set optimizer.probing=weights."
            )


def _probes_rows(job: Job) -> bool:
    settings, say = job.config.optimizer, job.processes.say
    if settings.guided and (conflict := _conflict_with_guide(job)):
        raise UserError(f"optimizer.guided=true does not apply: {conflict}. Remove the key.")
    if settings.name == "mezo" or settings.probing == "weights":
        return False
    obstacle = _obstacle(job)
    if obstacle and settings.probing == "rows":
        raise UserError(f"optimizer.probing=rows does not apply: {obstacle}. Set it to auto.")
    if obstacle:
        say(f"This run probes weights, since {obstacle}.")
    return not obstacle


def _conflict_with_guide(job: Job) -> str | None:
    if job.config.optimizer.probing == "weights":
        return "optimizer.probing=weights uses the loss's values alone"
    if job.config.task.objective != "loss" and job.config.task.sampling(True).replies == 1:
        return f"the objective {job.config.task.objective} has no gradient"
    return _obstacle(job)


def _obstacle(job: Job) -> str | None:
    if not job.task.has_row_losses:
        return "F1 over classes has no value for a single row"
    if job.config.optimizer.preconditioner == "element":
        return "optimizer.preconditioner=element needs one loss a pass"
    return nothing_to_move(job.loaded.model, [parameter for _, parameter in job.loaded.trainable()])
