"""From a config's `data` section to training and validation rows."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.data.arrow_rows import read_dataset
from zo_precond.finetune.data.cells import clean_rows
from zo_precond.finetune.data.files import read_file
from zo_precond.finetune.data.hub import DatasetSource
from zo_precond.finetune.data.request import MissingColumnError, Request, Rows
from zo_precond.finetune.data.store import Store, write_rows
from zo_precond.settings.errors import UserError, suggest
from zo_precond.settings.paths import missing_file

if TYPE_CHECKING:
    from datasets import Dataset

logger = logging.getLogger(__name__)

# Each use of the seed has its own stream, so that changing one key leaves the other choices alone.
_HOLD_OUT, _TRAIN_SUBSET, _VALIDATION_SUBSET = range(3)


class Splits(NamedTuple):
    train: "Dataset"
    validation: "Dataset"


def load_splits(
    data: DataConfig, columns: Sequence[str], seed: int, optional: Sequence[str] = ()
) -> Splits:
    """The rows that `data` names, memory-mapped, with `columns` and those of `optional` it has."""
    name = data.train or data.name
    if name is None:
        raise UserError("There is no data. Set data.train to a file, or data.name to a data set.")
    for column in data.columns:
        if column not in (*columns, *optional):
            raise MissingColumnError(
                f"data.columns renames {column!r}, which the task does not use. Its keys are the "
                f"task's names. {suggest(column, columns)}"
            )
    if data.train is not None:
        _require(data.train, "data.train")
    if data.validation is not None:
        _require(data.validation, "data.validation")

    validation = None
    if os.path.exists(name) and not os.path.isdir(name):
        train = read_store(name, columns, data, optional)
    else:
        source = DatasetSource(name, data)
        train = _read_split(source, data.train_split, "data.train_split", columns, optional)
        if data.validation is None and (data.validation_split or "validation" in source.splits):
            split = data.validation_split or "validation"
            validation = _read_split(source, split, "data.validation_split", columns, optional)
    if data.validation is not None:
        validation = read_store(data.validation, columns, data, optional)
    if validation is None:
        train, validation = _hold_out(train, name, data.validation_fraction, seed)

    train = _subset(train, data.max_train_rows, "train", [seed, _TRAIN_SUBSET])
    validation = _subset(
        validation, data.max_validation_rows, "validation", [seed, _VALIDATION_SUBSET]
    )
    return Splits(train.dataset(), validation.dataset())


def load_rows(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    data: DataConfig,
    optional: Sequence[str] = (),
) -> "Dataset":
    """The rows of one file or folder in order, with `columns` and those of `optional` it has."""
    name = os.path.expanduser(path)
    _require(name, "The input")
    return read_store(name, columns, data, optional).dataset()


def read_store(
    name: str, columns: Sequence[str], data: DataConfig, optional: Sequence[str] = ()
) -> Store:
    """Read a file, or a folder's only split, or else its validation split."""
    if not os.path.isdir(name):
        request = _request(name, columns, optional, data)
        return _store(read_file(Path(name), request), request)
    source = DatasetSource(name, data.model_copy(update={"subset": None, "revision": None}))
    only = next(iter(source.splits)) if len(source.splits) == 1 else None
    split = only or data.validation_split or "validation"
    return _read_split(source, split, "data.validation_split", columns, optional)


def _require(name: str, role: str) -> None:
    if not os.path.exists(name):
        error = missing_file(Path(name), role)
        if role == "data.train" and not Path(name).suffix and not os.path.isabs(name):
            raise UserError(f"{error} For a data set on the hub, set data.name.")
        raise error


def _request(
    source: str, columns: Sequence[str], optional: Sequence[str], data: DataConfig
) -> Request:
    extra = [name for name in dict.fromkeys(optional) if name not in columns]
    return Request(source, list(dict.fromkeys(columns)), extra, data)


def _read_split(
    source: DatasetSource,
    split: str,
    key: str,
    columns: Sequence[str],
    optional: Sequence[str] = (),
) -> Store:
    request = _request(f"{source.name}, split {split}", columns, optional, source.options)
    return _store(read_dataset(source.split(split, key), request), request)


def _store(rows: Rows, request: Request) -> Store:
    store = write_rows(clean_rows(rows, request), request.columns)
    remarks = "".join(f"; {remark}" for remark in request.remarks())
    if store.num_rows == 0:
        raise request.error(None, f"there are no rows of data{remarks}.")
    level = logging.WARNING if remarks else logging.INFO
    logger.log(level, "%s: read %s rows%s.", request.source, f"{store.num_rows:,}", remarks)
    return store


def _hold_out(rows: Store, name: str, fraction: float, seed: int) -> tuple[Store, Store]:
    if rows.num_rows < 2:
        raise UserError(f"{name} has one row, so none can be held out. Set data.validation.")
    count = min(max(round(rows.num_rows * fraction), 1), rows.num_rows - 1)
    order = np.random.default_rng([seed, _HOLD_OUT]).permutation(rows.num_rows)
    logger.warning(
        "No validation rows were given: holding out %s of the %s training rows.",
        f"{count:,}",
        f"{rows.num_rows:,}",
    )
    train, validation = rows.select(order[count:]), rows.select(order[:count])
    rows.remove()
    return train, validation


def _subset(rows: Store, limit: int | None, name: str, seed: list[int]) -> Store:
    if limit is None or limit >= rows.num_rows:
        return rows
    logger.warning(
        "Using %s of %s rows, as data.max_%s_rows asks.", f"{limit:,}", f"{rows.num_rows:,}", name
    )
    subset = rows.select(np.random.default_rng(seed).permutation(rows.num_rows)[:limit])
    rows.remove()
    return subset
