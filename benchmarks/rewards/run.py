"""Held-out reward against generations of 16 replies: ours, TRL's GRPO and evolution strategies.

Curves that are in curves.jsonl are not run again. With no --data, only the tables are printed.
"""

import argparse
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from tasks import TASKS
from training import Curve, Run, train

from zo_precond.finetune.config.task import Sampling
from zo_precond.finetune.training import sampling
from zo_precond.optim.rows import length, preconditioner, search
from zo_precond.optim.rows.probing import passes

CURVES = Path(__file__).with_name("curves.jsonl")


def constants(run: Run) -> list[str] | None:
    """Ours, so that a curve of other defaults is run again."""
    rules = (search, preconditioner, length, passes, sampling)
    found = [f"{name}={value}" for r in rules for name, value in vars(r).items() if name.isupper()]
    return None if run.rate else [*found, str(Sampling())]


def stored() -> dict[Run, Curve]:
    lines = CURVES.read_text().splitlines() if CURVES.exists() else []
    records = [(Run(**record["run"]), record) for record in map(json.loads, lines)]
    return {run: r["curve"] for run, r in records if r["constants"] == constants(run)}


def ensure(run: Run, data: Path) -> None:
    if run not in stored():
        # In a process of its own, so that the peak of memory is this run's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            curve = pool.submit(train, run, data).result()
        record = {"run": asdict(run), "constants": constants(run), "curve": curve}
        with CURVES.open("a") as file:
            file.write(json.dumps(record, ensure_ascii=False) + "\n")


def score(point: dict[str, Any], rows: str = "report") -> float:
    return point[rows].get("reward", point[rows].get("accuracy"))


def cost_of(level: float, curve: Curve, unit: str) -> float | None:
    """When a curve first reaches `level`, on straight lines between evaluations."""
    costs, scores = [point[unit] for point in curve], list(map(score, curve))
    at = next((at for at, value in enumerate(scores) if value >= level), None)
    return float(np.interp(level, scores[at - 1 : at + 1], costs[at - 1 : at + 1])) if at else None


def describe(point: dict[str, Any]) -> str:
    figures = [f"{k} {v:.3f}" for k, v in point["report"].items() if k != "length"]
    if "seconds" in point:
        figures += [f"{point['seconds']:.0f} s", f"{point['peak_bytes'] / 1e9:.2f} GB"]
    return f"{point['generations']:g}: {', '.join(figures)} (choosing {score(point, 'choose'):.3f})"


def print_texts(curve: Curve, generations: int) -> None:
    written = (point for point in curve if "samples" in point)
    nearest = min(written, key=lambda point: abs(point["generations"] - generations))
    for (prompt, before), (_, after) in zip(curve[0]["samples"], nearest["samples"], strict=True):
        print(f"      {prompt!r}: {before!r} → at {nearest['generations']}, {after!r}")


def print_results(texts_at: int | None) -> None:
    """With `texts_at`, also the texts at the checkpoint nearest to so many generations."""
    for name in TASKS:
        curves = {run: curve for run, curve in stored().items() if run.task == name}
        print(f"\n{name}")
        for run, curve in curves.items():
            print(f"  {run.method}, seed {run.seed}", *map(describe, curve), sep="\n    ")
            if texts_at is not None:
                print_texts(curve, texts_at)
        for rival in ("ES", "GRPO"):
            points = [p for run, c in curves.items() if run.method.startswith(rival) for p in c]
            if points:
                print_race(rival, max(points, key=lambda p: score(p, "choose")), curves)


def print_race(rival: str, best: dict[str, Any], curves: dict[Run, Curve]) -> None:
    """What each of our runs needs to reach the rival's best point."""
    for unit in [unit for unit in ("generations", "seconds") if unit in best]:
        ours = [cost_of(score(best), curve, unit) for run, curve in curves.items() if not run.rate]
        needed = ", ".join("not reached" if cost is None else f"{cost:.0f}" for cost in ours)
        print(f"  To {rival}'s best, {score(best):.3f} in {best[unit]:g} {unit}: ours {needed}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="holds sst2/ and trec/")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--generations", type=int, default=1000)
    parser.add_argument(
        "--evolution", nargs=2, type=float, metavar=("SIGMA", "RATE"), help="run it, and not ours"
    )
    parser.add_argument("--grpo", type=float, metavar="RATE", help="run it, and not ours")
    parser.add_argument(
        "--texts", type=int, nargs="?", const=1000, metavar="AT", help="print texts before and then"
    )
    options = parser.parse_args()
    for task in options.tasks if options.data else ():
        for seed in options.seeds:
            rival = options.evolution or (None, options.grpo)
            ensure(Run(task, seed, options.generations, *rival), options.data)
    print_results(options.texts)


if __name__ == "__main__":
    main()
