"""The user's reward functions, from the Python files that the config names."""

import asyncio
import inspect
import os
import runpy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from zo_precond.settings.errors import UserError, suggest

# What a function of TRL's form is given beside the columns.
BATCH_ARGUMENTS = ("prompts", "completions", "completion_ids")

_run_ahead: dict[str, dict[str, Any]] = {}


@dataclass(frozen=True)
class RewardFunction:
    """`f(prediction, row)` for one row, or TRL's `f(prompts, completions, **columns)` for many."""

    name: str
    function: Callable[..., Any]
    path: str

    @property
    def is_batched(self) -> bool:
        try:
            signature = inspect.signature(self.function)
        except ValueError:  # A built-in function may have none.
            return False
        try:
            signature.bind("prediction", "row")
        except TypeError:
            return True
        names = list(signature.parameters)
        return "row" not in names[1:2] and any(name in BATCH_ARGUMENTS for name in names)

    def of_row(self, prediction: str, row: Mapping[str, Any]) -> Any:
        return _awaited(self.function(prediction, dict(row)))

    def of_batch(self, arguments: Mapping[str, Any]) -> Any:
        """Call it with those of `arguments` that it takes."""
        parameters = inspect.signature(self.function).parameters
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
            arguments = {name: value for name, value in arguments.items() if name in parameters}
        return _awaited(self.function(**arguments))

    def required_columns(self) -> list[str]:
        """The columns that a batched function names as arguments."""
        return [
            name
            for name, parameter in inspect.signature(self.function).parameters.items()
            if parameter.default is parameter.empty
            and parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            and name not in BATCH_ARGUMENTS
        ]


def names_function(reference: str) -> bool:
    """Whether a reward is `file.py:function`. Any other is a model."""
    return reference.rpartition(":")[0].endswith(".py")


def load_functions(references: Sequence[str], *, ahead: bool = False) -> dict[str, RewardFunction]:
    """The functions among `references`. Each file is run once, as it may load a model.

    Args:
        ahead: They are loaded to check the data, and the next call takes them over.
    """
    files: dict[str, dict[str, Any]] = {} if ahead else dict(_run_ahead)
    _run_ahead.clear()
    functions = {}
    for reference in filter(names_function, references):
        path, _, name = reference.rpartition(":")
        if path not in files:
            files[path] = _run_file(path)
        if not callable(function := files[path].get(name)):
            known = [key for key, value in files[path].items() if callable(value)]
            raise UserError(
                f"task.reward: {path!r} has no function {name!r}. "
                + (suggest(name, known) if known else f"Define {name}(prediction, row).")
            )
        functions[reference] = RewardFunction(name, function, path)
    _run_ahead.update(files if ahead else {})
    return functions


def _run_file(path: str) -> dict[str, Any]:
    if not os.path.isfile(path):
        raise UserError(f"task.reward: the file {path!r} does not exist. Check the path.")
    try:
        return runpy.run_path(path)
    except Exception as error:
        raise UserError(f"task.reward: running {path!r} raised {error!r}.") from error


def _awaited(result: Any) -> Any:
    return asyncio.run(result) if inspect.iscoroutine(result) else result
