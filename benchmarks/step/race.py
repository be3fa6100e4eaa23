"""How long row probing takes to reach checkpointed LoRA's validation loss."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from peers import Step, lora, row_probing
from timing import timed
from workloads import DISTILBERT, SMOL

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.training.evaluation import evaluate_examples
from zo_precond.finetune.training.feed import Feed
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.processes import Processes

sys.path.append(str(Path(__file__).parents[1] / "convergence"))
from pairs import PAIRS, Pair, load

RTE = Pair(
    {"name": SMOL, "dtype": "bfloat16"},
    "rte",
    {
        "template": "{premise}\nQuestion: {hypothesis} True or False?\nAnswer:",
        "label_words": {"0": " True", "1": " False"},
    },
    most_words=200,
    held_out=128,
    batch_size=8,
    column="premise",
)
TREC = replace(PAIRS["distilbert-trec"], model={"name": DISTILBERT, "dtype": "bfloat16"})


@dataclass(frozen=True)
class Race:
    """LoRA trains for `rounds`, and row probing for up to `patience` times as long."""

    pair: Pair
    rates: tuple[float, ...]
    rounds: int
    steps_in_round: int
    patience: float


RACES = {
    "TREC": Race(TREC, (3e-4, 1e-3, 3e-3, 1e-2), rounds=4, steps_in_round=25, patience=4),
    "RTE": Race(RTE, (1e-4, 3e-4, 1e-3), rounds=5, steps_in_round=50, patience=1),
}


class Runner:
    """One training run, fed as a run from a config is. Its clock stops for evaluation."""

    def __init__(self, pair: Pair, data: Path, make: Callable[[Any], Step]) -> None:
        self.task, self.splits = load(pair, data, seed=0, calibrate=False)
        self.model, self.seconds, self.steps = self.task.loaded.model, 0.0, 0
        train = {"batch_size": pair.batch_size, "balance": False}
        config = RunConfig(
            version=2,
            model=pair.model | {"device": "cpu"},
            data={"train": str(data)},
            task=pair.task,
            train=train,
        )
        job = Job(config, Processes(config), self.task.loaded, self.task, self.splits["report"])
        self.feed = Feed(job, self.splits["train"], by_row=True)
        torch.manual_seed(0)
        self.step = make(self.model)

    def train(self) -> None:
        closure, _ = self.feed.closure(self.steps)
        self.seconds += timed(lambda: self.step(closure))
        self.steps += 1

    def evaluate(self, split: str) -> dict[str, float]:
        with self.task.loaded.autocast():
            return evaluate_examples(self.task, self.splits[split], 8)

    def progress(self) -> dict[str, float]:
        optimizer = getattr(self.step, "__self__", None)
        passes = optimizer.forward_passes if optimizer else self.steps
        return {
            "seconds": self.seconds,
            "steps": self.steps,
            "passes": passes,
            "tokens": self.feed.tokens,
        }

    def trained(self) -> dict[str, torch.Tensor]:
        return {n: p.detach().clone() for n, p in self.model.named_parameters() if p.requires_grad}


def run_race(name: str, data: Path) -> dict[str, Any]:
    """Both curves on the reported rows, and the grid's on the rows that choose.

    All runs take turns on the same batches. After each round the worst of LoRA's rates is dropped.
    """
    torch.set_num_threads(1)
    race = RACES[name]
    ours = Runner(race.pair, data, row_probing)
    running = {
        rate: Runner(race.pair, data, partial(lora, rate=rate, targets="all-linear"))
        for rate in race.rates
    }
    grid: dict[float, list[dict[str, float]]] = {rate: [] for rate in race.rates}
    adapters: dict[float, list[Any]] = {rate: [] for rate in race.rates}
    curve: list[dict[str, float]] = []

    def report(runner: Runner) -> dict[str, float]:
        point = runner.progress() | runner.evaluate("report")
        print(name, point, flush=True)
        return point

    def catch_up(seconds: float) -> None:
        while ours.seconds < seconds:
            ours.train()

    curve.append(report(ours))
    for _ in range(race.rounds):
        for _ in range(race.steps_in_round):
            for runner in running.values():
                runner.train()
            catch_up(min(runner.seconds for runner in running.values()))
        curve.append(report(ours))
        for rate, runner in running.items():
            grid[rate].append(runner.progress() | runner.evaluate("choose"))
            adapters[rate].append(runner.trained())
            print(name, "LoRA at", rate, grid[rate][-1], flush=True)
        ranked = sorted(running, key=lambda rate: min(point["loss"] for point in grid[rate]))
        running = {rate: running[rate] for rate in ranked[: max(1, len(ranked) - 1)]}

    ((rate, winner),) = running.items()
    theirs = []
    for point, adapter in zip(grid[rate], adapters[rate], strict=True):
        winner.model.load_state_dict(adapter, strict=False)
        theirs.append(point | winner.evaluate("report"))
    goal = theirs[min(range(race.rounds), key=lambda n: grid[rate][n]["loss"])]
    while ours.seconds < race.patience * goal["seconds"]:
        if any(point["loss"] <= goal["loss"] for point in curve):
            break
        catch_up(ours.seconds + goal["seconds"] / 4)
        curve.append(report(ours))
    return {
        "cache_bytes": ours.feed.cache_bytes,
        "rate": rate,
        "goal": goal,
        "lora": [curve[0], *theirs],
        "rows": curve,
        "grid": grid,
    }
