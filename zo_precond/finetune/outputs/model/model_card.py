"""The README.md of a saved model, which says how it was made. It is written to be published."""

import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.outputs.figures import explain
from zo_precond.finetune.outputs.model.publishing import (
    is_on_hub,
    public_card,
    public_name,
    public_settings,
)
from zo_precond.finetune.outputs.model.saved_model import follow_umask
from zo_precond.settings.loader import dump_yaml

CARD = "README.md"


def write_model_card(folder: Path, config: RunConfig, summary: dict[str, Any]) -> None:
    """Make a saved model fit to share: write its card, and let the umask say who may read it.

    What `summary` lacks is left out of the card.
    """
    is_adapter = (folder / "adapter_config.json").exists()
    header: dict[str, Any] = {"library_name": "peft" if is_adapter else "transformers"}
    if is_on_hub(config.model.name):
        header["base_model"] = config.model.name
    if config.data.name and is_on_hub(config.data.name):
        header["datasets"] = [config.data.name]
    header["tags"] = ["zo-precond", "zeroth-order"]
    base = _code(public_name(config.model.name))
    what = f"an adapter for {base}, trained" if is_adapter else f"{base}, fine-tuned"
    parts = [
        f"---\n{dump_yaml(header)}---",
        f"# A model for {config.task.kind.replace('_', ' ')}",
        f"This is {what} with forward passes alone by zo-precond {version('zo-precond')}.",
        *_training(summary),
        *_results(summary),
        *_use(config, is_adapter),
        "## Settings",
        "Keys that are not shown have their defaults, and files are given by name only. "
        "The model expects its input in the form that `task` describes.",
        _block(dump_yaml(public_settings(config.model_dump(mode="json", exclude_defaults=True)))),
    ]
    (folder / CARD).write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    follow_umask(folder)


def write_merged_card(folder: Path, adapter: Path, base: str) -> None:
    """The card of an adapter that was merged into `base`. It takes over the adapter's text."""
    header: dict[str, Any] = {"library_name": "transformers"}
    if is_on_hub(base):
        header["base_model"] = base
    parts = [
        f"---\n{dump_yaml(header | {'tags': ['zo-precond']})}---",
        f"This is {_code(public_name(base))} with an adapter merged into its weights.",
    ]
    text = (adapter / CARD).read_text("utf-8", "replace") if (adapter / CARD).is_file() else ""
    # Another program's card may name the user's folders.
    if ours := re.fullmatch(r"---\n.*?\n- zo-precond\n.*?---\n(.*)", text, re.DOTALL):
        parts += ["The adapter's own card follows.", public_card(ours[1]).strip()]
    (folder / CARD).write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    follow_umask(folder)


def _use(config: RunConfig, is_adapter: bool) -> list[str]:
    """What a loader must be told, since transformers does not read it from the folder."""
    sentences = []
    if config.task.writes:
        sentences.append(
            "Its generation config is greedy, with no `repetition_penalty` or the like."
        )
    if config.task.system:
        sentences.append("It expects a system message, which is not published here.")
    if is_adapter and config.task.has_head:
        sentences.append(
            "Load it with the labels in `labels.json` as `id2label`, and its `problem_type`."
        )
    elif is_adapter and config.task.writes:
        sentences.append(
            "Over an adapter, transformers reads the base's generation config. Pass this folder's "
            "to `generate`, from `GenerationConfig.from_pretrained`."
        )
    if config.model.quantize != "none":
        sentences.append(
            f"It was trained over a base in {config.model.quantize}, and fits that best."
        )
    return ["## Using it", " ".join(sentences)] if sentences else []


def _training(summary: dict[str, Any]) -> list[str]:
    sentences = []
    if "steps" in summary and "forward_passes" in summary:
        steps, passes = summary["steps"], summary["forward_passes"]
        sentences.append(f"Training took {steps:,} steps and {passes:,} forward passes.")
    if "saved_step" in summary:
        sentences.append(f"These are the weights of step {summary['saved_step']:,}.")
    return [" ".join(sentences)] if sentences else []


def _results(summary: dict[str, Any]) -> list[str]:
    before, after = summary.get("initial") or {}, summary.get("final")
    if not after:
        return []
    lines = ["| Figure | Before training | After |", "|---|---|---|"]
    lines += [f"| {_text(n)} | {_figure(before.get(n))} | {_figure(v)} |" for n, v in after.items()]
    return [
        "## Results on the validation rows",
        "\n".join(lines),
        *filter(None, [explain(summary)]),
    ]


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:.4f}"


def _text(name: str) -> str:
    """Entities are text to every renderer, also inside a table."""
    return re.sub(r"[^\w/ ]|\b_+|_+\b", lambda m: "".join(f"&#{ord(c)};" for c in m[0]), name)


def _fence(text: str, shortest: int) -> str:
    """More backticks than `text` has in a row, so that it cannot end its own quotation."""
    return "`" * max([shortest, *(len(run) + 1 for run in re.findall("`+", text))])


def _code(text: str) -> str:
    text, fence = " ".join(text.split()), _fence(text, 1)
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def _block(text: str) -> str:
    return f"{_fence(text, 3)}yaml\n{text}{_fence(text, 3)}"
