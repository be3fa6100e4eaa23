"""CPU time and memory of reading conversations, beside another checkout's in the same run.

    python benchmarks/chat_loading.py [--against CHECKOUT] [--rows 25000 100000]

Reading takes a file to checked training and validation rows. Tokenising, with SmolLM2's template,
is timed on 2,000 of them and scaled to all. Each measurement has a process of its own, on Linux.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
WORDS = ["a", "film", "that", "is", "rather", "good,", "dull", "and", "never", "surprising"]
TOKENISED = 2000


def write(path: Path, count: int) -> None:
    rng = random.Random(0)
    with path.open("w") as file:
        for _ in range(count):
            roles = ["system", *["user", "assistant"] * rng.randint(1, 3)]
            turns = [{"role": r, "content": " ".join(rng.choices(WORDS, k=20))} for r in roles]
            file.write(json.dumps({"messages": turns}) + "\n")


def measure(path: Path) -> list[float]:
    """The seconds of reading and of tokenising, and the MB by which reading raised the peak."""
    from zo_precond.finetune.config import load_config
    from zo_precond.finetune.models import load_model
    from zo_precond.finetune.tasks import build_task
    from zo_precond.finetune.training.job import load_data

    def read(rows: Path) -> tuple:
        document = {"model": {"name": MODEL}, "data": {"train": str(rows)}}
        (config := path.with_name("config.yaml")).write_text(json.dumps(document))
        return load_data(load_config(config))

    def held() -> float:
        """Not the pages of the mapped file, which the system takes back at need."""
        status = Path("/proc/self/status").read_text()
        return int(status.partition("RssAnon:")[2].split()[0]) / 1024

    read(path.with_stem("warm-up"))
    samples, start = [held()], time.process_time()
    with ThreadPoolExecutor() as pool:
        result = pool.submit(read, path)
        while not wait([result], timeout=0.05).done:
            samples.append(held())
    config, splits = result.result()
    reading, memory = time.process_time() - start, max(samples) - samples[0]
    task, start = (
        build_task(config.task, load_model(config.model, config.task)),
        time.process_time(),
    )
    task.encode(splits.train.select(range(TOKENISED)), "training")
    return [reading, (time.process_time() - start) * sum(map(len, splits)) / TOKENISED, memory]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--rows", nargs="+", type=int, default=[25_000, 100_000])
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.measure)))
        return
    print("| Rows | Checkout | Reading, s | Tokenising, s | Ratio of both | Added peak, MB |")
    print("|--:|---|--:|--:|--:|--:|")
    checkouts = [*filter(None, [options.against]), Path(__file__).parents[1]]
    for count in options.rows:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "rows.jsonl"), count)
            write(path.with_stem("warm-up"), 10)
            first = None
            for checkout in checkouts:
                command = [sys.executable, __file__, "--measure", str(path)]
                environment = os.environ | {"PYTHONPATH": str(checkout)}
                said = subprocess.run(command, env=environment, capture_output=True, check=True)
                reading, tokenising, memory = json.loads(said.stdout)
                first = first or reading + tokenising
                cells = f"{reading:.1f} | {tokenising:.0f} | {(reading + tokenising) / first:.2f}"
                print(f"| {count:,} | {checkout.name} | {cells} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    main()
