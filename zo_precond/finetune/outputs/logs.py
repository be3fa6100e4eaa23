"""Put a run's two logs back to an earlier step. They grow by lines, so no hash vouches for them."""

import json
import shutil
from pathlib import Path

from zo_precond.finetune.outputs import files
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.optim.steplog import StepLogError
from zo_precond.optim.steplog.records import read_log

_ROW_START = b'{"step": '


def restore(folder: RunFolder, step: int) -> None:
    """Make the logs what they were at the checkpoint. One that has been edited is kept."""
    for log in (folder.step_log, folder.metrics):
        saved = folder.checkpoint(step) / log.name
        with files.writing(log):
            if log.exists() and not _only_grew(log, saved, of_rows=log == folder.metrics):
                files.keep(log)
        with files.atomic(log) as scratch:
            shutil.copyfile(saved, scratch)


def clear(folder: RunFolder) -> Path | None:
    """Make room for a run that starts at step 0.

    If an attempt took steps and left no checkpoint, its files are moved to the folder returned.
    """
    with files.writing(folder.path):
        rows = folder.metrics.read_bytes() if folder.metrics.exists() else b""
        if rows.count(b"\n") < 2 and _are_our_rows(rows) and not _has_steps(folder.step_log):
            folder.metrics.unlink(missing_ok=True)
            folder.step_log.unlink(missing_ok=True)
            return None
        aside = files.unused_name(folder.path, "earlier-attempt")
        aside.mkdir()
        for path in (folder.step_log, folder.config, folder.trackers, folder.model, folder.metrics):
            if path.exists():
                path.rename(aside / path.name)
        return aside


def _only_grew(log: Path, saved: Path, *, of_rows: bool) -> bool:
    """Whether `log` is `saved` cut short, or with what later steps added."""
    now, before = log.read_bytes(), saved.read_bytes()
    agrees = now[: len(before)] == before[: len(now)]
    return agrees and not log.is_symlink() and (not of_rows or _are_our_rows(now[len(before) :]))


def _are_our_rows(text: bytes) -> bool:
    *lines, torn = text.split(b"\n")
    try:
        are_whole = all(line.startswith(_ROW_START) and json.loads(line) for line in lines)
    except ValueError:
        return False
    return are_whole and _ROW_START.startswith(torn[: len(_ROW_START)])


def _has_steps(step_log: Path) -> bool:
    """Whether it may hold any. A log that cannot be read may, unless it is empty."""
    if not step_log.exists() or not step_log.stat().st_size:
        return False
    try:
        return bool(read_log(step_log).steps)
    except StepLogError:
        return True
