"""Find the files that a user names."""

import glob
import os
from pathlib import Path

from zo_precond.settings.errors import UserError, closest


def user_path(name: str | os.PathLike[str]) -> Path:
    """With `~` expanded. `Path.expanduser` would raise for `~notes.csv`, which names no user."""
    return Path(os.path.expanduser(name))


def locate(name: str, folder: str | Path) -> str:
    """`name` as an absolute path if it exists in `folder`, or else unchanged.

    What is not found may be a hub name. `file.py:function` is located by its file, and a pattern
    by its matches.
    """
    file, colon, function = name.rpartition(".py:")
    path, suffix = (file + ".py", ":" + function) if colon else (name, "")
    candidate = os.path.join(folder, os.path.expanduser(path))
    if path and os.path.exists(candidate):
        return os.path.abspath(candidate) + suffix
    pattern = os.path.join(glob.escape(os.path.abspath(folder)), os.path.expanduser(name))
    return pattern if is_pattern(name) and any(glob.iglob(pattern, recursive=True)) else name


def is_pattern(name: str) -> bool:
    return glob.escape(name) != name


def missing_file(path: Path, role: str) -> UserError:
    """The error for a path that does not exist, offering its most similar neighbour."""
    try:
        match = closest(path.name, os.listdir(path.parent))
    except (OSError, ValueError):
        match = None
    if match:
        hint = f"Did you mean {path.parent / match}?"
    elif path.is_absolute():
        hint = "Check the path."
    else:
        hint = f"Check the path; the working directory is {Path.cwd()}."
    return UserError(f"{role} {path} does not exist. {hint}")
