"""A model's prediction for each row of a file."""

import csv
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from tqdm import tqdm

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.data.cells import as_text
from zo_precond.finetune.data.new_rows import Records, load_input
from zo_precond.finetune.outputs.spreadsheets import csv_cell
from zo_precond.settings.errors import UserError

if TYPE_CHECKING:
    from zo_precond.finetune.tasks import Task

# Rows are sorted by length within a window of this many batches, so that little is padding.
_WINDOW_BATCHES = 32

Row = dict[str, Any]


def predict(
    config: RunConfig,
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    overrides: Sequence[str] = (),
) -> int:
    """Write each row of `source` with its prediction, in order. Returns the number of rows.

    `overrides` are those in `config` that were given for this command, and so for `source`.
    """
    path = Path(output).expanduser()
    _check_output(path)
    task, rows, records = load_input(config, source, overrides)
    config = config.model_copy(update={"task": task})

    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    as_csv = path.suffix.lower() == ".csv"
    try:
        # Without the byte-order mark, Excel would not read the file as UTF-8.
        with partial.open(
            "w", encoding="utf-8-sig" if as_csv else "utf-8", newline="", errors="backslashreplace"
        ) as file:
            results = _predictions(_load_task(config), rows, config.train.evaluation_rows)
            (_write_csv if as_csv else _write_json_lines)(records, results, file)
        partial.replace(path)
    except OSError as error:
        raise UserError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error
    finally:
        partial.unlink(missing_ok=True)
    return len(rows)


def _check_output(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".jsonl"):
        raise UserError(f"The output {str(path)!r} must end in .csv or .jsonl.")
    if path.exists():
        raise UserError(f"The output {str(path)!r} exists. Remove it, or choose another name.")
    if any(parent.is_file() for parent in path.parents):
        raise UserError(f"The output {str(path)!r} lies under a file. Choose another name.")


def _load_task(config: RunConfig) -> "Task":
    # These import transformers, which takes seconds: bad input has been refused by now.
    from zo_precond.finetune.models import load_model
    from zo_precond.finetune.tasks import build_task
    from zo_precond.finetune.training.device import choose_device

    device = choose_device(config.model.device)
    task = config.task.model_copy(update={"objective": "loss", "reward": None})
    return build_task(task, load_model(config.model, task, seed=config.train.seed, device=device))


def _predictions(task: "Task", rows: Any, batch_size: int) -> Iterator[dict[str, Any]]:
    examples = task.encode(rows, "input", labelled=False)
    lengths = task.lengths(examples)
    window = batch_size * _WINDOW_BATCHES
    with tqdm(total=len(examples), desc="Predicting", unit="row", disable=None) as bar:
        for start in range(0, len(examples), window):
            order = (start + lengths[start : start + window].argsort(kind="stable")).tolist()
            results: dict[int, dict[str, Any]] = {}
            for first in range(0, len(order), batch_size):
                indices = order[first : first + batch_size]
                batch = task.collate([examples[index] for index in indices])
                with task.loaded.inference():
                    results.update(zip(indices, task.predict(batch), strict=True))
                bar.update(len(indices))
            yield from (results[index] for index in sorted(results))


def _joined(row: Row, result: Row) -> Row:
    """The row and then the result. A column that has a result's name is kept under another."""

    def free(name: str) -> str:
        return free(f"input_{name}") if name in row or name in result else name

    return {free(name) if name in result else name: cell for name, cell in row.items()} | result


def _write_json_lines(records: Records, results: Iterable[Row], file: TextIO) -> None:
    for row in map(_joined, records, results):
        file.write(json.dumps(row, ensure_ascii=False) + "\n")


def _write_csv(records: Records, results: Iterable[Row], file: TextIO) -> None:
    # Quoted throughout, so that a reader that splits at semicolons finds no cell inside a text.
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    empty = dict.fromkeys(name for record in records for name in record)
    for number, row in enumerate(map(_joined, (empty | record for record in records), results)):
        if number == 0:
            writer.writerow(map(csv_cell, row))
        writer.writerow(as_text(c) if isinstance(c, bool) else csv_cell(c) for c in row.values())
