"""The end of a run: its model, its summary and its closing lines."""

from pathlib import Path
from typing import Any

import torch

from zo_precond import ZOPrecondOptimizer
from zo_precond.finetune.outputs import checkpoints, files, saved_model
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.records import Curvature, Summary
from zo_precond.finetune.report import write_report
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.loop import Loop, stopped_early
from zo_precond.finetune.training.meters import peak_memory_bytes
from zo_precond.integrations.accelerate import whole_state_dict
from zo_precond.settings.errors import UserError


def finish(loop: Loop) -> dict[str, Any]:
    """Write the results. The summary comes after the model, and marks the run as finished."""
    job, state, folder = loop.job, loop.state, loop.folder
    ended_early = stopped_early(job, state)
    # This comes after the last checkpoint, so that an extended run does not remember it.
    if state.latest_step != state.step:
        loop.evaluate()
    keep_best = job.config.train.keep_best and state.best_step is not None
    saved_step, final = (state.best_step, state.best) if keep_best else (state.step, state.latest)
    assert saved_step is not None

    with loop.watch.during("saving"):
        if saved_step != state.step:
            job.processes.on_main(_check_best, folder, saved_step)
            checkpoints.load_weights(folder.checkpoint(saved_step), job.loaded.trainable())
        with files.writing(folder.step_log):
            loop.step_log.seal(saved_step)
        model_files = save_model(job, folder.model)

    seconds = loop.watch.read()
    summary = {
        "version": Summary.VERSION,
        "initial": state.initial,
        "final": final,
        "steps": state.step,
        "saved_step": saved_step,
        "stopped_early": ended_early,
        "forward_passes": loop.optimizer.forward_passes,
        "curvature_passes": loop.optimizer.curvature_passes,
        "seconds": sum(seconds.values()),
        "seconds_in": seconds,
        **_peak_memory(job, state.peak_memory_bytes),
        "processes": job.processes.count,
        "model": str(folder.model),
        "model_files": model_files,
    }
    return job.processes.on_main(_write_results, loop, summary)


def closing_lines(summary: dict[str, Any], folder: RunFolder) -> str:
    width = max(len("Validation"), *map(len, summary["final"]))
    lines = [f"{'Validation':<{width}}  {'before':>9}  {'after':>9}"]
    for name, after in summary["final"].items():
        before = summary["initial"].get(name)
        lines.append(f"{name:<{width}}  {_figure(before):>9}  {_figure(after):>9}")
    minutes, seconds = divmod(round(summary["seconds"]), 60)
    lines.append(
        f"\n{summary['steps']:,} steps, {summary['forward_passes']:,} forward passes "
        f"({summary['curvature_passes']:,} for curvature), {minutes} min {seconds} s"
    )
    if summary["stopped_early"]:
        lines.append("Stopped early: the validation figure had stopped improving.")
    each = " in a process" if summary["processes"] > 1 else ""
    lines.append(f"Peak memory: {summary['peak_memory_bytes'] / 1e9:.2f} GB{each}")
    if "peak_device_memory_bytes" in summary:
        lines[-1] += f", {summary['peak_device_memory_bytes'] / 1e9:.2f} GB on the device"
    best = summary["saved_step"] != summary["steps"]
    which = f" (of step {summary['saved_step']}, the best)" if best else ""
    lines += [f"Model: {folder.model}{which}", f"Report: {folder.report}"]
    return "\n".join(lines)


def _figure(value: float | None) -> str:
    return "nan" if value is None else f"{value:.4f}"


def _check_best(folder: RunFolder, step: int) -> None:
    if fault := checkpoints.find_fault(folder.checkpoint(step)):
        raise UserError(
            f"The best step's checkpoint, {folder.checkpoint(step)}, is damaged ({fault}). Rebuild "
            f"its model with: zo-precond replay {folder.path} --step {step} --output DIR"
        )


def save_model(job: Job, path: Path) -> dict[str, str | None]:
    weights = None
    if job.processes.sharded:
        weights = whole_state_dict(job.processes.accelerator, job.loaded.model)

    def write() -> dict[str, str | None]:
        with files.atomic(path) as scratch:
            job.loaded.save(scratch, state_dict=weights)
        return saved_model.list_files(path)

    return job.processes.on_main(write)


def _peak_memory(job: Job, earlier: int) -> dict[str, int]:
    """The peak of the process that took the most."""
    peaks = {"peak_memory_bytes": max(earlier, peak_memory_bytes())}
    if job.processes.accelerator.device.type == "cuda":
        devices = range(torch.cuda.device_count())
        peaks["peak_device_memory_bytes"] = max(map(torch.cuda.max_memory_allocated, devices))
    gathered = job.processes.gather(peaks)
    return {name: max(part[name] for part in gathered) for name in peaks}


def _write_results(loop: Loop, summary: dict[str, Any]) -> dict[str, Any]:
    folder = loop.folder
    if isinstance(loop.optimizer, ZOPrecondOptimizer):
        traces = zip(loop.job.loaded.trainable(), loop.optimizer.curvature(), strict=True)
        moved = set(map(id, loop.optimizer.trained_parameters()))
        tensors = [
            {"name": name, "size": p.numel(), "trace": trace, "trained": id(p) in moved}
            for (name, p), trace in traces
        ]
        files.write_json(folder.curvature, {"version": Curvature.VERSION, "tensors": tensors})
    files.write_json(folder.summary, summary)
    with files.writing(folder.report):
        write_report(folder.path)
    return summary
