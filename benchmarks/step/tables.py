"""The step benchmark's results, as Markdown tables and a plot."""

from pathlib import Path
from statistics import median
from typing import Any

from peers import BACKPROPAGATING, INFERENCE, PEERS, ROWS

Table = dict[str, dict[str, str]]


def show(results: dict[str, Any], folder: Path) -> None:
    if times := results.get("time"):
        _print("Time for each pass, over a bare pass", _time_table(times))
    if steps := results.get("prompts"):
        _print("A step on RTE", {name: _medians(own) for name, own in steps["RTE"].items()})
    if races := results.get("race"):
        _print("To LoRA's loss", _race_table(races))
        _plot_races(races, folder / "step-race.png")
    if peaks := results.get("memory"):
        _print("Peak over inference's, and as a share of the weights", _memory_table(peaks))


def _time_table(times: dict[str, Any]) -> Table:
    table: Table = {}
    for workload, peers in times.items():
        table[workload] = {"A bare pass": f"{median(bare for *_, bare in peers[ROWS]):.2f} s"}
        for peer, steps in peers.items():
            ratios = [seconds / passes / bare for seconds, passes, bare in steps]
            spread = f" ({min(ratios):.2f}–{max(ratios):.2f})" if peer == ROWS else ""
            table[workload][peer] = f"{median(ratios):.2f}{spread}"
    return table


def _medians(samples: list[dict[str, float]]) -> dict[str, str]:
    return {name: f"{median(sample[name] for sample in samples):.4g}" for name in samples[0]}


def _race_table(races: dict[str, Any]) -> Table:
    table: Table = {}
    for name, race in races.items():
        goal, curve = race["goal"], race["rows"]
        # A goal that the untrained model meets is no goal.
        reached = next((p for p in curve if p["loss"] <= goal["loss"] < curve[0]["loss"]), None)
        points = {
            "before training": curve[0],
            f"LoRA at {race['rate']:g}": goal,
            "rows, at the nearest time": min(
                curve, key=lambda p: abs(p["seconds"] - goal["seconds"])
            ),
            "rows, on reaching that loss" if reached else "rows, stopped": reached or curve[-1],
        }
        for label, point in points.items():
            row = table[f"{name}, {label}"] = {
                "Loss": f"{point['loss']:.3f}",
                "Accuracy": f"{point['accuracy']:.0%}",
                "Seconds": f"{point['seconds']:.0f}",
                "Over LoRA's": f"{point['seconds'] / goal['seconds']:.2f}",
            }
            row |= {count.title(): f"{point[count]:,}" for count in ("steps", "passes", "tokens")}
            if label.startswith("rows"):
                row["MB of cache"] = f"{race['cache_bytes'] / 1e6:.0f}"
    return table


def _memory_table(peaks: dict[str, Any]) -> Table:
    table: Table = {}
    for workload in dict.fromkeys(name.partition(": ")[0] for name in peaks):
        own = {peer: peaks[name] for peer in PEERS if (name := f"{workload}: {peer}") in peaks}
        if (bare := own.pop(INFERENCE, None)) is None:
            continue
        added = {peer: figures["peak"] - bare["peak"] for peer, figures in own.items()}
        row = table[workload] = {"Inference over the weights": f"{bare['peak'] / 1e6:.0f} MB"}
        row |= {p: f"{n / 1e6:.1f} MB, {n / bare['weights']:.1%}" for p, n in added.items()}
        if ROWS in added and (rivals := [added[p] for p in BACKPROPAGATING if p in added]):
            row["Rows over the best backpropagation"] = f"{added[ROWS] / min(rivals):.2f}"
            row["Code for rows"] = f"{own[ROWS]['code'] / 1e6:.0f} MB"
    return table


def _print(title: str, table: Table) -> None:
    columns = list(dict.fromkeys(column for row in table.values() for column in row))
    print(f"\n| {' | '.join([title, *columns])} |\n|---{'|--:' * len(columns)}|")
    for name, row in table.items():
        print(f"| {' | '.join([name, *(row.get(column, '–') for column in columns)])} |")


def _plot_races(races: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, len(races), squeeze=False)[0]
    for axes, (name, race) in zip(panels, races.items(), strict=True):
        for key, label in ("rows", ROWS), ("lora", "LoRA with checkpointing"):
            seconds, losses = ([point[n] for point in race[key]] for n in ("seconds", "loss"))
            axes.plot(seconds, losses, marker=".", label=label)
        goal = race["goal"]["loss"]
        axes.axhline(goal, color="grey", linestyle=":", label="LoRA's chosen checkpoint")
        axes.set(title=name, xlabel="CPU seconds of training", ylabel="Validation loss")
        axes.set_ylim(top=min(axes.get_ylim()[1], 6 * goal))
    panels[0].legend(frameon=False)
    figure.savefig(path, dpi=100)
