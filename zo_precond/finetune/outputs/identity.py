"""What makes a run the same run, so that only it may go on in its folder."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from zo_precond.finetune.config import RunConfig, migration
from zo_precond.finetune.config.train import LIMITS
from zo_precond.finetune.data.cells import scalars_as_text
from zo_precond.finetune.data.fields.rows import each_block
from zo_precond.finetune.outputs import ledger
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.records import Identity
from zo_precond.settings.errors import UserError, shorten

if TYPE_CHECKING:
    from zo_precond.finetune.data import Splits

_SECTIONS = ("model", "data", "task", "optimizer")
_TRAIN_KEYS = (
    "seed",
    "batch_size",
    "balance",
    "group_by_length",
    "metric",
    "keep_best",
    "eval_replies",
)
FUNCTIONS = ("task.reward", "task.figures")
"""These are known by their files' names, wherever those lie."""
_FREE = (
    "model.device",
    "model.device_map",
    "model.max_memory",
    "model.offload_folder",
    "model.trust_remote_code",
    "data.max_row_length",
)


class OtherRunError(UserError):
    """The folder holds the results of a different run."""


def hash_splits(splits: "Splits") -> dict[str, str]:
    return {"train": hash_split(splits.train), "validation": hash_split(splits.validation)}


def write_identity(
    folder: RunFolder,
    config: RunConfig,
    asked_format: str | None,
    rows: dict[str, str],
    base: Mapping[str, Any],
) -> None:
    settings, limits = fixed_settings(config), config.train.model_dump
    if config.task.chat_format == "none":
        # Rows that `auto` found to be plain were read, and hashed, with a chat's optional columns.
        settings["task.chat_format"] = asked_format
    identity = {
        "version": Identity.VERSION,
        "settings": settings,
        "rows": rows,
        "reading": 2,
        "limits": limits(include={"steps", "max_forward_passes", "patience"}),
        "fractional_limits": limits(include={"epochs", "max_minutes"}, exclude_none=True),
        "output_dir": config.output_dir,
        "base": base,
    }
    ledger.write_json(folder.identity, identity)


def has_same_limits(folder: RunFolder, config: RunConfig) -> bool:
    """Whether `config` asks for a run as long as the one that was last started here."""
    return read_limits(folder) == config.train.model_dump(include={*LIMITS, "patience"})


def read_limits(folder: RunFolder) -> dict[str, float | None]:
    """The limits and the patience with which the run was last started."""
    stored = read_identity(folder)
    found = stored["limits"] | stored.get("fractional_limits", {})
    limits = {key: found.get(key) for key in (*LIMITS, "patience")}
    if all(limits[key] is None for key in LIMITS):
        limits["steps"] = migration.STEPS_WITH_NO_LIMIT
    return limits


def check_rows_unchanged(folder: RunFolder, config: RunConfig, rows: dict[str, str]) -> None:
    before = read_identity(folder)
    for split, digest in rows.items():
        if digest != before["rows"][split]:
            source = getattr(config.data, split) or config.data.train or config.data.name
            problem = f"the rows of data.{split} ({source}) are not those it had"
            if "reading" not in before and config.task.kind in ("completion", "preference"):
                problem += ", or the release that began it misread a column or a space in them"
            raise refusal(folder, problem)


def check_base_unchanged(folder: RunFolder, config: RunConfig, base: Mapping[str, Any]) -> None:
    """Refuse a base whose fingerprint differs. Its weights are checked against the step log."""
    if changes := list_changes(read_identity(folder).get("base", {}), base):
        raise refusal(folder, f"in model.name ({config.model.name}), {changes}")


def list_changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """How two fingerprints differ. A key that only one has came or went with a library."""
    changes = [
        describe_change(key, value, now[key])
        for key, value in before.items()
        if key in now and now[key] != value
    ]
    return "; ".join(changes[:5]) + ("; …" if len(changes) > 5 else "")


def describe_change(key: str, before: Any, now: Any) -> str:
    return f"{key} was {_show(before)} and is now {_show(now)}"


def describe_base(config: RunConfig) -> dict[str, Any]:
    """What a step log must say for a replay to load its base model again."""
    local = {"trust_remote_code", "device", "device_map", "max_memory", "offload_folder"}
    return {
        "model": config.model.model_dump(mode="json", exclude=local),
        "task": config.task.model_dump(mode="json"),
        "seed": config.train.seed,
    }


def refusal(folder: RunFolder, difference: str, more: str = "") -> OtherRunError:
    return OtherRunError(
        f"{folder.path} holds the results of a different run: {difference}. Undo the change to go "
        "on with that run, or set another output_dir to start a new one." + more
    )


def fixed_settings(config: RunConfig) -> dict[str, Any]:
    """The values that may not change during a run, by dotted key."""
    values = config.model_dump(mode="json")
    settings = {f"train.{key}": values["train"][key] for key in _TRAIN_KEYS}
    for section in _SECTIONS:
        settings |= {f"{section}.{key}": value for key, value in values[section].items()}
    for key, names in zip(FUNCTIONS, (config.task.rewards, config.task.own_figures), strict=True):
        if names:
            settings[key] = ", ".join(map(os.path.basename, names))
    return {key: value for key, value in settings.items() if key not in _FREE}


def _show(value: Any) -> str:
    return "unset" if value is None else shorten(json.dumps(value, ensure_ascii=False), 200)


def read_identity(folder: RunFolder) -> dict[str, Any]:
    remedy = "Without it the run cannot be recognised. Restore it, or set another output_dir."
    return Identity.read(folder.identity, remedy)


def hash_split(rows: Any) -> str:
    digest = hashlib.sha256()
    for columns in each_block(rows):
        # Stored hashes are of rows in which numbers are text.
        columns = scalars_as_text(columns)
        digest.update(json.dumps(columns, sort_keys=True, default=str).encode())
    return digest.hexdigest()
