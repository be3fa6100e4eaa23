"""`init`, `train` and `export` as a new user runs them, and how right the JSON replies then are.

    python benchmarks/export/three_commands.py DATA DIR [--model NAME] [key=value ...]

DATA holds train.jsonl and validation.jsonl, each with an input and the JSON wanted for it. Only
train.jsonl is given to the commands, and rows 64 to 127 of validation.jsonl are reported. DIR gets
the config, the run and the exported file. Overrides go to `init`. llama-server must be on the PATH.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import yaml

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import llama_cpp

REPORTED = slice(64, 128)


def zo_precond(folder: Path, *arguments: object) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-m", "zo_precond", *map(str, arguments)]
    subprocess.run(command, cwd=folder, check=True)
    return time.perf_counter() - start


def parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return None


def shares(replies: list[str], wanted: list[str]) -> str:
    pairs = list(zip(replies, wanted, strict=True))
    valid = sum(isinstance(parsed(reply), dict | list) for reply in replies)
    exact = sum(reply.strip() == text for reply, text in pairs)
    equal = sum(parsed(reply) == parsed(text) for reply, text in pairs)
    return " | ".join(f"{count / len(pairs):.1%}" for count in (valid, exact, equal))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--model", help="by default the one that init picks")
    options = parser.parse_intermixed_args()
    data, folder = options.data.absolute(), options.folder.absolute()
    folder.mkdir(parents=True)
    given = [*(["--model", options.model] if options.model else []), *options.overrides]
    seconds = [
        zo_precond(folder, "init", data / "train.jsonl", "--output", "job.yaml", *given),
        zo_precond(folder, "train", "job.yaml"),
        zo_precond(folder, "export", "runs/job", "--format", "gguf", "--output", "job.gguf"),
    ]

    lines = (data / "validation.jsonl").read_bytes().splitlines()[REPORTED]
    (folder / "reported.jsonl").write_bytes(b"\n".join(lines))
    zo_precond(folder, "predict", "runs/job", "--input", "reported.jsonl", "--output", "out.jsonl")
    rows = list(map(json.loads, (folder / "out.jsonl").read_bytes().splitlines()))
    config = yaml.safe_load((folder / "runs/job/config.yaml").read_bytes())
    asked, answer = (config["data"]["columns"].get(name, name) for name in ("prompt", "completion"))
    wanted = [row[answer] for row in rows]
    wanted = [w if isinstance(w, str) else json.dumps(w, ensure_ascii=False) for w in wanted]
    with llama_cpp.serving(folder / "job.gguf") as post:
        chats = [[{"role": "user", "content": row[asked]}] for row in rows]
        limit = config["task"]["max_new_tokens"]
        theirs = [llama_cpp.reply(post, chat, max_tokens=limit) for chat in chats]

    ours, texts = [row["prediction"] for row in rows], [text.strip() for text, _ in theirs]
    print(
        "\n{}: init {:.0f} s, train {:.0f} s, export {:.0f} s".format(
            config["model"]["name"], *seconds
        )
    )
    print(f"| Of {len(rows)} rows | Valid | Exact | Equal as JSON |\n|---|---|---|---|")
    print(f"| predict | {shares(ours, wanted)} |\n| llama.cpp | {shares(texts, wanted)} |")
    same, ended = sum(map(str.__eq__, ours, texts)), sum(has_ended for _, has_ended in theirs)
    print(f"llama.cpp gave predict's reply for {same} rows, and ended {ended}.")


if __name__ == "__main__":
    main()
