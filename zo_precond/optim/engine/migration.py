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
    parts = {
        part: {name: old[was] for name, was in names.items()} for part, names in _PARTS.items()
    }
    parts["preconditioner"] = _preconditioner(old)
    kept = {name: old[name] for name in ("stream_version", "trained", *_COUNTS)}
    return kept | {"version": 2, "parts": parts}


def _preconditioner(old: dict[str, Any]) -> dict[str, Any]:
    names = ["scales"]
    if old["blocks"]:
        names += ["priorities", "blocks", "curvatures", "evidence", "samples", "probe_sizes"]
        names += ["next_refresh"]
    elif old["refreshes"]:
        names += ["curvatures", "evidence", "refreshes", "next_refresh"]
    return {name: old[name] for name in names}
