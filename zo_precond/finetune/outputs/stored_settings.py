"""The settings that a run began with: which of them may change, and which a config takes over."""

import os
from contextlib import suppress
from typing import Any

from zo_precond.finetune.config import RunConfig, migration
from zo_precond.finetune.config.train import LIMITS
from zo_precond.finetune.outputs import identity
from zo_precond.finetune.outputs.folder import STEP_LOG, RunFolder
from zo_precond.optim.steplog import StepLogError
from zo_precond.optim.steplog.records import read_log
from zo_precond.settings.errors import UserError
from zo_precond.settings.loader import read_document
from zo_precond.settings.overrides import get_value
from zo_precond.settings.paths import is_pattern

# These say where things are, so only the config can. What they lead to is compared by its hash.
_PLACES = ("model.name", "data.train", "data.validation", "data.name", "task.chat_template")
# Values that leave the choice to the run, which stores what it chose.
OPEN_VALUES: dict[str, tuple[object, ...]] = {
    "model.dtype": ("auto",),
    "model.lora_targets": ([], ["usual"]),
    "optimizer.probing": (None, "auto"),
    "task.chat_format": (None, "auto"),
    "task.system": (None,),
    "task.chat_template_kwargs": (None,),
    "task.temperature": (None,),
    "task.num_generations": (None,),
    "task.beta": (None,),
    "task.date": (None,),
    "task.labels": ([],),
    "task.feedback": (None,),
    "task.decimal_mark": (None,),
    "task.score_center": (None,),
    "task.score_scale": (None,),
}
# These may change. Those that describe the machine, such as its devices, are not taken over.
_ADJUSTABLE = (
    "data.max_row_length",
    *("train.micro_batch_size", "train.cache_prompts", "train.split"),
    *("train.eval_every", "train.eval_batch_size", "train.save_every", "train.keep_checkpoints"),
)


def inherited_settings(folder: RunFolder, config: RunConfig) -> dict[str, Any]:
    """The run's value for each dotted key that `config` leaves out.

    Raises `UserError` if `config` states another value for a key that may not change.
    """
    before, now = settings_of(folder), identity.fixed_settings(config)
    inherited, differences = {}, []
    for key in filter(now.__contains__, before):
        is_left_out = not config.states(key) and key not in (*_PLACES, *identity.FUNCTIONS)
        if is_left_out or now[key] in OPEN_VALUES.get(key, ()):
            inherited[key] = before[key]
        elif before[key] != now[key] and not _is_left_to_hashes(key, before[key], now[key]):
            differences.append(identity.describe_change(key, before[key], now[key]))
    if differences:
        raise identity.refusal(folder, "; ".join(differences))
    limits = {f"train.{key}": value for key, value in identity.read_limits(folder).items()}
    adjustable = _adjustable(folder) | {"train.patience": limits.pop("train.patience", None)}
    inherited |= {key: value for key, value in adjustable.items() if not config.states(key)}
    # One limit takes the place of all, as it does on the command line.
    has_limit = any(getattr(config.train, key) is not None for key in LIMITS)
    return inherited if has_limit else inherited | limits


def settings_of(folder: RunFolder) -> dict[str, Any]:
    """Those that may not change, by dotted key."""
    stored = identity.read_identity(folder)
    if stored["version"] > 1:
        return migration.LATER_KEYS | stored["settings"]
    settings = migration.LATER_KEYS | migration.from_unresolved(stored["settings"])
    if settings.get("optimizer.probing") == "auto":
        settings["optimizer.probing"] = _logged_probing(folder)
    return settings


def _logged_probing(folder: RunFolder) -> str:
    for step in reversed(folder.checkpoint_steps()):
        with suppress(StepLogError, OSError):
            return "rows" if read_log(folder.checkpoint(step) / STEP_LOG).probes_rows else "weights"
    return "auto"


def _adjustable(folder: RunFolder) -> dict[str, Any]:
    """As the run was last started. It can go on without them if its config is lost."""
    try:
        document = read_document(RunConfig, folder.config)
    except UserError:
        return {}
    if document.get("version") == 1:
        document = migration.from_version_1(document)
    sections = {key: get_value(document, key.split(".")[:1]) for key in _ADJUSTABLE}
    return {
        key: keys[name]
        for key, keys in sections.items()
        if isinstance(keys, dict) and (name := key.partition(".")[2]) in keys
    }


def _is_left_to_hashes(key: str, before: Any, now: Any) -> bool:
    """Whether the value only leads to things that are compared by their contents."""
    if key == "data.encoding":
        return True
    if key == "task.label_aliases":  # More of them only let the same rows be read.
        return before.items() <= now.items()
    if key == "task.chat_format":
        return (before, now) == ("auto", "none")
    names = now if isinstance(now, list) else [now]
    return key in _PLACES and all(
        isinstance(name, str) and (os.path.exists(name) or is_pattern(name)) for name in names
    )
