"""The peak memory of the whole `zo-precond train`, beside checkpointed LoRA and inference.

    python benchmarks/lora/memory.py [--shapes 16x64] [--set key=value ...]

Each has a process of its own, and everything resident counts. Inference loads the model and runs
the same batch with `logits_to_keep=1`. The figures are added to memory.jsonl. Linux only.
"""

import argparse
import itertools
import json
import random
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

RESULTS = Path(__file__).with_suffix(".jsonl")
SMOL = "HuggingFaceTB/SmolLM2-135M-Instruct"
# Each is one token, with the space before it.
_WORDS = ("the", "old", "man", "saw", "a", "red", "house", "by", "river", "and", "went", "home")
_REPLY_TOKENS = 16
_RIVAL_STEPS = 2


def peak(*arguments: object) -> int:
    """In MiB."""
    command = [sys.executable, __file__, "measure", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return int(done.stdout.split()[-1]) // 1024


def measure(what: str, *arguments: str) -> None:
    """Runs in the process that is measured, and imports only what that would."""
    if what == "train":
        sys.argv = ["zo-precond", what, *arguments]
        try:
            runpy.run_module("zo_precond", run_name="__main__")
        except SystemExit as end:
            if end.code:
                raise
    else:
        run_peer(what, *arguments[:2], *map(int, arguments[2:]))
    print(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def run_peer(what: str, name: str, dtype: str, rows: int, tokens: int, scored: int) -> None:
    import torch
    import transformers

    words = transformers.AutoTokenizer.from_pretrained(name)(" ".join(_WORDS))["input_ids"]
    model = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=dtype)
    ids = torch.tensor(words)[torch.randint(len(words), (rows, tokens))]
    if what == "inference":
        with torch.no_grad():
            model(input_ids=ids, logits_to_keep=1)
        return
    import rivals

    labels = ids.clone()
    labels[:, :-scored] = rivals.IGNORED
    optimizer = rivals.lora(model, 1e-3)
    for _ in range(_RIVAL_STEPS):
        rivals.step(model, optimizer, [(ids, labels)])


def write_job(folder: Path, model: str, dtype: str, rows: int, tokens: int, scored: int) -> Path:
    """Rows of `tokens` tokens, of which the last `scored` are learned."""
    generator = random.Random(0)

    def text(count: int) -> str:
        return "".join(f" {word}" for word in generator.choices(_WORDS, k=count))

    def row() -> dict[str, str]:
        if scored == tokens:
            return {"text": text(tokens)}
        return {"prompt": text(tokens - scored + 1), "completion": text(scored - 1)}

    for name, count in (("train", 4 * rows), ("validation", rows)):
        (folder / f"{name}.jsonl").write_text("\n".join(json.dumps(row()) for _ in range(count)))
    task = {"kind": "completion", "chat_format": "none"}
    if scored == tokens:
        task = {"kind": "language_modeling", "max_length": tokens + 1}
    config = {
        "version": 2,
        "model": {"name": model, "dtype": dtype, "device": "cpu"},
        "data": {"train": "train.jsonl", "validation": "validation.jsonl"},
        "task": task,
        "train": {"batch_size": rows, "steps": 3},
        "output_dir": str(folder / "run"),
    }
    (path := folder / "job.yaml").write_text(json.dumps(config))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, peers = parser.add_argument, ["inference", "lora", "train"]
    add("--model", default=SMOL)
    add("--shapes", nargs="+", default=["16x64", "8x512"], help="rows by tokens")
    add("--dtypes", nargs="+", default=["auto", "float32"])
    add("--scored", nargs="+", choices=["reply", "all"], default=["reply", "all"])
    add("--peers", nargs="+", choices=peers, default=peers)
    add("--set", nargs="+", action="extend", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    print("| Batch | dtype | Scored |", " | ".join(f"{peer}, MiB" for peer in options.peers), "|")
    print("|---" * (3 + len(options.peers)) + "|")
    for shape, dtype, kind in itertools.product(options.shapes, options.dtypes, options.scored):
        rows, tokens = map(int, shape.split("x"))
        work = (options.model, dtype, rows, tokens, tokens if kind == "all" else _REPLY_TOKENS)
        with tempfile.TemporaryDirectory() as folder:
            job = [write_job(Path(folder), *work), *options.set]
            peaks = [peak(peer, *(job if peer == "train" else work)) for peer in options.peers]
        record = {"model": options.model, "shape": shape, "dtype": dtype, "scored": kind}
        record |= {"set": options.set, **dict(zip(options.peers, peaks, strict=True))}
        with RESULTS.open("a") as file:
            print(json.dumps(record), file=file)
        print(
            f"| {rows}×{tokens} | {dtype} | {kind} |", " | ".join(map(str, peaks)), "|", flush=True
        )


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["measure"] else main()
