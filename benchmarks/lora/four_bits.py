"""What LoRA gains over a base in 4 bits and over the same base in 16, and the peak memory of each.

    python benchmarks/lora/four_bits.py DATA [--quantize nf4 int4] [--steps 20]

DATA is a folder with train.jsonl and validation.jsonl, whose rows have `message` and `json`. Each
base has a process of its own, and everything resident counts. A gain is the fall in the validation
loss from that of the untuned 16-bit base, so what quantising spoils counts against it. The figures
are added to four_bits.jsonl.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

RESULTS = Path(__file__).with_suffix(".jsonl")


def train(options: argparse.Namespace, quantize: str, folder: Path) -> dict:
    splits = {name: options.data / f"{name}.jsonl" for name in ("train", "validation")}
    config = {
        "version": 2,
        "model": {"name": options.model, "dtype": "bfloat16", "adapter": "lora"},
        "data": {name: str(path.absolute()) for name, path in splits.items()}
        | {"columns": {"prompt": "message", "completion": "json"}},
        "task": {"kind": "completion", "chat_format": "prompt_completion"},
        "train": {"steps": options.steps, "batch_size": 8, "keep_best": False}
        | {"eval_every": 0, "eval_replies": 0},
        "output_dir": str(folder / quantize),
    }
    (path := folder / "config.yaml").write_text(json.dumps(config))
    overrides = [f"model.quantize={quantize}", f"data.max_validation_rows={options.rows}"]
    subprocess.run([sys.executable, "-m", "zo_precond", "train", path, *overrides], check=True)
    summary = json.loads((folder / quantize / "summary.json").read_text())
    peaks = {key: value >> 20 for key, value in summary.items() if key.startswith("peak_")}
    return {
        "quantize": quantize,
        "before": summary["initial"]["loss"],
        "after": summary["final"]["loss"],
        "passes": summary["forward_passes"],
        **{key.replace("bytes", "mib"): value for key, value in peaks.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--quantize", nargs="+", default=["nf4", "int4"])
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--rows", type=int, default=32, help="of validation")
    options = parser.parse_args()
    shared = {"model": options.model, "steps": options.steps, "validation_rows": options.rows}
    with tempfile.TemporaryDirectory() as folder:
        runs = [train(options, kind, Path(folder)) for kind in ("none", *options.quantize)]
    start, end = runs[0]["before"], runs[0]["after"]
    with RESULTS.open("a") as file:
        for run in runs:
            line = json.dumps(
                shared | run | {"share_of_gain": (start - run["after"]) / (start - end)}
            )
            print(line)
            print(line, file=file)


if __name__ == "__main__":
    main()
