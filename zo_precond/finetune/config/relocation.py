"""Keep a run's own config with its folder, when that has been copied or moved."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any


def follow_move(document: dict[str, Any], path: Path) -> None:
    """If `path` is the config that a run wrote, make its `output_dir` the folder it lies in."""
    identity, stated = path.with_name("run.json"), document.get("output_dir")
    # Other programs write a config.yaml and a run.json too, but no step log.
    is_run = path.name == "config.yaml" and identity.exists() and any(_step_logs(path.parent))
    if not is_run or not isinstance(stated, str):
        return
    with suppress(OSError, ValueError, AttributeError):
        if json.loads(identity.read_bytes()).get("output_dir", stated) != stated:
            return  # The user has pointed the file at another folder.
    with suppress(OSError):
        if path.parent.samefile(os.path.expanduser(stated)):
            return
    document["output_dir"] = str(path.parent)


def _step_logs(folder: Path) -> list[Path]:
    return [*folder.glob("steps.zolog"), *folder.glob("checkpoint-*/steps.zolog")]
