"""A sweep's file: a run's config, and under `sweep` the values to try for some of its keys."""

import hashlib
import math
import os
import re
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

from pydantic import Field

from zo_precond.finetune.config.run import RunConfig
from zo_precond.settings.conform import conform
from zo_precond.settings.errors import UserError
from zo_precond.settings.loader import read_document, resolve
from zo_precond.settings.overrides import Override, parse_override, resolve_key
from zo_precond.settings.paths import locate
from zo_precond.settings.yaml_reader import parse_yaml

MAX_POINTS = 1000


class SweepFile(RunConfig):
    sweep: dict[str, object] = Field(description="For each dotted key, the values to try.")


class Point(NamedTuple):
    name: str
    settings: dict[str, Any]
    config: RunConfig


def load_grid(path: str | os.PathLike[str], arguments: Sequence[str]) -> tuple[str, list[Point]]:
    """The sweep's folder, and a validated config for each combination of values.

    An argument `sweep.KEY=[a, b]` sets a key's values, and `KEY=a` takes it out of the sweep.
    """
    document = read_document(SweepFile, path)
    grid = document.pop("sweep", None) or {}
    is_given = grid or any(argument.startswith("sweep.") for argument in arguments)
    if not is_given or not isinstance(grid, dict):
        raise UserError(
            f"{path} has nothing to sweep. Add a section such as "
            "sweep: {optimizer.alpha: [1e-3, 1e-2], optimizer.N: [2, 8]}, or an override such as "
            '"sweep.optimizer.N=[2, 8]".'
        )
    folder = os.path.dirname(os.path.expanduser(path))
    axes = dict(_axis(dotted, values, folder) for dotted, values in grid.items())
    if len(axes) < len(grid):
        raise UserError(f"{path}: sweep names one key twice, under two spellings. Keep one.")
    fixed = []
    for argument in arguments:
        if argument.startswith("sweep."):
            dotted, _, text = argument.removeprefix("sweep.").partition("=")
            axes.update([_axis(dotted, parse_yaml(text, f"The override of sweep.{dotted}"), ".")])
        else:
            fixed.append(parse_override(argument, RunConfig))
            axes.pop(fixed[-1].dotted, None)
    if not axes:
        raise UserError("The overrides fix every swept key. Write sweep.KEY=[a, b] to try values.")
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise UserError(f"The sweep has {count:,} points, and the limit is {MAX_POINTS:,}.")
    points = [_point(document, fixed, list(choice)) for choice in product(*axes.values())]
    return os.path.dirname(points[0].config.output_dir), points


def _axis(dotted: str, values: Any, folder: str) -> tuple[str, list[Override]]:
    keys, annotation = resolve_key(dotted, RunConfig)
    name = ".".join(keys)
    if name == "output_dir":
        raise UserError("output_dir cannot be swept: each point gets its own folder inside it.")
    if not isinstance(values, list) or not values:
        raise UserError(f"sweep.{dotted} must be a list of the values to try, such as [a, b].")
    typed = [conform(value, annotation, RunConfig, f"{name}.") for value in values]
    if name in RunConfig.path_keys:
        typed = [locate(value, folder) if isinstance(value, str) else value for value in typed]
    if len(set(map(repr, typed))) < len(typed):
        raise UserError(f"sweep.{dotted} lists a value twice. Keep one.")
    return name, [Override(keys, value) for value in typed]


def _point(document: dict[str, Any], fixed: list[Override], choice: list[Override]) -> Point:
    name = ",".join(f"{_slug(setting.keys[-1])}={_slug(setting.value)}" for setting in choice)
    # A whole section goes first, or it would erase the keys that are set inside it.
    overrides = sorted(fixed + choice, key=lambda setting: len(setting.keys))
    try:
        config = resolve(RunConfig, document, overrides)
    except UserError as error:
        raise UserError(f"At {name}: {error}") from None
    config.output_dir = os.path.join(config.output_dir, name)
    return Point(name, {setting.dotted: setting.value for setting in choice}, config)


def _slug(value: Any) -> str:
    """A value as part of a folder's name. A hash tells apart those that had to be changed."""
    text = str(value)
    plain = re.sub(r"[^a-z0-9._+-]+", "_", text.lower())[-24:]
    return text if plain == text else f"{plain}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"
