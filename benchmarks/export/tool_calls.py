"""How often a client gets the right calls from llama-server and from Ollama.

    python benchmarks/export/tool_calls.py RUN ROWS [--bits 16 8 4]

ROWS is in OpenAI's format, and each row's last message is asked for. A reply is right if it calls
the same functions with equal arguments. Both programs must be on the PATH.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from zo_precond.finetune.commands.export import export

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import llama_cpp


def calls(message: dict[str, Any]) -> list[tuple[str, Any]]:
    functions = [call["function"] for call in message.get("tool_calls") or []]
    return [(function["name"], json.loads(function["arguments"])) for function in functions]


def right(post: Any, rows: list[dict[str, Any]]) -> str:
    count = 0
    for row in rows:
        *asked, wanted = row["messages"]
        request = {"messages": asked, "tools": row["tools"], "max_tokens": 128, "temperature": 0}
        (choice,) = post("v1/chat/completions", model="tuned", **request)["choices"]
        count += calls(choice["message"]) == calls(wanted)
    return f"{count} of {len(rows)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("rows", type=Path, help="JSON Lines")
    parser.add_argument("--bits", type=int, nargs="+", default=[16])
    options = parser.parse_args()
    rows = list(map(json.loads, options.rows.read_bytes().splitlines()))
    print("| Bits | File, MB | llama-server | Ollama |\n|---|---|---|---|")
    for bits in options.bits:
        with tempfile.TemporaryDirectory() as folder:
            modelfile = export(options.run, str(path := Path(folder, "tuned.gguf")), bits=bits)
            with llama_cpp.serving(path) as post:
                first = right(post, rows)
            with modelfile.open("a") as file:
                file.write("PARAMETER num_thread 1\n")
            with llama_cpp.ollama(modelfile) as post:
                second = right(post, rows)
            print(f"| {bits} | {path.stat().st_size / 1e6:.0f} | {first} | {second} |", flush=True)


if __name__ == "__main__":
    main()
