"""Writes that a crash or a full disk cannot leave half done."""

import errno
import hashlib
import json
import logging
import math
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from zo_precond.settings.errors import UserError

logger = logging.getLogger(__name__)

_WRITING = ".partial-"
_REMOVING = ".partial-removed-"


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
def atomic(path: Path, make_room: Callable[[Path], None] | None = None) -> Iterator[Path]:
    """Yields a scratch path for a file or folder, which becomes `path` once it is on the disk.

    A file at `path` is lost, unless `make_room`, which is given the finished scratch, keeps it.
    """
    scratch = path.with_name(_WRITING + path.name)
    with writing(path):
        _delete(scratch)
        try:
            yield scratch
            for written in [*scratch.rglob("*"), scratch] if scratch.is_dir() else [scratch]:
                _sync(written)
            if make_room:
                make_room(scratch)
            scratch.replace(path)
            _sync(path.parent)
        finally:
            _delete(scratch)


def creating(path: Path) -> AbstractContextManager[Path]:
    """As `atomic`, for a name that was free when the work began."""
    return atomic(path, lambda _: vacate(path))


def vacate(path: Path) -> None:
    """Keep whatever has appeared at `path`, other than an empty folder."""
    if path.is_dir() and not path.is_symlink() and not any(path.iterdir()):
        path.rmdir()
    elif os.path.lexists(path):
        keep(path)
        path.unlink(missing_ok=True)


def keep(path: Path) -> None:
    """Save what is about to be replaced or deleted under another name, and say so.

    A file also stays where it is, so that a kill cannot leave the run without it.
    """
    aside = unused_name(path.parent, f"kept-{path.stem}", path.suffix)
    if path.is_file():
        shutil.copy2(path, aside, follow_symlinks=False)
        if not aside.is_symlink() and os.access(aside, os.W_OK):
            _sync(aside)
    else:
        path.rename(aside)
    logger.warning("%s may hold work of yours, so it is kept as %s.", path, aside)


def remove(path: Path) -> None:
    """Delete a folder that `holds_only` our files. No part of it is ever left under its name."""
    scratch = path.with_name(_REMOVING + path.name)
    _delete(scratch)
    path.rename(scratch)
    _delete(scratch)


def remove_scratch(folder: Path, is_our_name: Callable[[str], bool]) -> None:
    """Delete what a killed process was writing or removing."""
    for path in folder.glob(_WRITING + "*"):
        if is_our_name(path.name.removeprefix(_REMOVING).removeprefix(_WRITING)):
            _delete(path)


def unused_name(folder: Path, stem: str, suffix: str = "") -> Path:
    path, number = folder / f"{stem}{suffix}", 1
    while os.path.lexists(path):
        number += 1
        path = folder / f"{stem}.{number}{suffix}"
    return path


def hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def hash_contents(path: Path) -> dict[str, str]:
    """The hash of each file in a folder by its relative path, or that of a file under "."."""
    return {name: hash_file(part) for name, part in _contents(path).items()}


def holds_only(path: Path, versions: Sequence[Mapping[str, str]]) -> bool:
    """Whether all that is at `path` is as in one of `versions`, each from `hash_contents`."""
    contents = _contents(path)
    known = {name for version in versions for name in version}
    if any(n not in known or p.is_symlink() or not p.is_file() for n, p in contents.items()):
        return False
    hashes = hash_contents(path)
    return any(hashes.items() <= version.items() for version in versions)


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_finite(value), indent=indent, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _contents(path: Path) -> dict[str, Path]:
    """The files, links and empty folders in a folder. Anything else is its own only content."""
    if path.is_symlink() or not path.is_dir():
        return {".": path}
    return {
        Path(child.name, name).as_posix(): part
        for child in sorted(path.iterdir())
        for name, part in (_contents(child) or {".": child}).items()
    }


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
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
