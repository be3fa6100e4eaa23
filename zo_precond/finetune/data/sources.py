"""What a name in the `data` section stands for: files with no splits, or a source of splits."""

import logging
import os
import re
from collections.abc import Sequence

import numpy as np

from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.data import hub
from zo_precond.finetune.data.folders import UNASSIGNED, split_files
from zo_precond.finetune.data.listing import DataFile, is_container, list_files
from zo_precond.finetune.data.reader import Reader
from zo_precond.finetune.data.store import Store
from zo_precond.settings.errors import UserError

logger = logging.getLogger(__name__)


class FolderSource:
    """The splits of a folder or an archive. Each file is read as it would be by itself."""

    def __init__(self, name: str, splits: dict[str, list[DataFile]]) -> None:
        self.name = name
        self.splits = {split: files for split, files in splits.items() if split != UNASSIGNED}
        self._unread = dict(splits)

    def read(
        self, split: str, key: str, reader: Reader, limit: int | None = None, seed: int = 0
    ) -> Store:
        names = list(dict.fromkeys(re.sub(r"\[.*", "", part).strip() for part in split.split("+")))
        for name in names:
            if name not in self.splits:
                raise hub.no_split(self.name, name, key, self.splits)
            self._unread.pop(name, None)
        title = self.name if len(self.splits) == 1 else f"{self.name}, split {split}"
        store = reader.read_files([file for name in names for file in self.splits[name]], title)
        if not hub.is_slice(split):
            return store
        sizes = [reader.read_files(self.splits[name], title).num_rows for name in names[:-1]]
        counts = dict(zip(names, [*sizes, store.num_rows - sum(sizes)], strict=True))
        return store.select(_sliced(split, key, counts))

    def report_unread(self) -> None:
        for split, files in self._unread.items():
            names = ", ".join(file.name for file in files[:5]) + ", …" * (len(files) > 5)
            reason = f"in the split {split}" if split else "named for no split, as others are"
            logger.warning("Not read, being %s: %s. A pattern reads any file.", reason, names)


def open_splits(
    name: str | Sequence[str], data: DataConfig, role: str, *, may_stream: bool = False
) -> FolderSource | hub.DatasetSource | None:
    """The source of splits that `name` is, or None if it is only files."""
    if not isinstance(name, str):
        return None
    if not is_container(name):
        is_hub_name = name == data.name and not os.path.exists(name)
        return hub.DatasetSource(name, data, may_stream=may_stream) if is_hub_name else None
    card = hub.read_card(name)
    if hub.is_saved(name) or hub.sets_parsing(card):
        return hub.DatasetSource(name, data)
    if card.get("configs") or data.subset not in (None, "default"):
        return FolderSource(name, hub.files_of_card(name, data))
    other = data.validation if role == "train" else data.train
    taken = {file.path.resolve() for file in list_all(other, "data.train")} if other else set()
    return FolderSource(name, split_files(list_files(name, name), role, taken))


def list_all(names: str | Sequence[str], key: str) -> list[DataFile]:
    names = [names] if isinstance(names, str) else names
    return [file for name in names for file in list_files(name, key)]


def _sliced(split: str, key: str, counts: dict[str, int]) -> np.ndarray:
    """The rows that a slice means, where the splits lie one after another."""
    from datasets import ReadInstruction

    try:
        spans = ReadInstruction.from_spec(split).to_absolute(counts)
    except (ValueError, AssertionError) as error:
        raise UserError(f"{key} is not a slice such as train[:1000]: {error}") from None
    starts = dict(zip(counts, np.cumsum([0, *counts.values()]), strict=False))
    rows = np.concatenate([starts[s.splitname] + np.arange(s.from_, s.to) for s in spans])
    if not len(rows):
        raise UserError(f"{key} is {split}, which holds no rows.")
    return rows
