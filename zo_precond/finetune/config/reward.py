"""The user's reward function, from the Python file that the config names."""

import numbers
import os
import runpy
from collections.abc import Callable, Mapping
from typing import Any

from zo_precond.settings.errors import UserError, shorten, suggest

Reward = Callable[[str, Mapping[str, Any]], float]


def load_reward(reference: str) -> Reward:
    """The function that `file.py:function` names, with its failures put in the user's terms."""
    path, _, name = reference.rpartition(":")
    if not os.path.isfile(path):
        raise UserError(f"task.reward: the file {path!r} does not exist. Check the path.")
    try:
        names = runpy.run_path(path)
    except Exception as error:
        raise UserError(f"task.reward: running {path!r} raised {error!r}.") from error
    function = names.get(name)
    if not callable(function):
        functions = [key for key, value in names.items() if callable(value)]
        raise UserError(
            f"task.reward: {path!r} has no function {name!r}. "
            + (suggest(name, functions) if functions else f"Define {name}(prediction, row).")
        )

    def reward(prediction: str, row: Mapping[str, Any]) -> float:
        try:
            value = function(prediction, dict(row))
        except Exception as error:
            hint = " List any further columns that it reads in task.reward_columns."
            raise UserError(
                f"task.reward: {name}({shorten(prediction)!r}, row) raised {error!r}."
                + (hint if isinstance(error, KeyError) else "")
            ) from error
        if not isinstance(value, numbers.Real) and not hasattr(value, "__float__"):
            raise UserError(f"task.reward: {name} returned {shorten(repr(value))}, not a number.")
        return float(value)

    return reward
