"""One run on a reward, as a curve of held-out rewards against generations."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evolution import EvolutionStrategies
from tasks import write_config

from zo_precond.finetune.config import load_config
from zo_precond.finetune.training.evaluation import evaluate_examples
from zo_precond.finetune.training.feed import Feed
from zo_precond.finetune.training.job import load_data, load_job
from zo_precond.finetune.training.processes import Processes
from zo_precond.finetune.training.run import prepare_steps

_CHECKPOINTS = (50, 100, 200, 300, 500, 750, 1000)
_SAMPLES = 12


@dataclass(frozen=True)
class Run:
    """With a `sigma` and a `rate` it is a run of evolution strategies, and else one of ours."""

    task: str
    seed: int = 0
    generations: int = 1000
    sigma: float | None = None
    rate: float | None = None


def train(
    run: Run, data: Path, only: str | None = None, overrides: Sequence[str] = ()
) -> Iterator[dict[str, Any]]:
    """At each checkpoint: the figures on the rows to "report", and some of their generations.

    Evolution strategies have those on the rows that "choose" too. `only` names one of the two.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = write_config(run.task, data, Path(folder))
        config, splits = load_data(load_config(path, [f"train.seed={run.seed}", *overrides]))
    job = load_job(config, splits, Processes(config))
    halves = {"choose": splits.validation.shard(2, 0), "report": splits.validation.shard(2, 1)}
    names = [only] if only else ["choose", "report"] if run.sigma else ["report"]
    held_out = {name: job.task.encode(halves[name], name) for name in names}
    optimizer: Any
    if run.sigma and run.rate:
        feed = Feed(job, job.task.encode(splits.train, "training"), by_row=False)
        parameters = [parameter for _, parameter in job.loaded.trainable()]
        optimizer = EvolutionStrategies(parameters, run.rate, run.sigma, run.seed)
    else:
        feed, optimizer = prepare_steps(job, splits)
    step = 0
    checkpoints = [c for c in _CHECKPOINTS if c < run.generations and not (run.sigma and c < 300)]
    for checkpoint in [0, *checkpoints, run.generations]:
        while optimizer.forward_passes < checkpoint:
            optimizer.step(feed.closure(step)[0])
            step += 1
        point: dict[str, Any] = {"generations": optimizer.forward_passes}
        point |= {name: evaluate_examples(job.task, rows, 64) for name, rows in held_out.items()}
        with job.loaded.inference():
            batch = job.task.collate([held_out[names[-1]][row] for row in range(_SAMPLES)])
            point["samples"] = [[s["prompt"], s["text"]] for s in job.task.samples(batch)]
        yield point
