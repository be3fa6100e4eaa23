"""From a data file to a config that has been checked against all of its rows."""

import logging
import os
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path

from zo_precond.finetune.commands.init.account import describe
from zo_precond.finetune.commands.init.columns import Column, profile
from zo_precond.finetune.commands.init.draft import Draft
from zo_precond.finetune.commands.init.machine import Machine, inspect_machine
from zo_precond.finetune.commands.init.model_choice import Model, choose_model, inspect_model
from zo_precond.finetune.commands.init.options import Options
from zo_precond.finetune.commands.init.roles import Roles, guess_roles
from zo_precond.finetune.commands.init.settings import TaskWriter, plan_work
from zo_precond.finetune.commands.init.sizing import Work, can_widen, settings_to_fit
from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.data import Splits, load_splits
from zo_precond.finetune.data.fields.chat_formats import load_task_splits
from zo_precond.finetune.data.fields.rows import check_splits, each_row
from zo_precond.finetune.data.survey import survey
from zo_precond.finetune.outputs import files
from zo_precond.settings.errors import UserError
from zo_precond.settings.loader import resolve
from zo_precond.settings.overrides import apply_overrides, parse_override
from zo_precond.settings.paths import locate, user_path
from zo_precond.settings.validation import validate


def init(
    data: str,
    output: str | os.PathLike[str],
    options: Options | None = None,
    overrides: Sequence[str] = (),
    *,
    overwrite: bool = False,
) -> str:
    """Write a config for `data` to `output`. Returns an account of what was guessed.

    `overrides` are written into the config, and those of `data` also say how to read the rows.
    """
    options, path = options or Options(), user_path(output)
    _check_output(path, overwrite)
    changes = [parse_override(text, RunConfig) for text in overrides]
    draft = Draft()
    draft.set("version", 2)
    draft.set("output_dir", f"runs/{path.stem}")
    if options.model:
        draft.set("model.name", options.model)
    draft.set("data.train", os.path.expanduser(data))
    if options.validation:
        draft.set("data.validation", os.path.expanduser(options.validation))
    early = [c for c in changes if c.keys[0] in ("data", "model") or "chat_template" in c.keys]
    apply_overrides(draft.values, early, {})

    with _quietly():
        seen = survey(validate(DataConfig, draft.get("data")))
        roles = guess_roles(profile(seen.sample), options)
        work = plan_work(roles, seen.rows)
        machine = inspect_machine(draft.get("model.device") or "auto")
        model = _choose_model(draft, roles, work, machine)
        writer = TaskWriter(draft, roles, model, options, partial(_read_all, draft))
        writer.write(seen.rows, work)
        _make_fit(draft, roles, model, work, machine)
    apply_overrides(draft.values, deepcopy(changes), RunConfig.displaces)
    config, splits = _check(draft, roles, model)
    account = describe(config, splits.train.column_names, roles, model, writer.labels)

    _anchor_paths(draft, path.absolute().parent)
    command = f"zo-precond train {shlex.quote(str(path))}"
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    text = draft.to_yaml(f"Written by `zo-precond init`. Run it with: {command}")
    with files.atomic(path) if overwrite else files.creating(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
    return (
        f"{account}\n\nWrote {path}. Train with: {command}\n"
        "Add --dry-run to see the time and memory beforehand."
    )


def _check_output(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise UserError(f"--output names the config to write, so {path} must end in .yaml.")
    if path.is_dir():
        raise UserError(f"{path} is a folder. Choose another --output.")
    if path.exists() and not overwrite:
        raise UserError(f"{path} exists. Add --overwrite to replace it, or choose another name.")


def _choose_model(draft: Draft, roles: Roles, work: Work, machine: Machine) -> Model:
    if draft.get("model.name"):
        kind = "completion" if roles.task in ("chat", "reward") else roles.task
        model = inspect_model(validate(ModelConfig, draft.get("model")), kind)
        return replace(model, chats=True) if draft.get("task.chat_template") else model
    model = choose_model(roles, work, machine)
    draft.set("model.name", model.name, "A name on the Hugging Face hub, or a folder.")
    return model


def _make_fit(draft: Draft, roles: Roles, model: Model, work: Work, machine: Machine) -> None:
    """Whoever has said how the model is to be held is left to that."""
    keys = ("adapter", "quantize", "device_map")
    if model.size is None or any(draft.get(f"model.{key}") for key in keys):
        return
    is_served = roles.task in ("chat", "completion", "preference", "reward")
    is_open = is_served and not draft.get("model.dtype")
    if is_open and not model.is_quantized and can_widen(model.size, work, machine):
        comment = "Weights in float32, so that the model replies here as it will once exported."
        draft.set("model.dtype", "mixed", comment)
        return
    settings = settings_to_fit(model.size, work, machine)
    if model.is_quantized:
        settings, why = {"model.adapter": "lora"}, "Quantised weights cannot be trained."
    elif settings is None:
        settings = {"model.adapter": "lora", "train.micro_batch_size": 1}
        settings |= {} if draft.get("model.device") else {"model.device_map": "auto"}
        why = f"The model is too large for {machine.device}, so offloading it will be slow."
    else:
        why = f"This makes the run fit {machine.device} and the disk."
    if model.is_adapter:
        settings.pop("model.adapter", None)
    for key, value in settings.items():
        draft.set(key, value, why)
    if settings:
        roles.doubts.append(f"{', '.join(f'{k}={v}' for k, v in settings.items())}. {why}")
    if "model.quantize" in settings and not machine.can_quantize:
        roles.doubts.append('Quantising needs: pip install "zo-precond[quantize]"')


def _read_all(draft: Draft, column: Column) -> list[str]:
    whole: dict[str, object] = {"max_train_rows": None, "max_validation_rows": None, "columns": {}}
    whole |= {"incomplete_rows": "skip", "split_by": "position"}
    data = validate(DataConfig, draft.get("data") | whole)
    splits = load_splits(data, [column.name], seed=0, labels={column.name: column.labels})
    return [row[column.name] for rows in splits for row in each_row(rows)]


def _check(draft: Draft, roles: Roles, model: Model) -> tuple[RunConfig, Splits]:
    """Read every row as `train` will."""
    config = resolve(RunConfig, draft.values, [])
    task, splits = load_task_splits(config.task, config.data, config.train.seed)
    if remark := check_splits(task, splits.train, splits.validation):
        roles.doubts.append(remark)
    if task.is_chat:
        # This imports transformers, which takes seconds.
        from zo_precond.finetune.commands.init.templates import fit_template

        fit_template(draft, task, splits.train, model)
    return config.model_copy(update={"task": task}), splits


def _anchor_paths(draft: Draft, folder: Path) -> None:
    """A config's paths are read from its own folder. What lies outside that is named in full."""

    def anchored(name: str) -> str:
        found = Path(locate(name, Path.cwd()))
        if not found.is_absolute():
            return name
        return found.relative_to(folder).as_posix() if folder in found.parents else str(found)

    for dotted in RunConfig.path_keys:
        if isinstance(value := draft.get(dotted), str):
            draft.set(dotted, anchored(value))
        elif isinstance(value, list):
            draft.set(dotted, list(map(anchored, value)))


@contextmanager
def _quietly() -> Iterator[None]:
    """The rows are read more than once, and only the last reading reports on them."""
    logger = logging.getLogger("zo_precond.finetune.data")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
