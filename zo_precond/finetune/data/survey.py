"""A look at data whose columns are not known yet."""

import random
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.data.arrow_rows import read_dataset
from zo_precond.finetune.data.cells import as_json
from zo_precond.finetune.data.files import read_file, reason_to_pass_over
from zo_precond.finetune.data.hub import DatasetSource, no_split
from zo_precond.finetune.data.labels import fold
from zo_precond.finetune.data.reader import Reader
from zo_precond.finetune.data.sources import list_all, open_splits
from zo_precond.settings.errors import UserError

SAMPLE_ROWS = 2000


class Survey(NamedTuple):
    sample: list[dict[str, Any]]
    """Rows drawn from all of the training data, which may be sorted by its label."""
    rows: int


def survey(data: DataConfig) -> Survey:
    sample: list[dict[str, Any]] = []
    generator, rows = random.Random(0), 0
    for record in _records(data):
        if _repeats_header(record):
            continue
        rows += 1
        if rows <= SAMPLE_ROWS:
            sample.append(as_json(record))
        elif (place := generator.randrange(rows)) < SAMPLE_ROWS:
            sample[place] = as_json(record)
    if not rows:
        raise UserError(f"{data.train}: there are no rows of data.")
    return Survey(sample, rows)


def _repeats_header(record: Mapping[str, Any]) -> bool:
    return all(isinstance(cell, str) and fold(cell) == fold(n) for n, cell in record.items())


def _records(data: DataConfig) -> Iterator[Mapping[str, Any]]:
    assert data.train is not None
    reader = Reader(data, columns=(), keeps_records=True)
    source = open_splits(data.train, data, "train")
    if source is None:
        split = list_all(data.train, "The data")
    else:
        name = next(iter(source.splits)) if len(source.splits) == 1 else data.train_split
        if name not in source.splits:
            raise no_split(source.name, name, "data.train_split", source.splits)
        split = source.splits[name]
    if isinstance(source, DatasetSource):
        request = reader.request(source.name)
        yield from (request.record for _ in read_dataset(split, request))
        return
    for file in split:
        request = reader.request(file.name)
        if not (file.parts and reason_to_pass_over(file.path, request)):
            yield from (request.record for _ in read_file(file.path, request))
