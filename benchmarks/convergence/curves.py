"""One training run as a curve, and the file that keeps curves so that none is run twice."""

import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from fingerprint import fingerprint
from methods import BUDGET, METHODS
from pairs import OTHER_PAIRS, PAIRS, load

from zo_precond.finetune.training.batches import BatchOrder
from zo_precond.finetune.training.validation.evaluation import evaluate_examples

CURVES = Path(__file__).with_name("curves.jsonl")
_CHECKPOINTS = (100, 200, 300, 450, 600, 800, 1000, 1500, 2000, 3000, 5000, 10000, 15000, 20000)
_ROW_CHECKPOINTS = (30, 60, 100, 200, 300, 600, 1000, 1500, 3000)
_DIVERGED = 1.5

# Forward passes, then loss and accuracy on the rows that choose and on those that are reported.
Point = list[float]


@dataclass(frozen=True)
class Run:
    pair: str
    method: str
    lr: float | None = None
    seed: int = 0
    budget: int = BUDGET


def stored() -> dict[Run, list[Point]]:
    return {run: record["curve"] for run, record in _records().items()}


def is_current(run: Run) -> bool:
    """Whether `run` is stored, and today's code would train as the code that stored it did."""
    record = _records().get(run)
    return record is not None and record.get("code") == fingerprint(run.method)


def store(run: Run, curve: list[Point]) -> None:
    record = {"run": asdict(run), "code": fingerprint(run.method), "curve": curve}
    with CURVES.open("a") as file:
        file.write(json.dumps(record, separators=(",", ":")) + "\n")


def _records() -> dict[Run, dict[str, Any]]:
    lines = CURVES.read_text().splitlines() if CURVES.exists() else []
    return {Run(**record["run"]): record for record in map(json.loads, lines)}


def train(run: Run, data: Path) -> Iterator[Point]:
    """The curve of `run`, trained as far as it is read. It ends early if the run diverges."""
    pair, method = (PAIRS | OTHER_PAIRS)[run.pair], METHODS[run.method]
    task, splits = load(pair, data, run.seed, method.aided)
    examples, loaded = splits["train"], task.loaded
    if run.method == "adamw":  # Its steps would be rounded away in half-precision weights.
        loaded.autocasts |= loaded.model.dtype == torch.bfloat16
        loaded.model.float()
    order = BatchOrder(
        len(examples),
        pair.batch_size,
        run.seed,
        strata=task.strata(examples) if method.aided else None,
        lengths=task.lengths(examples),
    )
    optimizer = method.build([parameter for _, parameter in loaded.trainable()], run.lr, run.seed)
    passes = step = 0

    def closure() -> Any:
        with loaded.autocast():
            return (task.row_losses if method.by_row else task.objective)([batch])

    def measure() -> Point:
        with loaded.autocast():
            scores = [evaluate_examples(task, splits[name], 32) for name in ("choose", "report")]
        figures = [score.get(name, 0.0) for score in scores for name in ("loss", "accuracy")]
        print(run, f"after {passes} passes: {figures[0]:.3f}", flush=True)
        return [passes, *(round(figure, 4) for figure in figures)]

    yield (start := measure())
    checkpoints = _ROW_CHECKPOINTS if method.by_row else _CHECKPOINTS
    for checkpoint in [*(c for c in checkpoints if c < run.budget), run.budget]:
        while passes < checkpoint:
            batch = task.collate([examples[row] for row in order.rows(step)])
            with warnings.catch_warnings():
                warnings.filterwarnings("error", ".*non-finite")
                try:
                    optimizer.step(closure)
                except RuntimeWarning:
                    yield [passes + 1, math.inf, 0.0, math.inf, 0.0]
                    return
            step += 1
            # Copies of tokens count too, and are no call of the closure.
            passes = getattr(optimizer, "forward_passes", step)
        yield (point := measure())
        if not point[1] < _DIVERGED * start[1]:
            return
