"""Which files of a folder belong to which split."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from zo_precond.finetune.data.listing import DataFile

_WORDS = {
    "train": {"train", "training"},
    "validation": {"validation", "valid", "val", "dev"},
    "test": {"test", "testing", "eval", "evaluation"},
}
_HUB_SHARD = re.compile(r"data/([\w.]+)-\d{5}-of-\d{5}[^/]*")

UNASSIGNED = ""


def split_files(
    files: Sequence[DataFile], role: str, taken: Collection[Path]
) -> dict[str, list[DataFile]]:
    """The files by split, for a folder that was named for its `role`: train or validation.

    Files whose names give no split have that role. Only beside a training split and another,
    where they are seldom rows of either, do they stay `UNASSIGNED`. Where any file is named for a
    split, those that are `taken` for the other role are left out.
    """
    if any(map(_split_of, files)):
        files = [file for file in files if file.path.resolve() not in taken] or files
    named = [_split_of(file) for file in files]
    if not ("train" in named and set(named) - {"train", UNASSIGNED}) and UNASSIGNED in named:
        named = [(split or role) if role == "train" else role for split in named]
    splits: dict[str, list[DataFile]] = {}
    for split, file in zip(named, files, strict=True):
        splits.setdefault(split, []).append(file)
    return splits


def _split_of(file: DataFile) -> str:
    if match := _HUB_SHARD.fullmatch("/".join(file.parts)):
        return match[1]
    for part in file.parts:
        words = set(re.split(r"[-._ 0-9]+", part.lower()))
        for split, known in _WORDS.items():
            if words & known:
                return split
    return UNASSIGNED
