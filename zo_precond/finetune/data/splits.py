"""From a config's `data` section to training and validation rows."""

import logging
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.data.fields.labels import canonical_label
from zo_precond.finetune.data.reader import Reader
from zo_precond.finetune.data.request import MissingColumnError
from zo_precond.finetune.data.sampling import hash_rows, hold_out
from zo_precond.finetune.data.sources import FolderSource, list_all, open_splits
from zo_precond.finetune.data.store import Store
from zo_precond.finetune.data.unread import UnreadRows
from zo_precond.settings.errors import UserError, shorten, suggest

if TYPE_CHECKING:
    from datasets import Dataset

logger = logging.getLogger(__name__)

# Each use of the seed has its own stream, so that changing one key leaves the other choices alone.
_HOLD_OUT, _TRAIN_SUBSET, _VALIDATION_SUBSET = range(3)

Selection = Store | UnreadRows


class Splits(NamedTuple):
    train: "Dataset"
    validation: "Dataset"


def load_splits(
    data: DataConfig,
    columns: Sequence[str],
    seed: int,
    optional: Sequence[str] = (),
    *,
    labels: Mapping[str, Collection[str]] | None = None,
    content: Sequence[str] = (),
    groups: Callable[["Dataset"], np.ndarray] | None = None,
    keep_records: bool = False,
    aliases: Mapping[str, Sequence[str]] | None = None,
    joined: Collection[str] = (),
) -> Splits:
    """The rows that `data` names, memory-mapped, with `columns` and those of `optional` it has.

    Args:
        labels: The task's labels by column, which decide if a `ClassLabel` is a name or a number.
        content: The columns in which copies of a row agree. By default `columns`.
        groups: A hash for each row, if more than copies must stay on one side.
        keep_records: Whether the column `RECORD` has each row as it was given.
        aliases, joined: As in `Request`.
    """
    name = data.train or data.name
    if name is None:
        raise UserError("There is no data. Set data.train to a file, or data.name to a data set.")
    for column in data.columns:
        if column not in (*columns, *optional):
            raise MissingColumnError(
                f"data.columns renames {column!r}, which the task does not use. Its keys are the "
                f"task's names. {suggest(column, columns)}"
            )
    reader = Reader(data, columns, optional, labels or {}, keep_records, aliases or {}, joined)
    # These come first, so that a mistake in them is not reported after a long download.
    validation = None
    if data.validation is not None:
        validation = _read_whole(
            data.validation, "data.validation", reader, data.max_validation_rows
        )

    train: Selection
    may_stream = data.stream is not False and bool(data.max_train_rows)
    source = open_splits(name, data, "train", may_stream=may_stream)
    if source is None:
        train = reader.read_files(list_all(name, "data.train"), _title(name))
    else:
        split = data.train_split
        if isinstance(source, FolderSource) and split == "train" and len(source.splits) == 1:
            (split,) = source.splits
        train = source.read(split, "data.train_split", reader, data.max_train_rows, seed)
        if validation is None and (
            data.validation_split or "validation" in {*source.splits} - {split}
        ):
            split, limit = data.validation_split or "validation", data.max_validation_rows
            validation = source.read(split, "data.validation_split", reader, limit, seed)
        if isinstance(source, FolderSource) and name != data.validation:
            source.report_unread()
    label = [
        column for column in columns if column in reader.labels and data.split_by != "position"
    ]

    def hashes(rows: Selection) -> np.ndarray:
        return groups(rows.dataset()) if groups else hash_rows(rows.cells(content or columns))

    if validation is None:
        train, validation = _hold_out(train, _title(name), data, hashes, label, seed)

    train = _subset(train, data.max_train_rows, "train", [seed, _TRAIN_SUBSET], label)
    validation = _subset(
        validation, data.max_validation_rows, "validation", [seed, _VALIDATION_SUBSET]
    )
    return Splits(train.dataset(), validation.dataset())


def load_rows(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    data: DataConfig,
    optional: Sequence[str] = (),
    *,
    keep_records: bool = False,
) -> "Dataset":
    """The rows of a file, folder or pattern in order, with `columns` and any of `optional`.

    With `keep_records`, the column `RECORD` has each row as it was given.
    """
    data = data.model_copy(update={"train": None})  # It may be long gone.
    reader = Reader(data, columns, optional, keeps_records=keep_records)
    return _read_whole(os.path.expanduser(path), "The input", reader).dataset()


def _read_whole(
    name: str | list[str], key: str, reader: Reader, limit: int | None = None
) -> Selection:
    """Read files, or a folder's only split, or else its validation split."""
    data = reader.options.model_copy(update={"name": None, "subset": None, "revision": None})
    source = open_splits(name, data, "validation")
    if source is None:
        return reader.read_files(list_all(name, key), _title(name))
    only = next(iter(source.splits)) if len(source.splits) == 1 else None
    split = only or data.validation_split or "validation"
    rows = source.read(split, "data.validation_split", reader, limit)
    if isinstance(source, FolderSource) and name != data.train:
        source.report_unread()
    return rows


def _title(name: str | list[str]) -> str:
    return name if isinstance(name, str) else shorten(", ".join(name), 200)


def _hold_out(
    rows: Selection,
    name: str,
    data: DataConfig,
    hashes: Callable[[Selection], np.ndarray],
    label: list[str],
    seed: int,
) -> tuple[Selection, Selection]:
    if (total := rows.num_rows) < 2:
        raise UserError(f"{name} has one row, so none can be held out. Set data.validation.")
    count = min(max(round(total * data.validation_fraction), 1), total - 1)
    held, key = np.zeros(total, bool), [seed, _HOLD_OUT]
    if data.split_by != "position":
        held = hold_out(hashes(rows), _classes(rows, label), count, key)
    if not held.any():  # Also if each label has one text, and so none to spare.
        held[np.random.default_rng(key).permutation(total)[:count]] = True
    logger.warning(
        "No validation rows were given: holding out %s of the %s training rows.",
        f"{held.sum():,}",
        f"{total:,}",
    )
    train, validation = rows.select(np.flatnonzero(~held)), rows.select(np.flatnonzero(held))
    rows.remove()
    return train, validation


def _classes(rows: Selection, label: Sequence[str]) -> np.ndarray:
    """A number for each row's label, if the task has one."""
    if not label:
        return np.zeros(rows.num_rows, np.int8)
    return np.fromiter((hash(canonical_label(cell or "")) for (cell,) in rows.cells(label)), int)


def _subset(
    rows: Selection, limit: int | None, name: str, seed: list[int], label: Sequence[str] = ()
) -> Selection:
    if limit is None or limit >= rows.num_rows:
        return rows
    logger.warning(
        "Using %s of %s rows, as data.max_%s_rows asks.", f"{limit:,}", f"{rows.num_rows:,}", name
    )
    order = np.random.default_rng(seed).permutation(rows.num_rows)
    # The first row of each label goes ahead, so that no label is lost.
    is_later = np.ones(len(order), bool)
    is_later[np.unique(_classes(rows, label)[order], return_index=True)[1]] = False
    subset = rows.select(order[is_later.argsort(kind="stable")[:limit]])
    rows.remove()
    return subset
