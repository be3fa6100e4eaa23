"""A run's folder: the names in it, its lock, and whose results it holds."""

import os
import re
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from zo_precond.finetune.outputs import files
from zo_precond.finetune.outputs.records import Summary
from zo_precond.settings.errors import UserError

STEP_LOG = "steps.zolog"
METRICS = "metrics.jsonl"
_CHECKPOINT = re.compile(r"checkpoint-(0|[1-9][0-9]*)")
_EARLIER_SUMMARY = re.compile(r"summary-step-(\d+)(\.\d+)?\.json")


class RunFolder:
    """`output_dir`. Files that a run does not write itself are left alone."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.expanduser(path))
        self.identity = self.path / "run.json"
        self.config = self.path / "config.yaml"
        self.metrics = self.path / METRICS
        self.step_log = self.path / STEP_LOG
        self.curvature = self.path / "curvature.json"
        self.inspection = self.path / "inspection.json"
        self.trained_rows = self.path / "trained_rows.safetensors"
        self.trackers = self.path / "trackers"
        self.model = self.path / "model"
        self.collapsed_model = self.path / "collapsed-model"
        self.summary = self.path / "summary.json"
        self.report = self.path / "report.html"
        self._lock_file = self.path / ".lock"
        self._lock: FileLock | None = None
        self._created: list[Path] = []

    def checkpoint(self, step: int) -> Path:
        return self.path / f"checkpoint-{step}"

    def checkpoint_steps(self) -> list[int]:
        matches = (_CHECKPOINT.fullmatch(path.name) for path in self.path.iterdir())
        return sorted(int(match[1]) for match in matches if match)

    def acquire(self) -> None:
        """Create the folder and lock it. The system drops the lock if the process dies."""
        try:
            self._created = [p for p in (self.path, *self.path.parents) if not p.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._refuse_strangers()
            lock = FileLock(self._lock_file)
            lock.acquire(blocking=False)
        except Timeout:
            raise UserError(
                f"Another run is writing to {self.path}. Wait for it, or set another output_dir."
            ) from None
        except (OSError, ValueError) as error:
            reason = "it is a file" if os.path.isfile(self.path) else error
            raise UserError(
                f"output_dir {self.path} cannot be used: {reason}. Choose a writable folder."
            ) from None
        self._lock = lock

    def release(self) -> None:
        """Unlock the folder, and remove it if this run made it and wrote nothing."""
        if self._lock is None:
            return
        self._lock.release()
        self._lock = None
        with suppress(OSError):
            if self._created and os.listdir(self.path) == [self._lock_file.name]:
                self._lock_file.unlink()
            for folder in self._created:
                folder.rmdir()

    def has_results(self) -> bool:
        """Whether a run got far enough here to leave something worth keeping."""
        if not self.path.is_dir():
            return False
        return self.summary.exists() or self.model.exists() or any(self.checkpoint_steps())

    def read_summary(self) -> dict[str, Any] | None:
        """The summary of the run, if it has finished."""
        if not self.summary.exists():
            return None
        return Summary.read(self.summary, f"`zo-precond train {self.config}` writes it again.")

    def set_aside(self, path: Path) -> Path:
        """Keep a damaged file or folder under another name, which is returned."""
        aside = files.unused_name(self.path, f"damaged-{path.stem}", path.suffix)
        with files.writing(self.path):
            return path.rename(aside)

    def reopen(self) -> None:
        """Mark a finished run as under way again. Its summary is kept under another name."""
        with files.writing(self.path):
            files.remove_scratch(self.path, self._is_our_name)
            if summary := self.read_summary():
                stem = f"summary-step-{summary['steps']}"
                self.summary.rename(files.unused_name(self.path, stem, ".json"))

    def earlier_ends(self) -> set[int]:
        """The steps at which the run had finished before it was reopened."""
        matches = (_EARLIER_SUMMARY.fullmatch(path.name) for path in self.path.iterdir())
        return {int(match[1]) for match in matches if match}

    def _is_our_name(self, name: str) -> bool:
        ours = [self.identity, self.config, self.metrics, self.step_log, self.curvature]
        ours += [self.trackers, self.model, self.inspection, self.summary, self.report]
        ours += [self.trained_rows, self.collapsed_model]
        return self.path / name in ours or bool(_CHECKPOINT.fullmatch(name))

    def _refuse_strangers(self) -> None:
        if self.identity.exists():
            return
        taken = sorted(filter(self._is_our_name, os.listdir(self.path)))
        if self._lock_file.is_file() and self._lock_file.stat().st_size:
            taken.append(self._lock_file.name)  # Locking would empty it.
        if taken:
            lost = f" If this is a run's folder, restore its {self.identity.name}."
            raise UserError(
                f"{self.path} already holds {', '.join(taken)}, which this run would overwrite. "
                f"Set another output_dir.{lost if self.step_log.exists() else ''}"
            )


def how_to_rebuild(model: str) -> str:
    """A sentence to append, if `model` is that of a run which has been extended."""
    run, steps = RunFolder(Path(model).parent), set()
    for path in run.path.glob("summary-step-*.json") if Path(model) == run.model else ():
        with suppress(UserError):
            steps.add(Summary.read(path, "")["saved_step"])
    command = f"zo-precond replay {shlex.quote(str(run.path))} --output DIR --step"
    commands = " or ".join(f"`{command} {step}`" for step in sorted(steps, reverse=True))
    return f" That run was extended. Rebuild its earlier model with {commands}." * bool(steps)
