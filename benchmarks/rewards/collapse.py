"""Whole runs on rewards that one phrase can satisfy, under the defaults but for their length.

The saved models are scored on prompts that neither trained nor chose them. Runs that are in
collapse.jsonl are not run again. With no --data, only the table is printed.
"""

import argparse
import json
import random
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

from tasks import openings

from zo_precond import finetune
from zo_precond.finetune.config import load_config
from zo_precond.finetune.training import sampling

RESULTS = Path(__file__).with_name("collapse.jsonl")
REWARDS = Path(__file__).with_name("easy_rewards.py")
_FIGURES = ("reward", "repetitive", "shared_phrase", "distinct")


def train(reward: str, steps: int, seed: int, fines: bool, data: Path, folder: Path) -> Any:
    rows = openings(data)
    random.Random(0).shuffle(rows)
    for name, part in (("validation", rows[:64]), ("test", rows[64:192]), ("train", rows[192:])):
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in part))
    config = {
        "model": {"name": "distilbert/distilgpt2"},
        "data": {"train": "train.jsonl", "validation": "validation.jsonl"},
        "task": {"kind": "reward", "reward": f"{REWARDS}:{reward}", "max_new_tokens": 12},
        "train": {"steps": steps, "seed": seed},
        "output_dir": str(run := folder / "run"),
    }
    (path := folder / "config.yaml").write_text(json.dumps(config))
    with mock.patch.object(sampling, "STRICTEST", sampling.STRICTEST if fines else 1.0):
        summary = finetune.train(load_config(path))
    test = [f"data.validation={folder / 'test.jsonl'}", "train.eval_replies=0"]
    configs = {"before": load_config(path, test)}
    for model in run.glob("*model"):
        configs[model.name] = load_config(path, [*test, f"model.name={model}"])
    metrics = map(json.loads, (run / "metrics.jsonl").read_text().splitlines())
    return {
        "saved_step": summary["saved_step"],
        "test": {name: finetune.evaluate(config) for name, config in configs.items()},
        "validation": [line for line in metrics if "validation" in line],
        "samples": json.loads((run / "inspection.json").read_text())["after"],
    }


def stored() -> list[dict[str, Any]]:
    return list(map(json.loads, RESULTS.read_text().splitlines())) if RESULTS.exists() else []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="holds sst2/")
    parser.add_argument("--rewards", nargs="+", default=["praise", "family"])
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-fines", action="store_true", help="let the replies collapse")
    options = parser.parse_args()
    for reward in options.rewards if options.data else ():
        run = {"reward": reward, "steps": options.steps, "seed": options.seed}
        run["fines"] = not options.no_fines
        if run not in [record["run"] for record in stored()]:
            with tempfile.TemporaryDirectory() as folder:
                record = {"run": run} | train(**run, data=options.data, folder=Path(folder))
            with RESULTS.open("a") as file:
                file.write(json.dumps(record, ensure_ascii=False) + "\n")
    for record in stored():
        print(record["run"], "saved step", record["saved_step"])
        for model, figures in record["test"].items():
            print(f"  {model}:", ", ".join(f"{name} {figures[name]:.2f}" for name in _FIGURES))


if __name__ == "__main__":
    main()
