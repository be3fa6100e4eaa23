"""Learning to write: 100 steps of ours beside 100 of checkpointed LoRA, on SmolLM2-135M.

    python benchmarks/lora/run.py --data DATA [--jobs orders] [--methods ours lora]

DATA holds orders/, snips/, squad/, rte/, tinyshakespeare/ and trec/. If our steps take longer than
LoRA's did, ours are also scored at LoRA's time. Finished runs are kept in learning.jsonl, and are
not run again unless our step has changed. With no --data, only the table is printed.
"""

import argparse
import json
import sys
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import torch
import transformers
from contest import OURS, Run, train
from writing_jobs import JOBS

sys.path.append(str(Path(__file__).parents[1] / "convergence"))
from fingerprint import fingerprint

RESULTS = Path(__file__).with_name("learning.jsonl")


def stored() -> dict[Run, list[dict[str, Any]]]:
    """The curves that today's code would give."""
    records = map(json.loads, RESULTS.read_text().splitlines() if RESULTS.exists() else [])
    curves = ((Run(**record["run"]), record) for record in records)
    return {run: record["curve"] for run, record in curves if record["code"] == code_of(run)}


def code_of(run: Run) -> str | None:
    return fingerprint("rows") if run.method in OURS else None


def best_lora(job: str) -> Run | None:
    """At the rate that does best on the rows that choose."""
    curves = {run: curve for run, curve in stored().items() if run.job == job and run.rate}
    return min(curves, key=lambda run: curves[run][-1]["choose"][0], default=None)


def complete(run: Run, data: Path) -> None:
    rival = best_lora(run.job) if run == Run(run.job, "ours", seed=run.seed) else None
    curve = []
    for point in train(run, data, stored()[rival][-1]["seconds"] if rival else None):
        print(run, point, flush=True)
        curve.append(point)
    with RESULTS.open("a") as file:
        file.write(json.dumps({"run": asdict(run), "code": code_of(run), "curve": curve}) + "\n")


def print_table() -> None:
    """The loss and the share of exact replies. A star marks LoRA's chosen rate."""
    print("| Job | Method | dtype | Seed | Steps | Passes | Seconds | Choosing | Reported | All |")
    print("|---" * 10 + "|")
    for run, curve in sorted(stored().items(), key=lambda item: (item[0].job, item[0].method)):
        name = f"{run.method} {run.rate or ''}".strip() + "*" * (run == best_lora(run.job))
        for point in curve[run != Run(run.job, "ours") :]:
            spent = [point[unit] for unit in ("steps", "passes", "seconds")]
            cells = ["{:.3f}, {:.0%}".format(*point[rows]) for rows in ("choose", "report", "all")]
            cells = [run.job, name, run.dtype, run.seed, *spent, *cells]
            print("|", " | ".join(map(str, cells)), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path)
    add("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    add("--methods", nargs="+", choices=["lora", *OURS], default=["lora", "ours"])
    add("--rates", nargs="+", type=float, default=[1e-3, 3e-3], help="LoRA's")
    add("--dtype", choices=["float32", "bfloat16"], default="float32")
    add("--seeds", nargs="+", type=int, default=[0])
    options = parser.parse_args()
    torch.set_num_threads(1)
    transformers.logging.disable_progress_bar()
    for job, seed, method in product(options.jobs, options.seeds, options.methods):
        for rate in [None] if method in OURS else options.rates:
            if (
                options.data
                and (run := Run(job, method, rate, options.dtype, seed)) not in stored()
            ):
                complete(run, options.data)
    print_table()


if __name__ == "__main__":
    main()
