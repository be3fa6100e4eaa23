"""From a data file to a config that has been checked against all of its rows."""

import logging
import os
import shlex
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from pathlib import Path

from zo_precond.finetune.commands.init.columns import Column, profile
from zo_precond.finetune.commands.init.draft import Draft
from zo_precond.finetune.commands.init.model_choice import Model, choose_model, inspect_model
from zo_precond.finetune.commands.init.options import Options
from zo_precond.finetune.commands.init.roles import Roles, guess_roles
from zo_precond.finetune.commands.init.settings import TaskWriter
from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.data import load_splits
from zo_precond.finetune.data.chat_formats import load_task_splits
from zo_precond.finetune.data.rows import check_rows, each_row
from zo_precond.finetune.data.survey import survey
from zo_precond.finetune.outputs import files
from zo_precond.settings.errors import UserError, shorten
from zo_precond.settings.loader import resolve
from zo_precond.settings.overrides import apply_overrides, parse_override
from zo_precond.settings.paths import locate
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
    options, path = options or Options(), Path(output).expanduser()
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
    apply_overrides(draft.values, [c for c in changes if c.keys[0] in ("data", "model")], {})

    with _quietly():
        seen = survey(validate(DataConfig, draft.get("data")))
        roles = guess_roles(profile(seen.sample), options)
        model = _choose_model(draft, roles)
        writer = TaskWriter(draft, roles, model, options, partial(_read_all, draft))
        writer.write(seen.rows)
    apply_overrides(draft.values, deepcopy(changes), RunConfig.displaces)
    _check(draft, roles)

    _anchor_paths(draft, path.absolute().parent)
    command = f"zo-precond train {shlex.quote(str(path))}"
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    text = draft.to_yaml(f"Written by `zo-precond init`. Run it with: {command}")
    with files.atomic(path) if overwrite else files.creating(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
    return (
        f"{_account(roles, model, writer.labels)}\n\nWrote {path}. Train with: {command}\n"
        "Add --dry-run to see the time and memory beforehand."
    )


def _check_output(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise UserError(f"--output names the config to write, so {path} must end in .yaml.")
    if path.is_dir():
        raise UserError(f"{path} is a folder. Choose another --output.")
    if path.exists() and not overwrite:
        raise UserError(f"{path} exists. Add --overwrite to replace it, or choose another name.")


def _choose_model(draft: Draft, roles: Roles) -> Model:
    if draft.get("model.name"):
        kind = "completion" if roles.task in ("chat", "reward") else roles.task
        return inspect_model(validate(ModelConfig, draft.get("model")), kind)
    model = choose_model(roles)
    draft.set("model.name", model.name, "A name on the Hugging Face hub, or a folder.")
    return model


def _read_all(draft: Draft, column: Column) -> list[str]:
    whole: dict[str, object] = {"max_train_rows": None, "max_validation_rows": None, "columns": {}}
    data = validate(DataConfig, draft.get("data") | whole | {"incomplete_rows": "skip"})
    splits = load_splits(data, [column.name], seed=0, labels={column.name: column.labels})
    return [row[column.name] for rows in splits for row in each_row(rows)]


def _check(draft: Draft, roles: Roles) -> None:
    """Read every row as `train` will. Rows that lack a cell are skipped, if that is enough."""

    def read() -> None:
        config = resolve(RunConfig, draft.values, [])
        task, splits = load_task_splits(config.task, config.data, config.train.seed)
        check_rows(task, splits.train, "training")
        check_rows(task, splits.validation, "validation")

    try:
        read()
    except UserError:
        if draft.get("data.incomplete_rows"):
            raise
        draft.set("data.incomplete_rows", "skip", "Leave out rows in which a needed cell is empty.")
        read()
        roles.doubts.append(
            "Rows with an empty cell are left out. If only a text is missing, "
            "data.incomplete_rows=keep would train on them."
        )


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


def _account(roles: Roles, model: Model, labels: dict[str, int]) -> str:
    counts = [f"{shorten(label, 30)} ({count:,})" for label, count in list(labels.items())[:12]]
    lines = {
        "Task": roles.task.replace("_", " "),
        "Reads": ", ".join(shorten(column.name) for column in roles.texts),
        "Choices": ", ".join(shorten(column.name) for column in roles.choices),
        "Learns": shorten(roles.target.name) if roles.target else "",
        "Labels": ", ".join(counts) + f" and {len(labels) - 12} more" * (len(labels) > 12),
        "Model": model.name + f" ({model.reason}; --model names another)" * bool(model.reason),
    }
    entries = [*lines.items(), *(("Check", doubt) for doubt in roles.doubts)]
    return "\n".join(
        textwrap.fill(
            text,
            80,
            initial_indent=f"{name}:".ljust(9),
            subsequent_indent=" " * 9,
            break_on_hyphens=False,
            break_long_words=False,
        )
        for name, text in entries
        if text
    )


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
