"""A saved model's folder: room for it, who may read it, and whether it is still whole."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from zo_precond.finetune.outputs import files
from zo_precond.settings.errors import UserError

# A model loads without these.
_OPTIONAL = ("README.md", "base_fingerprint.json")


def prepare_folder(output: Path) -> None:
    """See that a command can save a model as `output`, before it spends time on one."""
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise UserError(f"{output} exists and is not an empty folder. Choose another --output.")
    with files.writing(output):
        output.parent.mkdir(parents=True, exist_ok=True)


def follow_umask(model: Path) -> None:
    """safetensors makes its files private. The new folder's mode shows what the umask allows."""
    for path in model.glob("*.safetensors"):
        with suppress(OSError):  # Some file systems have no modes.
            path.chmod(model.stat().st_mode & 0o666)


def list_files(model: Path) -> dict[str, str | None]:
    """Each file's name, with a hash if it holds weights. The others are the user's to edit."""
    return {
        path.name: files.hash_file(path) if path.suffix == ".safetensors" else None
        for path in sorted(model.iterdir())
        if path.is_file() and path.name not in _OPTIONAL
    }


def find_fault(model: Path, listed: Mapping[str, str | None] | None) -> str | None:
    """What is wrong with the folder, or None. `listed` is from `list_files`, if that was kept."""
    if not model.is_dir():
        return f"{model} is missing"
    for name, digest in (listed or {}).items():
        if not (model / name).is_file():
            return f"{model / name} is missing"
        if not _is_whole(model / name, digest):
            return f"{model / name} is cut short or changed"
    return None


def _is_whole(path: Path, digest: str | None) -> bool:
    try:
        if path.suffix == ".json":
            json.loads(path.read_bytes())
        return files.hash_file(path) == digest if digest else path.stat().st_size > 0
    except (OSError, ValueError):
        return False
