"""The time and memory of a step, beside inference and checkpointed LoRA, on random weights.

    python benchmarks/lora/cost.py [--shapes 8x512x128]

A GPU gets Llama-3.1-8B's shape in bfloat16, and a CPU a small model of its proportions in float32.
A shape is rows × tokens × the scored tokens of a row. Each figure has a process of its own, and is
kept in cost.json, so a stopped run goes on. Remove that file to measure again. Linux only.
"""

import argparse
import json
import multiprocessing
import os
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any

import rivals
import torch
import transformers
from contest import DEVICE, OURS, Batch, clock, ours

RESULTS = Path(__file__).with_name("cost.json")
METHODS = ("inference", "ours", "adapter", "lora", "lora-by-row")
SHAPES = {"cpu": ["8x128x32", "8x512x128"]}
SHAPES["cuda"] = [*SHAPES["cpu"], "4x2048x64", "1x16384x256"]
# On a CPU, and on a GPU.
_SIZES = {
    "vocab_size": (4008, 128_256),
    "hidden_size": (512, 4096),
    "intermediate_size": (1792, 14_336),
    "num_hidden_layers": (8, 32),
    "num_attention_heads": (8, 32),
    "num_key_value_heads": (2, 8),
}
# Our first steps measure their length more often, and the rest do in every 16th.
_OUR_TIMED_STEPS = range(16, 48)
_RIVAL_TIMED_STEPS = range(1, 4)


def prepare(method: str) -> Callable[[Batch], object]:
    """A step of the method, on a new model."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    sizes = {name: both[DEVICE.type == "cuda"] for name, both in _SIZES.items()}
    config = transformers.LlamaConfig(**sizes, max_position_embeddings=1 << 17)
    with DEVICE:
        dtype = torch.bfloat16 if DEVICE.type == "cuda" else torch.float32
        model = transformers.AutoModelForCausalLM.from_config(config, dtype=dtype).eval()
    if method in OURS:
        # Random weights have a high loss, at which the default would take fewer copies.
        return ours(model, method, directions=1)
    if method == "inference":
        return torch.no_grad()(lambda batch: model(batch[0], use_cache=False, logits_to_keep=1))
    optimizer = rivals.lora(model, 1e-6)

    def step(batch: Batch) -> None:
        rows = 1 if method == "lora-by-row" else len(batch[0])
        rivals.step(model, optimizer, list(zip(*(x.split(rows) for x in batch), strict=True)))

    return step


def batch_of(shape: str) -> Batch:
    rows, tokens, scored = map(int, shape.split("x"))
    ids, labels = torch.randint(1, 4000, (2, rows, tokens), device=DEVICE)
    labels[:, :-scored] = rivals.IGNORED
    return ids, labels


def seconds(method: str, shape: str) -> list[float]:
    """Those of each timed step."""
    step, found = prepare(method), []
    timed = _OUR_TIMED_STEPS if method in OURS else _RIVAL_TIMED_STEPS
    for number in range(timed.stop):
        # One step before the clock starts has the whole shape, to warm the kernels up.
        batch, start = batch_of(shape if number >= timed.start - 1 else "8x16x8"), clock()
        step(batch)
        found.append(round(clock() - start, 4))
    return found[timed.start :]


def mebibytes(method: str, shape: str) -> int:
    """The peak of the first two steps, set-up included, above the loaded model."""
    step, batch = prepare(method), batch_of(shape)
    if DEVICE.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before, peak = torch.cuda.memory_allocated(), torch.cuda.max_memory_allocated
    else:
        Path("/proc/self/clear_refs").write_text("5")
        before, peak = _resident("VmRSS"), partial(_resident, "VmHWM")
    step(batch)
    step(batch)
    return (peak() - before) >> 20


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def in_own_process(measure: Callable[[str, str], Any], method: str, shape: str) -> Any:
    # Freed tensors then go back to the system at once, so that a peak is of live memory.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = str(1 << (16 if measure is mebibytes else 25))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, method, shape).result()


def print_table(results: dict[str, Any]) -> None:
    """A cell has a usual step's seconds, and the MiB above the weights."""
    print("| Shape |", " | ".join(METHODS), "| Our mean step over LoRA's |\n" + "|---" * 7 + "|")
    for shape, by_method in results.items():
        cells = [by_method[method] for method in METHODS]
        cells = [f"{median(cell['seconds']):.2f}, {cell['mebibytes']:,}" for cell in cells]
        ratio = fmean(by_method["ours"]["seconds"]) / fmean(by_method["lora"]["seconds"])
        print(f"| {shape} |", " | ".join(cells), f"| {ratio:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", default=SHAPES[DEVICE.type])
    options = parser.parse_args()
    everything = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    machine = torch.cuda.get_device_name() if DEVICE.type == "cuda" else "cpu"
    results = everything.setdefault(machine, {})
    for shape in options.shapes:
        for method in METHODS:
            if method not in results.setdefault(shape, {}):
                print(f"Measuring {shape}: {method}", flush=True)
                found = {f.__name__: in_own_process(f, method, shape) for f in (seconds, mebibytes)}
                results[shape][method] = found
                RESULTS.write_text(json.dumps(everything) + "\n")
    print_table(results)


if __name__ == "__main__":
    main()
