"""What `init` prints. The columns come from the finished config, as the prompts will."""

import textwrap
from collections.abc import Iterable, Sequence

from zo_precond.finetune.commands.init.model_choice import Model
from zo_precond.finetune.commands.init.roles import Roles
from zo_precond.finetune.config import RunConfig
from zo_precond.settings.errors import shorten


def describe(
    config: RunConfig, present: Sequence[str], roles: Roles, model: Model, labels: dict[str, int]
) -> str:
    """`present` has the task's columns that the rows turned out to have."""
    task = config.task

    def in_data(names: Iterable[str]) -> list[str]:
        return [shorten(config.data.columns.get(name, name)) for name in names]

    inputs = task.input_columns()
    choices = [name for name in inputs if not task.is_chat and name not in task.prompt.columns]
    optional = [
        name for name in task.optional_columns() if name in present and name not in task.tag_columns
    ]
    reads = in_data(name for name in inputs + optional if name not in choices)
    learns = in_data(name for name in task.columns() if name not in inputs + task.reward_columns)
    learns += in_data(task.tag_columns)
    if task.kind == "preference":  # Its prompt may be within the replies.
        reads, learns = in_data(optional), in_data(n for n in task.columns() if n != "prompt")
    counts = [f"{shorten(label, 30)} ({count:,})" for label, count in list(labels.items())[:12]]
    lines = {
        "Task": roles.task.replace("_", " "),
        "Reads": ", ".join(reads),
        "Choices": ", ".join(in_data(choices)),
        "Learns": ", ".join(learns),
        "Labels": ", ".join(counts) + f" and {len(labels) - 12} more" * (len(labels) > 12),
        "Tags": ""
        if task.label_columns or not task.tag_columns
        else shorten(", ".join(task.labels), 300),
        "Model": model.name + f" ({model.reason}; --model names another)" * bool(model.reason),
    }
    entries = [*lines.items(), *(("Check", doubt) for doubt in roles.doubts)]
    return "\n".join(
        textwrap.fill(
            text,
            80,
            initial_indent=f"{name}:".ljust(9),
            subsequent_indent=" " * 9,
            break_on_hyphens=False,
            break_long_words=False,
        )
        for name, text in entries
        if text
    )
