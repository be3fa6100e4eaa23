"""Read what a run has written. A run that has not finished has only part of it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.settings.errors import UserError

READS_VERSION = 1

Curve = list[tuple[float, float]]


@dataclass(frozen=True)
class Results:
    summary: dict[str, Any] | None
    training: Curve
    """The loss of each step that had a finite one, against forward passes."""
    skipped_steps: int
    evaluations: list[dict[str, Any]]
    tensors: list[dict[str, Any]]
    config: str


def read_results(folder: RunFolder) -> Results:
    if not folder.metrics.is_file():
        raise UserError(f"{folder.path} holds no run: it has no {folder.metrics.name}.")
    training, evaluations, skipped = [], [], 0
    with folder.metrics.open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                row = json.loads(line)
                if "validation" in row:
                    evaluations.append(row)
                elif row["loss"] is None:
                    skipped += 1
                else:
                    training.append((row["forward_passes"], row["loss"]))
            except (ValueError, KeyError, TypeError):
                if line.endswith(b"\n"):  # otherwise the run is writing it, or was killed doing so
                    raise UserError(f"{folder.metrics}, line {number} is damaged.") from None
    curvature = _read_json(folder.curvature)
    return Results(
        summary=_read_json(folder.summary),
        training=training,
        skipped_steps=skipped,
        evaluations=evaluations,
        tensors=curvature["tensors"] if curvature else [],
        config=folder.config.read_text("utf-8", "replace") if folder.config.is_file() else "",
    )


def _read_json(path: Path) -> dict[str, Any] | None:
    if not path.is_file():
        return None
    try:
        content = json.loads(path.read_bytes())
        version = content["version"]
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{path} is damaged. Remove it to make a report without it.") from None
    if version != READS_VERSION:
        raise UserError(f"{path} is of version {version}, which needs a newer zo-precond.")
    return content
