"""Scoring what a model predicts by the user's rewards."""

import hashlib
import math
import traceback
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from transformers import TrainerState

from zo_precond.finetune.config.reward import RewardFunction, load_functions
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.scoring.replies.parsing import as_message
from zo_precond.finetune.scoring.reward_model import RewardModel
from zo_precond.finetune.text.examples import Example
from zo_precond.optim.rows.probing.interface import unprobed
from zo_precond.settings.errors import UserError, shorten

Scores = list[float | None]
"""None where a reward does not apply."""


class Attempt(NamedTuple):
    """What the model has predicted for an example."""

    example: Example
    text: str
    """As it follows the prompt, with the white space around it."""
    ids: tuple[int, ...] = ()
    """With the token that ended it, if one did."""

    @property
    def key(self) -> tuple[str, tuple[int, ...]]:
        return self.text, self.ids


class Rewards:
    """The weighted sum of a task's rewards, and the user's figures, which are called alike."""

    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        self._tokenizer, self._device = loaded.tokenizer, loaded.device
        functions = load_functions(config.functions)
        self._figures = [functions[reference] for reference in config.own_figures]
        self._rewards = [
            functions.get(reference) or RewardModel(reference, loaded.device)
            for reference in config.rewards
        ]
        self._weights = config.reward_weights or [1.0] * len(self._rewards)
        names = [reward.name for reward in self._rewards]
        self._names = [f"{n}.{at + 1}" if names.count(n) > 1 else n for at, n in enumerate(names)]
        digests = " ".join(one.digest for one in (*self._rewards, *self._figures))
        self.digest = hashlib.sha256(digests.encode()).hexdigest()
        self._state = TrainerState(max_steps=1, epoch=0.0)
        self._logged: dict[str, list[float]] = defaultdict(list)

    def tell_progress(self, step: int, steps: int, epoch: float) -> None:
        self._state.global_step, self._state.max_steps, self._state.epoch = step, steps, epoch
        self._logged.clear()

    def totals(self, attempts: Sequence[Attempt]) -> list[float]:
        return [
            sum((w * (score or 0.0) for w, score in zip(self._weights, scores, strict=True)), 0.0)
            for scores in self._each(attempts)
        ]

    def by_name(self, attempts: Sequence[Attempt]) -> dict[str, tuple[float, float]]:
        """If there are several rewards: each one's sum and count, over the rows it applies to.

        What they have given to `log_metric` since the last call comes with it.
        """
        columns = [[s for s in c if s is not None] for c in zip(*self._each(attempts), strict=True)]
        logged = {f"logged/{name}": (sum(v), len(v)) for name, v in self._logged.items()}
        self._logged.clear()
        return logged | {
            f"reward/{name}": (sum(scores), len(scores))
            for name, scores in zip(self._names, columns, strict=True)
            if len(columns) > 1
        }

    def figures(self, attempts: Sequence[Attempt]) -> dict[str, tuple[float, float]]:
        """The sum and count of each of `task.figures`, over the rows it applies to."""
        try:
            columns = {one.name: self._scores(one, attempts) for one in self._figures}
        except UserError as error:
            raise UserError(str(error).replace("task.reward:", "task.figures:", 1)) from error
        given = {name: [s for s in column if s is not None] for name, column in columns.items()}
        return {name: (sum(scores), len(scores)) for name, scores in given.items()}

    def _each(self, attempts: Sequence[Attempt]) -> list[Scores]:
        """For each attempt, the score from every reward.

        A text that is repeated is scored once, which saves time and makes the tie exact.
        """
        new = {(id(a.example), a.key): a for a in attempts if a.key not in a.example.scored}
        if fresh := list(new.values()):
            # A reward's own model keeps its precision.
            with unprobed(), torch.autocast(self._device.type, enabled=False):
                columns = [self._scores(reward, fresh) for reward in self._rewards]
            for attempt, *scores in zip(fresh, *columns, strict=True):
                attempt.example.scored[attempt.key] = scores
        return [attempt.example.scored[attempt.key] for attempt in attempts]

    def _scores(self, reward: RewardFunction | RewardModel, attempts: Sequence[Attempt]) -> Scores:
        values: Sequence[Any]
        if isinstance(reward, RewardModel):
            values = reward([a.example.asked for a in attempts], [a.text for a in attempts])
        elif reward.is_batched:
            of_run = {
                "trainer_state": deepcopy(self._state),
                "log_metric": lambda name, value: self._logged[name].append(float(value)),
                "log_extra": lambda column, values: None,  # There is no table of completions.
            }
            values = _of_batch(
                reward, attempts, lambda some: {**_batch_arguments(some, self._tokenizer), **of_run}
            )
        else:
            values = [_of_row(reward, attempt) for attempt in attempts]
        return [_score(reward.name, *pair) for pair in zip(values, attempts, strict=True)]


def _of_row(reward: RewardFunction, attempt: Attempt) -> Any:
    try:
        return reward.of_row(attempt.text.strip(), deepcopy(attempt.example.row or {}))
    except Exception as error:
        hint = " List any further columns that it reads in task.reward_columns."
        problem = _raised(reward, error) + hint * isinstance(error, KeyError)
        raise _failure(reward.name, problem, attempt) from error


def _of_batch(
    reward: RewardFunction,
    attempts: Sequence[Attempt],
    arguments: Callable[[Sequence[Attempt]], Mapping[str, Any]],
) -> Sequence[Any]:
    try:
        values = reward.of_batch(arguments(attempts))
    except Exception as error:
        for attempt in attempts if len(attempts) > 1 else ():
            _of_batch(reward, [attempt], arguments)  # Show a row that fails by itself.
        raise _failure(reward.name, _raised(reward, error), attempts[0], len(attempts)) from error
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple) or len(values) != len(attempts):
        found = f"{len(values)} values" if isinstance(values, list | tuple) else repr(values)
        problem = f"returned {shorten(found)}, not a list of {len(attempts)}: one a completion."
        raise _failure(reward.name, problem, attempts[0], len(attempts))
    return values


def _raised(reward: RewardFunction, error: Exception) -> str:
    """With the last line of the reward's own file that ran."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if frame.filename == reward.path]
    return f"raised {error!r}" + (f" in line {own[-1].lineno} of {reward.path}." if own else ".")


def _batch_arguments(attempts: Sequence[Attempt], tokenizer: Any) -> dict[str, list[Any]]:
    """As in TRL: a list for each column, and messages where the data's prompts are messages.

    Each attempt has copies of its own, which the reward may change.
    """
    records = [deepcopy(attempt.example.record or {}) for attempt in attempts]
    names = dict.fromkeys(name for record in records for name in record)
    prompts: list[Any] = []
    completions: list[Any] = []
    for example, text, ids in attempts:
        asked = example.asked
        if isinstance(asked, str) or not example.had_messages:
            prompts.append(asked if isinstance(asked, str) else asked[-1]["content"])
            completions.append(text)
        else:
            prompts.append(deepcopy(asked))
            prompt = example.generation_prompt or example.prompt
            completions.append([as_message(tokenizer, text, ids, prompt)])
    return {name: [record.get(name) for record in records] for name in names} | {
        "prompts": prompts,
        "completions": completions,
        "completion_ids": [list(attempt.ids) for attempt in attempts],
    }


def _score(name: str, value: Any, attempt: Attempt) -> float | None:
    if value is None:
        return None
    try:
        score = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        score = math.nan
    if not abs(score) < 1e30:
        problem = (
            f"returned {shorten(repr(value))}, not a finite number below 1e30. Where a reward "
            "does not apply, return None."
        )
        raise _failure(name, problem, attempt)
    return score


def _failure(name: str, problem: str, attempt: Attempt, count: int = 1) -> UserError:
    example = attempt.example
    return UserError(
        f"task.reward: {name} {problem}\n"
        f"  {'The row' if count == 1 else 'The first row'} ({example.place}): "
        f"{shorten(repr(example.record or example.row), 300)}\n"
        f"  The model's text: {shorten(repr(attempt.text), 300)}"
    )
