"""The end of a run: its model, its summary and its report."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import torch

from zo_precond import ZOPrecondOptimizer
from zo_precond.finetune.outputs import checkpoints, files, ledger
from zo_precond.finetune.outputs.figures import objective_first
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.inspection import Inspection
from zo_precond.finetune.outputs.model import saved_model
from zo_precond.finetune.outputs.model.model_card import write_model_card
from zo_precond.finetune.outputs.records import Curvature, Summary
from zo_precond.finetune.report import write_report
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.loop import MOST_FLAT_STEPS, Loop, stopped_early, stopped_flat
from zo_precond.finetune.training.monitoring.closing import find_warnings
from zo_precond.finetune.training.monitoring.meters import peak_memory_bytes
from zo_precond.finetune.training.optimizers import Optimizer
from zo_precond.finetune.training.saved_check import find_mismatch, score_rows
from zo_precond.finetune.training.validation.inspection import (
    count_confusions,
    count_tags,
    predicts_labels,
    write_samples,
)
from zo_precond.integrations.accelerate import whole_state_dict
from zo_precond.settings.errors import UserError


def finish(loop: Loop, rows: Any) -> dict[str, Any]:
    """Write the results, and check the model on the validation `rows`. The summary comes last."""
    job, state, folder = loop.job, loop.state, loop.folder
    ended_early = stopped_early(job, state)
    # This comes after the last checkpoint, so that an extended run logs what a straight one does.
    if state.latest_step != state.step:
        loop.evaluate()
    keep_best = job.config.train.keep_best and state.best_step is not None
    saved_step, final = (state.best_step, state.best) if keep_best else (state.step, state.latest)
    assert saved_step is not None
    is_flat = stopped_flat(job, loop.optimizer, state)
    with loop.watch.during("evaluation"):
        flat_samples = write_samples(job) if is_flat else []
    with loop.watch.during("saving"):
        collapsed_step = _save_collapsed(loop) if keep_best and state.collapsed else None
        if saved_step != state.step or collapsed_step:
            job.processes.on_main(_check_best, folder, saved_step)
            checkpoints.load_weights(folder.checkpoint(saved_step), job.loaded.trainable())
    if saved_step and final.keys() != state.initial.keys():
        with loop.watch.during("evaluation"):
            final = final | job.side_figures()
    objective = job.task.metric
    outcome = {
        "initial": objective_first(state.initial, objective),
        "final": objective_first(final, objective),
        "last": objective_first(final if saved_step == state.step else state.latest, objective),
        "replies": sum(len(one.examples) for one in job.side_measures if one.generates),
        "steps": state.step,
        "saved_step": saved_step,
        "forward_passes": loop.optimizer.forward_passes,
    }

    with loop.watch.during("evaluation"):
        inspection = {
            "version": Inspection.VERSION,
            "before": state.initial_samples,
            "after": write_samples(job),
            "confusion": count_confusions(job),
            "tags": count_tags(job),
        }
        expected = score_rows(job.task, rows)
    curvature = _curvature(job, loop.optimizer)

    @contextmanager
    def checked() -> Iterator[Path]:
        with ledger.replacing(folder.model) as scratch:
            yield scratch
            if mismatch := find_mismatch(job, scratch, rows, expected):
                aside = scratch.rename(files.unused_name(folder.path, "damaged-model"))
                raise UserError(
                    f"The model as it was saved is not the one that was trained: {mismatch}. It is "
                    f"set aside as {aside}. The checkpoints and any earlier model are intact. "
                    "Please report this."
                )

    with loop.watch.during("saving"):
        with files.writing(folder.step_log):
            loop.step_log.seal(saved_step)
        save_model(job, checked(), outcome)

    seconds = loop.watch.read()
    summary: dict[str, Any] = {
        "version": Summary.VERSION,
        "objective": objective,
        "metric": loop.metric,
        **outcome,
        "stopped_early": ended_early,
        "flat_steps": MOST_FLAT_STEPS if is_flat else 0,
        "flat_samples": flat_samples,
        "curvature_passes": loop.optimizer.curvature_passes,
        "tokens": state.tokens,
        "longest_row": loop.feed.longest_row,
        "seconds": sum(seconds.values()),
        "seconds_in": seconds,
        **_peak_memory(job, state.peak_memory_bytes),
        "processes": job.processes.count,
        "model": str(folder.model),
        "model_files": job.processes.on_main(saved_model.list_files, folder.model),
    }
    group = loop.optimizer.param_groups[0]
    lr = group.get("initial_lr", group["lr"])
    summary["warnings"] = find_warnings(summary, lr, not predicts_labels(job), collapsed_step)
    return job.processes.on_main(_write_results, folder, summary, inspection, curvature)


def _save_collapsed(loop: Loop) -> int | None:
    """Save the model that was passed over for its collapse, if any, and return its step."""
    job, step = loop.job, loop.state.collapsed_step
    if not step or job.processes.on_main(checkpoints.find_fault, loop.folder.checkpoint(step)):
        return None
    checkpoints.load_weights(loop.folder.checkpoint(step), job.loaded.trainable())
    outcome = {"saved_step": step, "initial": loop.state.initial, "final": loop.state.collapsed}
    save_model(job, ledger.replacing(loop.folder.collapsed_model), outcome)
    return step


def _check_best(folder: RunFolder, step: int) -> None:
    if fault := checkpoints.find_fault(folder.checkpoint(step)):
        raise UserError(
            f"The best step's checkpoint, {folder.checkpoint(step)}, is damaged ({fault}). Rebuild "
            f"its model with: zo-precond replay {folder.path} --step {step} --output DIR"
        )


def save_model(job: Job, writing: AbstractContextManager[Path], outcome: dict[str, Any]) -> None:
    """Save the model and its card into the folder that `writing` yields to the main process."""
    weights = None
    if job.processes.sharded:
        weights = whole_state_dict(job.processes.accelerator, job.loaded.model)

    def write() -> None:
        with writing as scratch:
            job.loaded.save(scratch, state_dict=weights)
            write_model_card(scratch, job.config, outcome)
            if weights:
                weights.clear()  # The check loads the model again.

    job.processes.on_main(write)


def _peak_memory(job: Job, earlier: int) -> dict[str, int]:
    """The peak of the process that took the most."""
    peaks = {"peak_memory_bytes": max(earlier, peak_memory_bytes())}
    if job.processes.accelerator.device.type == "cuda":
        devices = range(torch.cuda.device_count())
        peaks["peak_device_memory_bytes"] = max(map(torch.cuda.max_memory_allocated, devices))
    gathered = job.processes.gather(peaks)
    return {name: max(part[name] for part in gathered) for name in peaks}


def _curvature(job: Job, optimizer: Optimizer) -> dict[str, Any] | None:
    if not isinstance(optimizer, ZOPrecondOptimizer):
        return None
    trainable, moved = job.loaded.trainable(), set(map(id, optimizer.trained_parameters()))
    tensors = [
        {"name": name, "size": p.numel(), "trace": trace, "trained": id(p) in moved}
        for (name, p), trace in zip(trainable, optimizer.curvature(), strict=True)
    ]
    bands = [
        band._asdict() | {"layers": [x.removeprefix("base_model.model.") for x in band.layers]}
        for band in optimizer.bands()
    ]
    return {"version": Curvature.VERSION, "tensors": tensors, "bands": bands}


def _write_results(
    folder: RunFolder, summary: dict[str, Any], inspection: dict[str, Any], curvature: Any
) -> dict[str, Any]:
    if curvature:
        ledger.write_json(folder.curvature, curvature)
    ledger.write_json(folder.inspection, inspection)
    # After a kill, a missing report is written again, where an earlier one would pass for this.
    ledger.withdraw(folder.report)
    ledger.write_json(folder.summary, summary)
    with files.writing(folder.report):
        write_report(folder.path)
    return summary
