"""Rows on disk in Arrow's format, written a batch at a time and then memory-mapped."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from zo_precond.finetune.data.origins import Origins
from zo_precond.finetune.data.scratch import scratch_folder

if TYPE_CHECKING:
    from datasets import Dataset

_BATCH_ROWS = 8192
_BATCH_CHARACTERS = 1 << 22


@dataclass(frozen=True)
class Store:
    """An Arrow file in which every column is text, or JSON where its cells are nested."""

    path: str
    num_rows: int
    origins: Origins | None = None

    def batches(self) -> Iterator[pa.RecordBatch]:
        with pa.OSFile(self.path) as file:  # not mapped, so that what was read is let go
            yield from pa.ipc.open_stream(file)

    def cells(self, columns: Sequence[str]) -> Iterator[Sequence[str | None]]:
        return cells_of(self.batches(), columns)

    def select(self, rows: np.ndarray) -> "Store":
        """A store of the rows at these indices, in their present order."""
        keep = np.zeros(self.num_rows, dtype=bool)
        keep[rows] = True

        def kept() -> Iterator[pa.RecordBatch]:
            start = 0
            for batch in self.batches():
                yield batch.filter(keep[start : start + len(batch)])
                start += len(batch)

        return replace(_write(kept()), origins=self.origins and self.origins.select(keep))

    def remove(self) -> None:
        os.remove(self.path)

    def dataset(self) -> "Dataset":
        """The rows, with their `origins` as an attribute."""
        from datasets import Dataset
        from datasets.table import MemoryMappedTable

        # By content, so that the same rows have the same fingerprint in every process.
        with open(self.path, "rb") as file:
            fingerprint = hashlib.file_digest(file, "sha256").hexdigest()[:32]
        dataset = Dataset(MemoryMappedTable.from_file(self.path), fingerprint=fingerprint)
        dataset.origins = self.origins
        return dataset


def cells_of(batches: Iterable[Any], columns: Sequence[str]) -> Iterator[Sequence[str | None]]:
    """Each row's text or JSON in those of `columns` that the batches have."""
    for batch in batches:
        present = [batch[name] for name in columns if name in batch.schema.names]
        yield from zip(*(column.to_pylist() for column in present), strict=True)


def write_rows(rows: Iterable[list[Any]], columns: Sequence[str]) -> Store:
    """Store `rows`, without the columns that are None throughout."""
    nested: set[str] = set()
    filled: set[str] = set()

    # Whether a column is nested is known only at its end, so a first file keeps both forms.
    def draft_batch(group: list[list[Any]]) -> pa.RecordBatch:
        arrays = []
        for name, cells in zip(columns, zip(*group, strict=True), strict=True):
            kinds = set(map(type, cells))
            if kinds != {type(None)}:
                filled.add(name)
            if kinds & {list, dict}:
                nested.add(name)
                arrays += [pa.nulls(len(cells), pa.string()), _as_json(cells)]
            else:
                arrays += [pa.array(cells, pa.string()), pa.nulls(len(cells), pa.string())]
        return pa.record_batch(arrays, names=[str(i) for i in range(len(arrays))])

    def final_batch(batch: pa.RecordBatch) -> pa.RecordBatch:
        arrays = {}
        for i, name in enumerate(columns):
            text, encoded = batch.column(2 * i), batch.column(2 * i + 1)
            if name in nested:
                encoded = _as_json(text.to_pylist()) if encoded.null_count else encoded
                arrays[name] = pa.ExtensionArray.from_storage(pa.json_(), encoded)
            elif name in filled:
                arrays[name] = text
        return pa.record_batch(arrays)

    draft = _write(map(draft_batch, _groups(rows)))
    try:
        return _write(map(final_batch, draft.batches())) if draft.num_rows else Store("", 0)
    finally:
        draft.remove()


def _as_json(cells: Sequence[Any]) -> pa.Array:
    return pa.array([json.dumps(cell, ensure_ascii=False) for cell in cells], pa.string())


def _groups(rows: Iterable[list[Any]]) -> Iterator[list[list[Any]]]:
    group, size = [], 0
    for row in rows:
        group.append(row)
        for cell in row:
            size += len(cell) if type(cell) is str else len(str(cell))
        if len(group) == _BATCH_ROWS or size > _BATCH_CHARACTERS:
            yield group
            group, size = [], 0
    if group:
        yield group


def _write(batches: Iterable[pa.RecordBatch]) -> Store:
    descriptor, path = tempfile.mkstemp(".arrow", dir=scratch_folder())
    writer, num_rows = None, 0
    try:
        with open(descriptor, "wb") as file:
            for batch in filter(len, batches):
                writer = writer or pa.ipc.new_stream(file, batch.schema)
                writer.write_batch(batch)
                num_rows += len(batch)
            if writer:
                writer.close()
    except BaseException:
        os.remove(path)
        raise
    return Store(path, num_rows)
