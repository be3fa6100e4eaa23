"""The labels of an adapter's classification head, for which peft's own files have no place."""

import os
from pathlib import Path
from typing import Any

from zo_precond.finetune.config.kinds import PROBLEM_TYPES
from zo_precond.finetune.outputs import files
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.records import Record
from zo_precond.finetune.outputs.stored_settings import settings_of

FILE = "labels.json"


class _Stored(Record):
    labels: list[str]
    problem_type: str = ""
    float32: bool = False


def write_labels(adapter: str | os.PathLike[str], config: Any, is_float32: bool) -> None:
    """`config` is the model's."""
    record = {"version": _Stored.VERSION, "labels": list(config.id2label.values())}
    record |= {"problem_type": config.problem_type, "float32": is_float32}
    Path(adapter, FILE).write_text(files.to_json(record, indent=2) + "\n", encoding="utf-8")


def needs_float32(adapter: str | os.PathLike[str]) -> bool:
    """Whether its scores may be lost in the half precision of its base."""
    stored = _stored(adapter)
    return stored.get("problem_type") == "regression" and stored.get("float32", False)


def head_task(adapter: str | os.PathLike[str]) -> dict[str, Any]:
    """The `task` section that loads the adapter's head. Empty if nothing records one."""
    if not (labels := read_labels(adapter)):
        return {}
    kinds = {problem: kind for kind, problem in PROBLEM_TYPES.items()}
    kind = kinds.get(_stored(adapter).get("problem_type", ""), "classification_head")
    return {"kind": kind, "labels": [] if kind == "regression" else labels}


def read_labels(adapter: str | os.PathLike[str]) -> list[str]:
    """In the order of the head's outputs. Empty if nothing records them."""
    if stored := _stored(adapter):
        return stored["labels"]
    folder = Path(adapter).absolute()
    run = RunFolder(folder.parent)
    settings = settings_of(run) if folder == run.model and run.identity.is_file() else {}
    return settings["task.labels"] if settings.get("task.kind") == "classification_head" else []


def _stored(adapter: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(adapter, FILE)
    return _Stored.read(path, "Delete it, and give task.labels.") if path.is_file() else {}
