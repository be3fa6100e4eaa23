"""From files or a `datasets` split to a store of clean rows. Every source goes through here."""

import json
import logging
from array import array
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.data.cells import clean_rows, whole_row
from zo_precond.finetune.data.formats.files import read_file, reason_to_pass_over
from zo_precond.finetune.data.listing import DataFile
from zo_precond.finetune.data.origins import Origins
from zo_precond.finetune.data.request import Request, Rows
from zo_precond.finetune.data.store import Store, write_rows
from zo_precond.settings.errors import UserError

logger = logging.getLogger(__name__)

RECORD = "{record}"
"""The column that holds a whole row as JSON, as its source had it. No template can name it."""


@dataclass(frozen=True)
class Reader:
    """What is asked of every source of one split."""

    options: DataConfig
    columns: Sequence[str]
    optional: Sequence[str] = ()
    labels: Mapping[str, Collection[str]] = field(default_factory=dict)
    keeps_records: bool = False
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    joined: Collection[str] = ()

    def request(self, source: str) -> Request:
        required = list(dict.fromkeys(self.columns))
        optional = [name for name in dict.fromkeys(self.optional) if name not in required]
        request = Request(source, required, optional, self.options, self.labels, self.keeps_records)
        request.aliases, request.joined = self.aliases, self.joined
        return request

    def read_files(self, files: Sequence[DataFile], name: str) -> Store:
        """The rows of each file in turn. `name` stands for them all."""
        readings = []
        for file in files:
            request = self.request(file.name)
            if file.parts and (reason := reason_to_pass_over(file.path, request)):
                logger.warning("%s is left out: %s.", file.name, reason)
            else:
                readings.append((request, read_file(file.path, request)))
        return self.read(readings, name)

    def read(self, readings: Sequence[tuple[Request, Rows]], name: str) -> Store:
        places, counts = array("q"), []

        def rows() -> Iterator[list[Any]]:
            for request, raw in readings:
                before = len(places)
                for place, values in clean_rows(raw, request):
                    places.append(place)
                    if self.keeps_records:
                        values.append(json.dumps(whole_row(request, place)))
                    yield values
                counts.append(len(places) - before)

        store = write_rows(rows(), self.request(name).columns + [RECORD] * self.keeps_records)
        requests = [request for request, _ in readings]
        _report(requests, counts, name)
        sources = tuple(f"{request.source}, {request.unit}" for request in requests)
        source_of = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        columns = {name: read for request in requests for name, read in request.seen.items()}
        return replace(store, origins=Origins(sources, source_of, np.asarray(places), columns))


def _report(requests: Sequence[Request], counts: Sequence[int], name: str) -> None:
    is_single = len(requests) == 1
    for request, count in zip(requests, counts, strict=True):
        remarks = _joined(request.remarks())
        if is_single and not count:
            raise request.error(None, f"there are no rows of data{remarks}.")
        if is_single or remarks or not count:
            level = logging.WARNING if remarks or not count else logging.INFO
            logger.log(level, "%s: read %s rows%s.", request.source, f"{count:,}", remarks)
    if not sum(counts):
        raise UserError(f"{name}: there are no rows of data.")
    if not is_single:
        logger.info("%s: read %s rows from %d files.", name, f"{sum(counts):,}", len(requests))


def _joined(remarks: Iterable[str]) -> str:
    return "".join(f"; {remark}" for remark in remarks)
