"""A run's folder: the names in it, its lock, and whose results it holds."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from zo_precond.finetune.outputs import files
from zo_precond.finetune.outputs.records import Summary
from zo_precond.settings.errors import UserError

STEP_LOG = "steps.zolog"
METRICS = "metrics.jsonl"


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
        self.trackers = self.path / "trackers"
        self.model = self.path / "model"
        self.summary = self.path / "summary.json"
        self.report = self.path / "report.html"
        self._lock: FileLock | None = None
        self._created: list[Path] = []

    def checkpoint(self, step: int) -> Path:
        return self.path / f"checkpoint-{step}"

    def checkpoint_steps(self) -> list[int]:
        matches = (re.fullmatch(r"checkpoint-(0|[1-9][0-9]*)", p.name) for p in self.path.iterdir())
        return sorted(int(match[1]) for match in matches if match)

    def acquire(self) -> None:
        """Create the folder and lock it. The system drops the lock if the process dies."""
        try:
            self._created = [p for p in (self.path, *self.path.parents) if not p.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / ".lock")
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
        self._refuse_strangers()

    def release(self) -> None:
        """Unlock the folder, and remove it if this run made it and wrote nothing."""
        if self._lock is None:
            return
        self._lock.release()
        self._lock = None
        with suppress(OSError):
            if self._created and os.listdir(self.path) == [".lock"]:
                (self.path / ".lock").unlink()
            for folder in self._created:
                folder.rmdir()

    def has_results(self) -> bool:
        """Whether a run got far enough here to leave something worth keeping."""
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
            files.remove_scratch(self.path)
            if summary := self.read_summary():
                stem = f"summary-step-{summary['steps']}"
                self.summary.rename(files.unused_name(self.path, stem, ".json"))

    def clear_for_start(self) -> Path | None:
        """Make room for a run that starts at step 0.

        If an attempt took steps and left no checkpoint, its logs are moved to the folder returned.
        """
        with files.writing(self.path):
            if self.checkpoint(0).exists():
                files.remove(self.checkpoint(0))
            if not self.metrics.exists() or self.metrics.read_bytes().count(b"\n") < 2:
                self.metrics.unlink(missing_ok=True)
                self.step_log.unlink(missing_ok=True)
                return None
            aside = files.unused_name(self.path, "earlier-attempt")
            aside.mkdir()
            for path in (self.step_log, self.config, self.trackers, self.model, self.metrics):
                if path.exists():
                    path.rename(aside / path.name)
            return aside

    def _refuse_strangers(self) -> None:
        if self.identity.exists():
            return
        ours = [self.config, self.metrics, self.step_log, self.curvature, self.trackers]
        ours += [self.model, self.inspection, self.summary, self.report]
        ours += map(self.checkpoint, self.checkpoint_steps())
        if taken := [path.name for path in ours if path.exists()]:
            lost = f" If this is a run's folder, restore its {self.identity.name}."
            raise UserError(
                f"{self.path} already holds {', '.join(taken)}, which this run would overwrite. "
                f"Set another output_dir.{lost if self.step_log.exists() else ''}"
            )
