"""Optimizer states of earlier formats, in today's."""

from typing import Any

_COUNTS = ("step", "forward_passes", "curvature_passes", "skipped_in_a_row", "flat_in_a_row")
# For each part of today's state: its fields, and their names in version 1.
_PARTS = {
    "weights": {"magnitudes": "magnitudes", "written": "written"},
    "loss": {
        "count": "age",
        "scale": "loss_scale",
        "largest_scale": "largest_loss_scale",
        "last": "last_loss",
        "smoothed": "smooth_loss",
        "noise": "loss_noise",
    },
    "probe_size": {
        "alpha": "alpha",
        "trace": "trace",
        "trace_samples": "trace_samples",
        "rounding": "rounding",
        "discrete": "stepped",
        "backoff": "caution",
    },
    "step_size": {
        "total_predicted": "travel",
        "predicted": "promise",
        "gain": "trust",
        "backoff": "brake",
        "reference_loss": "best_loss",
        "lowest_loss": "lowest_loss",
    },
}


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept everything in one flat mapping."""
    old = {"priorities": [], "lowest_loss": None} | old  # The first states had neither.
    parts = {
        part: {name: old[was] for name, was in names.items()} for part, names in _PARTS.items()
    }
    parts["weights"] |= {"hidden": old["written"] or [], "never_used": []}
    parts["preconditioner"] = _preconditioner(old)
    kept = {name: old[name] for name in ("stream_version", "trained", *_COUNTS)}
    return kept | {"version": 2, "loss_unit": 1.0, "parts": parts}


def from_earlier_rows(old: dict[str, Any]) -> dict[str, Any]:
    """Versions 2 and 3 had other steps on rows. What those measured is measured anew."""
    parts = old["parts"]
    if "rows" in parts:  # The search over noise is as it was in version 3.
        parts = {"rows": {}, "search": parts.get("search", {}) if old["version"] == 3 else {}}
    return old | {"version": 4, "parts": parts}


def _preconditioner(old: dict[str, Any]) -> dict[str, Any]:
    if not old["blocks"]:
        by_element = ["curvatures", "evidence", "refreshes", "next_refresh"]
        return {name: old[name] for name in ["scales", *by_element * bool(old["refreshes"])]}
    # A block's trace was that of all its tensors together, and had no spread.
    traces = [trace / old["blocks"].count(block) for block, trace in enumerate(old["curvatures"])]
    rest = zip(traces, old["evidence"], old["samples"], old["probe_sizes"], strict=True)
    return {
        "scales": old["scales"],
        "priorities": old["priorities"] or [1.0] * len(old["blocks"]),
        "block_of": old["blocks"],
        "estimates": [[trace, trace * trace, *others] for trace, *others in rest],
        "next_rescale": old["next_refresh"],
    }
