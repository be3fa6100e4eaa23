"""A model's prediction for each row of a file, or for one text."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.data.new_rows import load_input, load_texts
from zo_precond.finetune.outputs import files
from zo_precond.finetune.outputs.tables.predictions import (
    WRITERS,
    Predictions,
    Row,
    check_fits_sheet,
)
from zo_precond.settings.errors import UserError
from zo_precond.settings.paths import user_path

if TYPE_CHECKING:
    from zo_precond.finetune.tasks import Task

logger = logging.getLogger(__name__)

# Rows are sorted by length within a window of this many batches, so that little is padding.
_WINDOW_BATCHES = 32


def predict(
    config: RunConfig,
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    overrides: Sequence[str] = (),
) -> int:
    """Write each row of `source` with its prediction, in order. Returns the number of rows.

    `overrides` are those in `config` that were given for this command, and so for `source`.
    """
    path = user_path(output)
    _check_output(path, Path(source))
    task, rows, records = load_input(config, source, overrides)
    config = config.model_copy(update={"task": task})

    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        check_fits_sheet(records)

    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with files.creating(path) as scratch:
        scratch.touch()  # Find out now if it cannot be written.
        results = _predictions(_load_task(config), rows, config.train.evaluation_rows)
        WRITERS[suffix](Predictions(records, results), scratch)
    return len(rows)


def predict_one(config: RunConfig, texts: Sequence[str]) -> Row:
    """The prediction for one row, which has `texts` in the columns that the task reads."""
    task, rows = load_texts(config, texts)
    (result,) = _predictions(_load_task(config.model_copy(update={"task": task})), rows, 1)
    return result


def _check_output(path: Path, source: Path) -> None:
    suffix = path.suffix.lower()
    if suffix not in WRITERS or suffix == ".xlsm" != source.suffix.lower():
        raise UserError(f"The output {str(path)!r} must end in .csv, .jsonl or .xlsx.")
    if path.exists():
        raise UserError(f"The output {str(path)!r} exists. Remove it, or choose another name.")
    if any(parent.is_file() for parent in path.parents):
        raise UserError(f"The output {str(path)!r} lies under a file. Choose another name.")


def _load_task(config: RunConfig) -> "Task":
    # These import transformers, which takes seconds: bad input has been refused by now.
    from zo_precond.finetune.models import load_model
    from zo_precond.finetune.tasks import build_task
    from zo_precond.finetune.training.machine.device import choose_device

    device = choose_device(config.model.device)
    # A model in use is told today's date, as it is in any other program.
    task = config.task.without_functions().model_copy(update={"objective": "loss", "date": None})
    return build_task(task, load_model(config.model, task, seed=config.train.seed, device=device))


def _predictions(task: "Task", rows: Any, batch_size: int) -> Iterator[dict[str, Any]]:
    from zo_precond.finetune.tasks.writing import CUT

    examples = task.encode(rows, "input", labelled=False)
    lengths = task.lengths(examples)
    window = batch_size * _WINDOW_BATCHES
    cut, hidden = 0, len(examples) == 1 or None
    with tqdm(total=len(examples), desc="Predicting", unit="row", disable=hidden) as bar:
        for start in range(0, len(examples), window):
            order = (start + lengths[start : start + window].argsort(kind="stable")).tolist()
            results: dict[int, dict[str, Any]] = {}
            for indices in task.batches(order, lengths, batch_size):
                batch = task.collate([examples[index] for index in indices])
                with task.loaded.inference():
                    results.update(zip(indices, task.predict(batch), strict=True))
                bar.update(len(indices))
            cut += sum(result.get(CUT, False) for result in results.values())
            yield from (results[index] for index in sorted(results))
    if cut:
        logger.warning(
            "%s reached the limit of new tokens before ending. Raise task.max_new_tokens, as far "
            "as the model's own limit leaves room after the prompt.",
            f"{cut:,} of the {len(examples):,} texts" if len(examples) > 1 else "The text",
        )
