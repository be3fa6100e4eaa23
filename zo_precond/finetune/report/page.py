"""Fill in the report's template."""

import os
from pathlib import Path
from typing import Any

import jinja2

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.outputs import ledger
from zo_precond.finetune.outputs.figures import explain, objective_first, objective_value, verdict
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.model.publishing import public_settings
from zo_precond.finetune.outputs.progress import describe_duration
from zo_precond.finetune.report import chart
from zo_precond.finetune.report.classes import describe_classes, describe_tags
from zo_precond.finetune.report.results import Results, read_results
from zo_precond.settings.conform import conform
from zo_precond.settings.errors import UserError
from zo_precond.settings.loader import dump_yaml
from zo_precond.settings.overrides import get_value
from zo_precond.settings.yaml_reader import parse_yaml

_TEMPLATE = Path(__file__).with_name("page.html")


def write_report(output_dir: str | os.PathLike[str]) -> Path:
    """Write `report.html` into a run's folder, from the other files there."""
    folder = RunFolder(output_dir)
    results = read_results(folder)
    # Escaping is on for everything: names and templates are the user's text.
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = _figure
    environment.filters["duration"] = describe_duration
    settings = _public_settings(results)
    objective = _objective(results, settings)
    inspection = results.inspection or {"before": [], "after": [], "confusion": []}
    page = environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        name=folder.path.resolve().name,
        model=get_value(settings, ("model", "name")),
        settings=dump_yaml(settings) if settings else "",
        results=results,
        comparison=_comparison(results, objective),
        explanation=explain(results.summary or {}),
        classes=describe_classes(inspection["confusion"])
        or describe_tags(inspection.get("tags", [])),
        samples=_pair_samples(inspection["before"], inspection["after"]),
        charts=_charts(results, objective),
        tensors=_tensors(results),
        bands=_bands(results),
        frame=chart,
    )
    ledger.write_text(folder.report, page)
    return folder.report


def _objective(results: Results, settings: dict[str, Any]) -> str:
    stated = get_value(settings, ("task", "objective"))
    return str((results.summary or {}).get("objective") or stated or "loss")


def _pair_samples(
    before: list[dict[str, Any]], after: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """A run that an earlier release started has no generations from before."""
    earlier = before if len(before) == len(after) else [None] * len(after)
    return [{"before": first, "after": last} for first, last in zip(earlier, after, strict=True)]


def _public_settings(results: Results) -> dict[str, Any]:
    """A report is passed on to others, so it names no folder."""
    try:
        document = conform(parse_yaml(results.config, "config"), RunConfig, RunConfig)
    except UserError:
        return {}
    return public_settings(document) if isinstance(document, dict) else {}


def _figure(value: float | None, sign: str = "") -> str:
    if value is None:
        return "not finite"
    return format(value, sign + (",.4f" if value == 0 or 1e-3 <= abs(value) < 1e6 else ".2e"))


def _comparison(results: Results, objective: str) -> list[dict[str, Any]]:
    if results.summary:
        initial, final = results.summary["initial"], results.summary["final"]
    elif results.evaluations:
        initial, final = (results.evaluations[i]["validation"] for i in (0, -1))
    else:
        return []
    rows = []
    for name, after in objective_first(final, objective).items():
        before = initial.get(name)
        change = None if before is None or after is None else after - before
        row = {"name": name, "before": before, "after": after, "change": change}
        rows.append(row | {"verdict": verdict(name, before, after)})
    return rows


def _charts(results: Results, objective: str) -> list[chart.Chart]:
    curves: dict[str, list[tuple[float, float]]] = {}
    for row in results.evaluations:
        for name, value in row["validation"].items():
            if value is not None:
                curves.setdefault(name, []).append((row["forward_passes"], value))
    # A figure that was measured only at the start has no course to show.
    latest = results.evaluations[-1]["validation"] if results.evaluations else {}
    curves = {name: curve for name, curve in curves.items() if name in latest}
    last = max((curve[-1][0] for curve in (results.training, *curves.values()) if curve), default=0)
    charts = []
    if steps := [(passes, objective_value(objective, loss)) for passes, loss in results.training]:
        trend = chart.window_means(steps, min(30, max(2, len(steps) // 5)))
        detail = chart.window_means(steps, 1000)
        charts.append(
            chart.make_chart(f"Training {objective}", trend, detail, last, marks=len(steps) == 1)
        )
    for name, curve in objective_first(curves, objective).items():
        shown = chart.window_means(curve, 1000)
        charts.append(
            chart.make_chart(f"Validation {name}", shown, [], last, marks=len(shown) < 60)
        )
    return charts


def _bands(results: Results) -> list[dict[str, Any]]:
    """Each with its weight as a share of the largest."""
    weights = [max(band["weight"] or 0, 0) for band in results.bands]
    largest = max(weights, default=0) or 1
    return [
        band | {"share": weight / largest}
        for band, weight in zip(results.bands, weights, strict=True)
    ]


def _tensors(results: Results) -> list[dict[str, Any]]:
    """The measured tensors, largest trace first, each with its share of the whole."""
    measured = [tensor for tensor in results.tensors if tensor["trace"] is not None]
    total = sum(abs(tensor["trace"]) for tensor in measured) or 1
    rows = [tensor | {"share": abs(tensor["trace"]) / total} for tensor in measured]
    return sorted(rows, key=lambda row: -row["share"])
