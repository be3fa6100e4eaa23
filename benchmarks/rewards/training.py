"""One run on a reward, as a curve of held-out figures against generations of 16 replies."""

import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from datasets import load_dataset
from evolution import EvolutionStrategies
from grpo import PROMPTS, SAMPLES, train_grpo
from tasks import write_config

from zo_precond.finetune.config import load_config
from zo_precond.finetune.scoring.reward_model import RewardModel
from zo_precond.finetune.training.feed import Feed
from zo_precond.finetune.training.job import Job, load_data, load_job
from zo_precond.finetune.training.machine.processes import Processes
from zo_precond.finetune.training.monitoring.meters import peak_memory_bytes
from zo_precond.finetune.training.probing import probes_rows
from zo_precond.finetune.training.settings import feed_and_optimizer
from zo_precond.finetune.training.validation.evaluation import evaluate_examples

ROWS = 16
_CHECKPOINTS = (0, 32, 64, 100, 150, 200, 300, 500, 750, 1000)
_SAMPLES = 12

Curve = list[dict[str, Any]]


@dataclass(frozen=True)
class Run:
    """With a `rate` it is a run of GRPO, and with a `sigma` too one of evolution strategies."""

    task: str
    seed: int = 0
    generations: int = 1000
    sigma: float | None = None
    rate: float | None = None

    @property
    def method(self) -> str:
        if self.sigma:
            return f"ES, σ {self.sigma:g}, rate {self.rate:g}"
        return f"GRPO, rate {self.rate:g}" if self.rate else "ours"


class _Recorder:
    """Evaluates at checkpoints. The clock is the process's own, and stops meanwhile."""

    def __init__(self, run: Run, job: Job, validation: Any) -> None:
        self.curve: Curve = []
        self._job, self._due = job, [c for c in _CHECKPOINTS if c < run.generations]
        self._due.append(run.generations)
        halves = {"choose": validation.shard(2, 0), "report": validation.shard(2, 1)}
        self._held_out = {name: job.task.encode(rows, name) for name, rows in halves.items()}
        self._seconds, self._since = 0.0, 0.0
        self._judges_quickly = False
        for reward in job.task._reward._rewards if job.task._reward else ():
            if isinstance(reward, RewardModel):
                reward._logits = self._in_bfloat16_to_train(reward._logits)

    def __call__(self, generations: float) -> None:
        if not self._due or generations < self._due[0]:
            return
        self._due = [checkpoint for checkpoint in self._due if checkpoint > generations]
        self._seconds += time.process_time() - self._since if self.curve else 0.0
        task, self._judges_quickly = self._job.task, False
        point = {"generations": generations, "seconds": round(self._seconds, 1)}
        point |= {name: evaluate_examples(task, rows, 64) for name, rows in self._held_out.items()}
        with self._job.loaded.inference():
            batch = task.collate([self._held_out["report"][row] for row in range(_SAMPLES)])
            point["samples"] = [[s["prompt"], s["text"]] for s in task.samples(batch)]
        self.curve.append(point | {"peak_bytes": peak_memory_bytes()})
        self._since, self._judges_quickly = time.process_time(), True

    def _in_bfloat16_to_train(self, logits: Callable[..., Any]) -> Callable[..., Any]:
        """In float32 the judge would take a third of every method's time."""

        def quick(rows: Any) -> Any:
            with torch.autocast("cpu", enabled=self._judges_quickly):
                return logits(rows)

        return quick


def train(run: Run, data: Path, overrides: Sequence[str] = ()) -> Curve:
    """At each checkpoint: figures on the rows that "choose" and "report", and some replies."""
    with tempfile.TemporaryDirectory() as folder:
        path = write_config(run.task, data, Path(folder))
        config, splits = load_data(load_config(path, [f"train.seed={run.seed}", *overrides]))
        files, cache = str(Path(folder, "train.jsonl")), str(Path(folder, "cache"))
        rows = load_dataset("json", data_files=files, cache_dir=cache, keep_in_memory=True)["train"]
    job = load_job(config, splits, Processes(config))
    record = _Recorder(run, job, splits.validation)
    if run.rate and not run.sigma:
        each = PROMPTS * SAMPLES // ROWS
        train_grpo(job, rows, run.rate, -(-run.generations // each), lambda n: record(n * each))
        return record.curve
    record(0)
    optimizer: Any
    if run.sigma and run.rate:
        feed = Feed(job, job.task.encode(splits.train, "training"), by_row=False)
        parameters = [parameter for _, parameter in job.loaded.trainable()]
        optimizer = EvolutionStrategies(parameters, run.rate, run.sigma, run.seed)
    else:
        examples = job.task.encode(splits.train, "training")
        feed, optimizer = feed_and_optimizer(job, examples, probes_rows(job))
    step, generations = 0, 0.0
    while generations < run.generations:
        optimizer.step(feed.closure(step)[0])
        step += 1
        # Ours counts the replies that hold the model. Without sampling, every pass generates.
        generations = feed.sampler.written / ROWS if feed.sampler else optimizer.forward_passes
        record(generations)
    return record.curve
