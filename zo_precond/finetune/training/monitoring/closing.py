"""The lines that end a run in the terminal. A run that went wrong says so last."""

import textwrap
from typing import Any

from zo_precond.finetune.outputs.figures import explain, verdict
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.progress import describe_duration
from zo_precond.settings.errors import shorten

_WIDTH = 80


def closing_lines(summary: dict[str, Any], folder: RunFolder) -> str:
    width = max(len("Validation"), *map(len, summary["final"]))
    lines = [f"{'Validation':<{width}}  {'before':>9}  {'after':>9}"]
    for name, after in summary["final"].items():
        before = summary["initial"].get(name)
        lines.append(f"{name:<{width}}  {_figure(before):>9}  {_figure(after):>9}")
    lines += textwrap.wrap(explain(summary), _WIDTH)
    tokens = f"{summary['tokens']:,} tokens, " if summary.get("tokens") else ""
    steps = "1 step" if summary["steps"] == 1 else f"{summary['steps']:,} steps"
    lines.append(
        f"\n{steps}, {summary['forward_passes']:,} forward passes "
        f"({summary['curvature_passes']:,} for curvature), {tokens}"
        f"{describe_duration(summary['seconds'])}"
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
    for warning in summary.get("warnings", []):
        lines += ["", textwrap.fill(f"Warning: {warning}", _WIDTH, break_on_hyphens=False)]
    if samples := summary.get("flat_samples"):
        lines += ["", "What the model wrote when it stopped:", *map(_sample, samples)]
    return "\n".join(lines)


def find_warnings(
    summary: dict[str, Any], lr: float, writes: bool, collapsed_step: int | None = None
) -> list[str]:
    """What went wrong with the run, and what to try. The terminal and the report show these."""
    metric, steps, saved = summary["metric"], summary["steps"], summary["saved_step"]
    before, last = summary["initial"].get(metric), summary["last"].get(metric)
    warnings = []
    if collapsed_step:
        kept = f"that of step {saved:,}" if saved else "the untouched one"
        warnings.append(
            f"Step {collapsed_step:,} had a better {metric}, but its replies had collapsed: over a "
            f"third repeated themselves or held the same three words. So the saved model is "
            f"{kept}, and the other is beside it in collapsed-model. If replies are meant to "
            "share a form, use that one, or state the form in the prompt, or set task.beta=0."
        )
    elif verdict(metric, before, last) == "worse":
        kept = {
            steps: "The saved model is that worse one; train.keep_best=true with "
            "train.eval_every=auto would save the best.",
            0: "No evaluation beat the start, so the saved model is the untouched one.",
        }.get(saved, f"The saved model is the best one, of step {saved:,}.")
        warnings.append(
            f"The run ended worse than it began: validation {metric} went from {_figure(before)} "
            f"to {_figure(last)}. {kept} In a new output_dir, try a smaller learning rate "
            f"(optimizer.lr={lr / 3:.2g}) or a larger train.batch_size, and check the rows with "
            "`zo-precond preview`. If there are few validation rows, a small change may be chance."
        )
    elif steps and not saved:
        advice = "" if summary["flat_steps"] else " Try a longer run, or more validation rows."
        warnings.append(
            f"No evaluation beat the starting {metric}, so the saved model is the untouched "
            f"one.{advice}"
        )
    if summary["flat_steps"]:
        warnings.append(_flat_warning(summary["objective"], summary["flat_steps"], writes))
    return warnings


def _flat_warning(objective: str, steps: int, writes: bool) -> str:
    if objective == "reward":
        remedy = (
            "check that the reward depends on the model's answer, and give partial credit, so "
            "that a nearly right answer scores more than a wrong one"
        )
    else:
        remedy = "train with task.objective=loss first, and go on from that model"
    if writes:
        remedy += ". A clearer prompt or a larger task.max_new_tokens may also help"
    return (
        f"The run stopped early: for {steps} steps in a row, nothing that it tried "
        f"changed any row's {objective}, so there was nothing to learn from. If the {objective} "
        f"is already as high as it can be, the work is done. Otherwise {remedy}. Then start again "
        "in a new output_dir."
    )


def _sample(sample: dict[str, Any]) -> str:
    """`shorten` escapes control characters, so that they cannot act on the terminal."""
    prompt = sample["prompt"] if len(sample["prompt"]) <= 64 else f"…{sample['prompt'][-63:]}"
    prompt, text = shorten(prompt, 200), shorten(sample["text"], 200)
    notes = [f"{sample['tokens']} tokens" + (", cut off" if sample["cut"] else "")]
    if sample.get("reward") is not None:
        notes.insert(0, f"reward {sample['reward']:.4g}")
    return f'  Prompt: "{prompt}"\n  Wrote:  "{text}" ({", ".join(notes)})'


def _figure(value: float | None) -> str:
    return "nan" if value is None else f"{value:.4f}"
