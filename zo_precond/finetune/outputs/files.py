"""Writes that a crash or a full disk cannot leave half done."""

import errno
import hashlib
import json
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from zo_precond.settings.errors import UserError

SCRATCH_PREFIX = ".partial-"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a message for the user."""
    try:
        yield
    except Exception as error:
        # safetensors and tokenizers pass on the system's errors as text, in types of their own.
        if not isinstance(error, OSError) and "os error" not in str(error):
            raise
        full = any(os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT))
        fix = "Free some space" if full else "Make it writable"
        raise UserError(
            f"Could not write {path}: {getattr(error, 'strerror', None) or error}. What was saved "
            f"before is intact. {fix}, then run the same command again."
        ) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a scratch path for a file or folder, which becomes `path` once it is on the disk."""
    scratch = path.with_name(SCRATCH_PREFIX + path.name)
    with writing(path):
        _delete(scratch)
        try:
            yield scratch
            for written in [*scratch.rglob("*"), scratch] if scratch.is_dir() else [scratch]:
                _sync(written)
            if path.is_dir():
                remove(path)
            scratch.replace(path)
            _sync(path.parent)
        finally:
            _delete(scratch)


def remove(path: Path) -> None:
    """Delete a folder, such that no part of it is ever left under its name."""
    scratch = path.with_name(f"{SCRATCH_PREFIX}old-{path.name}")
    _delete(scratch)
    path.rename(scratch)
    _delete(scratch)


def remove_scratch(folder: Path) -> None:
    """Delete what a killed process was writing."""
    for path in folder.glob(SCRATCH_PREFIX + "*"):
        _delete(path)


def unused_name(folder: Path, stem: str, suffix: str = "") -> Path:
    path, number = folder / f"{stem}{suffix}", 1
    while path.exists():
        number += 1
        path = folder / f"{stem}.{number}{suffix}"
    return path


def hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, value: Any) -> None:
    write_text(path, to_json(value, indent=2) + "\n")


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_finite(value), indent=indent, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    if os.name == "nt" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
