"""LoRA over a base that is twice as large as the memory that the run may take.

The same job runs with the base resident and offloaded to disk, each in a process of its own. The
figure is the process's peak resident size, from loading to saving: it includes Python, the
libraries, and every page of a mapped file while that is mapped and has been touched. It leaves out
the system's cache of files that are not mapped, so on a machine with memory to spare the weights
are read from that cache, and the times flatter a real disk.

The allowance is measured against, and not enforced: the limits that a process can set on itself
count a whole mapped file, whether or not any of it is in memory.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
import transformers
import yaml
from common import DISTILGPT2
from safetensors.torch import save_file

from zo_precond.finetune.outputs.files import hash_file

ROWS = [{"text": "A lovely film.", "label": 1}, {"text": "A dull plot.", "label": 0}]


def write_base(folder: Path, layers: int, width: int) -> int:
    """A float32 Llama with random weights and distilgpt2's tokenizer. Returns its bytes."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(DISTILGPT2)
    config = transformers.LlamaConfig(
        vocab_size=len(tokenizer),
        hidden_size=width,
        intermediate_size=4 * width,
        num_hidden_layers=layers,
        num_attention_heads=width // 64,
        tie_word_embeddings=True,
        architectures=["LlamaForCausalLM"],
    )
    with torch.device("meta"):
        parameters = dict(transformers.LlamaForCausalLM(config).named_parameters())
    torch.manual_seed(0)
    weights = {
        name: torch.ones(p.shape) if p.dim() == 1 else torch.empty(p.shape).uniform_(-0.03, 0.03)
        for name, p in parameters.items()
    }
    config.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    save_file(weights, folder / "model.safetensors", metadata={"format": "pt"})
    return sum(weight.nbytes for weight in weights.values())


def train(folder: Path, name: str, steps: int, placement: dict[str, Any]) -> dict[str, Any]:
    config = {
        "version": 2,
        "output_dir": str(folder / name),
        "model": {"name": "base", "dtype": "float32", "adapter": "lora", **placement},
        "data": {"train": "rows.jsonl", "validation": "rows.jsonl"},
        "task": {"template": "{text} It was", "label_words": {0: " bad", 1: " good"}},
        "train": {"steps": steps, "batch_size": len(ROWS), "keep_best": False},
    }
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump(config))
    command = [sys.executable, "-m", "zo_precond", "train", str(path)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    summary = json.loads((folder / name / "summary.json").read_text())
    return summary | {"adapter": hash_file(folder / name / "model/adapter_model.safetensors")}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, default=36)
    parser.add_argument("--width", type=int, default=1024)
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--max-memory", default="450MB", help="model.max_memory for the CPU")
    parser.add_argument("--folder", help="for the temporary base; it must be on a disk")
    options = parser.parse_args()
    placements = {
        "resident": {"device": "cpu"},
        "offloaded": {"device_map": "auto", "max_memory": {"cpu": options.max_memory}},
    }
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        size = write_base(folder / "base", options.layers, options.width)
        (folder / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in ROWS))
        runs = {run: train(folder, run, options.steps, where) for run, where in placements.items()}

    print(f"The base has {size / 1e9:.2f} GB, so the allowance is {size / 2e9:.2f} GB.")
    for name, run in runs.items():
        peak, passes = run["peak_memory_bytes"], run["forward_passes"]
        print(
            f"{name:>9}: peak {peak / 1e9:.2f} GB, {peak / size:.2f} of the base; {passes} passes "
            f"of {run['seconds_in']['forward_passes'] / passes:.2f} s; "
            f"loss {run['initial']['loss']:.4f} to {run['final']['loss']:.4f}"
        )
    resident, offloaded = runs.values()
    slowdown = offloaded["seconds_in"]["forward_passes"] / resident["seconds_in"]["forward_passes"]
    fits = offloaded["peak_memory_bytes"] <= size / 2
    same = offloaded["adapter"] == resident["adapter"]
    print(f"An offloaded pass takes {slowdown:.2f} times as long.")
    print(f"Within the allowance: {fits}. The same adapter, bit for bit: {same}.")
    return 0 if fits and same else 1


if __name__ == "__main__":
    sys.exit(main())
