"""A record of what we wrote into a folder, so that nothing else there is ever replaced."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from zo_precond.finetune.outputs import files

LEDGER = ".written.jsonl"
VERSION = 1

Hashes = dict[str, str]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """As `files.atomic`, but what is at `path` is kept, unless we wrote it and it is unchanged."""

    def make_room(scratch: Path) -> None:
        # Noted first, so that a kill cannot leave a file of ours that looks like the user's.
        _note(path, files.hash_contents(scratch))
        if os.path.lexists(path) and not _is_ours(path):
            files.keep(path)
        elif path.is_dir():
            files.remove(path)

    with files.atomic(path, make_room) as scratch:
        yield scratch


def withdraw(path: Path) -> None:
    """Take away a file that is out of date. If the user has edited it, it is kept."""
    with files.writing(path):
        if _is_ours(path):
            path.unlink()
        files.vacate(path)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, value: Any) -> None:
    write_text(path, files.to_json(value, indent=2) + "\n")


def _written_as(path: Path) -> list[Hashes]:
    """The `files.hash_contents` of each thing that we have written as `path`."""
    ledger, found = path.with_name(LEDGER), []
    for line in ledger.read_bytes().splitlines() if ledger.is_file() else []:
        # What a line that cannot be read stood for counts as the user's.
        with suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            if entry["version"] == VERSION and entry["name"] == path.name:
                found.append(dict(entry["sha256"]))
    return found


def _is_ours(path: Path) -> bool:
    written = _written_as(path)
    return bool(written) and files.holds_only(path, written)


def _note(path: Path, hashes: Hashes) -> None:
    if hashes in _written_as(path):
        return
    line = json.dumps({"version": VERSION, "name": path.name, "sha256": hashes})
    with path.with_name(LEDGER).open("a+b") as ledger:
        ledger.seek(max(0, ledger.tell() - 1))
        is_torn = ledger.read(1) not in (b"", b"\n")
        ledger.write(b"\n" * is_torn + line.encode() + b"\n")
