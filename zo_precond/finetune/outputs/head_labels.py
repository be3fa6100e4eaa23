"""The labels of an adapter's classification head, for which peft's own files have no place."""

import os
from collections.abc import Sequence
from pathlib import Path

from zo_precond.finetune.outputs import files
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.records import Record
from zo_precond.finetune.outputs.stored_settings import settings_of

FILE = "labels.json"


class _Stored(Record):
    labels: list[str]


def write_labels(adapter: str | os.PathLike[str], labels: Sequence[str]) -> None:
    record = {"version": _Stored.VERSION, "labels": list(labels)}
    Path(adapter, FILE).write_text(files.to_json(record, indent=2) + "\n", encoding="utf-8")


def read_labels(adapter: str | os.PathLike[str]) -> list[str]:
    """In the order of the head's outputs. Empty if nothing records them."""
    folder = Path(adapter).absolute()
    if (folder / FILE).is_file():
        return _Stored.read(folder / FILE, "Delete it, and give task.labels.")["labels"]
    run = RunFolder(folder.parent)
    settings = settings_of(run) if folder == run.model and run.identity.is_file() else {}
    return settings["task.labels"] if settings.get("task.kind") == "classification_head" else []
