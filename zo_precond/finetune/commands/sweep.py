"""Train once for each point of a grid, and tabulate the results."""

import csv
import io
import os
import re
from collections.abc import Sequence
from typing import Any

from zo_precond import finetune
from zo_precond.finetune.config.grid import Point, load_grid
from zo_precond.finetune.outputs import ledger
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.tables.spreadsheets import csv_cell
from zo_precond.finetune.training.settings import inheriting
from zo_precond.settings.errors import UserError, shorten
from zo_precond.settings.paths import user_path

Row = dict[str, Any]


def sweep(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> list[Row]:
    """Run the sweep in the file at `path`, or go on with it. Returns a row for each point."""
    output_dir, points = load_grid(path, overrides)
    for point in points:
        if (folder := RunFolder(point.config.output_dir)).has_results():
            inheriting(point.config, folder)  # Refuses another run's folder.
    is_main = os.environ.get("RANK", "0") == "0"
    table = user_path(output_dir) / "sweep.csv"
    rows: list[Row] = []
    for number, point in enumerate(points, 1):
        if is_main:
            print(f"\nPoint {number} of {len(points)}: {point.name}")
        rows.append(_run(point))
        if is_main:  # after every point, so that a sweep that is stopped leaves its table
            ledger.write_text(table, _csv(rows))
            ledger.write_text(table.with_suffix(".md"), _markdown(rows))
    if is_main:
        print(f"\n{_markdown(rows)}\nTable: {table}")
    if failed := [(p, row) for p, row in zip(points, rows, strict=True) if "error" in row]:
        point, row = failed[0]
        count = f"{len(failed)} of {len(points)} points"
        raise UserError(f"{count} failed, the first at {point.name}: {row['error']}")
    return rows


def _run(point: Point) -> Row:
    try:
        summary = finetune.train(point.config)
    except (UserError, RuntimeError) as error:
        # Diverging is a result. What fails before training begins is a mistake in the set-up.
        if not RunFolder(point.config.output_dir).metrics.exists():
            raise
        return {**point.settings, "folder": point.name, "error": str(error)}
    row = dict(point.settings)
    for name, after in summary["final"].items():
        row |= {f"{name} before": summary["initial"].get(name), f"{name} after": after}
    row |= {key: summary[key] for key in ("steps", "forward_passes", "curvature_passes")}
    return row | {"seconds": round(summary["seconds"]), "folder": point.name}


def _columns(rows: list[Row]) -> list[str]:
    names = dict.fromkeys(name for row in rows for name in row)
    return sorted(names, key=lambda name: {"folder": 1, "error": 2}.get(name, 0))


def _csv(rows: list[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _columns(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: csv_cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def _markdown(rows: list[Row]) -> str:
    names = [name for name in _columns(rows) if name != "folder"]
    cells = [names, *([_cell(name, row) for name in names] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * (width - 1) + ":" for width in widths])
    return "".join(f"| {' | '.join(map(str.rjust, line, widths))} |\n" for line in cells)


def _cell(name: str, row: Row) -> str:
    value = row.get(name)
    if value is None:
        return "–"
    if name.endswith((" before", " after")):
        return f"{value:.4f}"
    return re.sub(r"[\\|<>\[\]*`]", r"\\\g<0>", shorten(str(value)))
