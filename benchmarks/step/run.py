"""Time and memory of a step beside bare inference, other MeZOs and AdamW. Needs Linux.

Runs on a GPU if there is one. Finished parts are kept in --output, so a stopped run goes on.
"""

import argparse
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import measure
from peers import PEERS

# Rows and tokens.
SHAPES = [(1, 16), (8, 32), (16, 128)]
MEMORY_BATCH = (2, 32)
OURS = "ZOPrecondOptimizer"


def in_own_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def collect(path: Path, parts: list[str]) -> dict[str, Any]:
    results = json.loads(path.read_text()) if path.exists() else {"time": {}, "memory": {}}

    def keep(section: dict[str, Any], key: str, function: Any, *arguments: Any) -> None:
        if key not in section:
            section[key] = in_own_process(function, *arguments)
            path.write_text(json.dumps(results))

    for name in measure.PRETRAINED if "time" in parts else ():
        keep(results["time"], name, measure.times, name, SHAPES)
    # Freed tensors then go back to the system at once, so the peak is of live memory.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    for name in measure.LLAMAS if "memory" in parts else ():
        for peer in PEERS:
            section = results["memory"].setdefault(name, {})
            keep(section, peer, measure.memory, name, peer, *MEMORY_BATCH)
    return results


def time_ratios(results: dict[str, Any]) -> dict[str, dict[str, float]]:
    return {
        f"{name}, {shape}": ratios
        for name, shapes in results["time"].items()
        for shape, ratios in shapes.items()
    }


def memory_shares(results: dict[str, Any]) -> dict[str, dict[str, float]]:
    return {
        name: {
            peer: 100 * (figures[peer]["peak"] - figures["Inference"]["peak"]) / own["weights"]
            for peer, own in list(figures.items())[1:]
        }
        for name, figures in results["memory"].items()
    }


def print_table(title: str, table: dict[str, dict[str, float]], form: str) -> None:
    print(f"\n| {title} | " + " | ".join(list(PEERS)[1:]) + " |\n" + "|---" * len(PEERS) + "|")
    for case, row in table.items():
        print(f"| {case} | " + " | ".join(form.format(value) for value in row.values()) + " |")


def plot(table: dict[str, dict[str, float]], label: str, floor: float, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter, StrMethodFormatter

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots()
    for place, peer in enumerate(list(PEERS)[1:]):
        values = [row[peer] for row in table.values()]
        positions = [case + (place - 2) * 0.17 for case in range(len(table))]
        bars = axes.bar(positions, [max(v, floor) for v in values], 0.16, label=peer)
        axes.bar_label(bars, [f"{v:.3g}" if v >= 1 else f"{v:.1f}" for v in values], fontsize=7)
    axes.set(yscale="log", ylabel=label, xticks=range(len(table)), xticklabels=list(table))
    axes.set_ylim(bottom=floor)
    axes.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    axes.margins(y=0.1)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/step-benchmark"))
    parser.add_argument(
        "--parts", nargs="+", choices=["time", "memory"], default=["time", "memory"]
    )
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = collect(arguments.output / "results.json", arguments.parts)
    if ratios := time_ratios(results):
        print_table("Time over bare passes", ratios, "{:.2f}")
        plot(
            ratios, "Time for each pass, over a bare pass", 0.8, arguments.output / "step-time.png"
        )
    if shares := memory_shares(results):
        print_table("Peak over inference's, share of the weights", shares, "{:.1f}%")
        label = "Peak over inference's, % of the weights"
        plot(shares, label, 0.1, arguments.output / "step-memory.png")
    for name, figures in results["memory"].items():
        own = figures[OURS]
        print(
            f"\n{name}: {1e9 * own['seconds'] / own['parameters']:.2f} ns a parameter and pass, "
            f"{own['state'] / own['tensors']:.0f} bytes of state a tensor, "
            f"{own['libraries'] / 1e6:.0f} MB of libraries."
        )


if __name__ == "__main__":
    main()
