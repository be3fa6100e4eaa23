"""The interface of every task."""

import datetime
import json
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.cells import scalars_as_text
from zo_precond.finetune.data.fields.messages import holds_messages
from zo_precond.finetune.data.fields.row_error import row_place
from zo_precond.finetune.data.fields.rows import Row, RowError, each_row
from zo_precond.finetune.data.reader import RECORD
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.scoring.rewards import Attempt, Rewards
from zo_precond.finetune.text.examples import Example, Examples
from zo_precond.finetune.text.layouts import layout_for
from zo_precond.finetune.text.token_check import TokenCheck

logger = logging.getLogger(__name__)

Totals = dict[str, tuple[float, float]]
"""For each figure, its sum over a batch and the count to divide that by."""


@dataclass
class Batch:
    examples: Sequence[Example]
    inputs: Any
    """What the task gives the model, on its device."""
    labels: Tensor
    seeds: Sequence[int] = ()
    """In training, one for each example: what decides the random numbers of sampling."""
    terms: Tensor | None = None
    """For sampled replies, a line for each token: what its loss is weighed by."""


class Task(ABC):
    couples_rows = False
    """Whether the objective is anything other than a mean weighted by `weight`."""
    has_row_losses = True
    """Whether each row has a value of the objective, once calibration is left out."""
    generates = False
    """Whether the number of calls of the model depends on the rows."""
    new_tokens = 0
    """The most tokens that the model may write for a row that has been encoded."""
    date: datetime.date | None = None
    """The day that the prompts state, if they state one."""

    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        self.config, self.loaded = config, loaded
        self.layout = layout_for(loaded, config)
        self._reward = Rewards(config, loaded) if config.functions else None

    @property
    def metric(self) -> str:
        """The validation figure that training improves. Higher is better, except for "loss"."""
        return self.config.objective

    @property
    def reward_digest(self) -> str | None:
        """Changes when a reward is edited."""
        return self._reward.digest if self._reward else None

    def tell_progress(self, step: int, steps: int, epoch: float = 0.0) -> None:
        """`step` of about `steps` are done, which a reward may go by."""
        if self._reward:
            self._reward.tell_progress(step, steps, epoch)

    def encode(self, rows: Any, name: str, *, labelled: bool = True) -> Examples:
        """Tokenise a `datasets.Dataset`. Rows that are not `labelled` serve only to `predict`."""
        examples, check = Examples(), TokenCheck(self.loaded)
        labelled = labelled and self.config.kind != "reward"
        for example in self._examples(rows, name, labelled, check):
            examples.append(example)
        check.report(name)
        self.layout.tokens.report(name)
        if examples.cut:
            logger.warning(
                "%d of the %d %s rows were cut to fit %d tokens (%s).",
                examples.cut,
                len(examples),
                name,
                self.layout.max_length,
                "task.max_length"
                if self.layout.max_length == self.config.max_length
                else "the model's limit",
            )
        return examples

    def answer(self, example: Example) -> list[int]:
        """The tokens of the right answer, if it has any."""
        return example.continuations[max(example.label, 0)] if example.continuations else []

    def lengths(self, examples: Examples) -> np.ndarray:
        """Each example's tokens, for batches of like length."""
        return np.array(examples.lengths)

    def batches(self, order: Sequence[int], lengths: np.ndarray, size: int) -> list[list[int]]:
        """`order` in batches, in which no row changes what the model computes for another."""
        runs = [list(order)]
        if short := self.loaded.short_length:
            # A scored continuation's last token is no input, so a row at the edge may be either.
            groups = groupby(order, lambda i: np.sign(lengths[i] - short - 1) or i + 2)
            runs = [list(run) for _, run in groups]
        return [run[start : start + size] for run in runs for start in range(0, len(run), size)]

    def strata(self, examples: Examples) -> np.ndarray | None:
        """Each example's class, for balanced batches."""
        return None

    def collate(self, examples: Sequence[Example]) -> Batch:
        labels = [example.label for example in examples]
        inputs = self._inputs(examples) if examples else None
        return Batch(examples, inputs, torch.tensor(labels, device=self.loaded.device))

    def weight(self, batch: Batch) -> float:
        """The number of rows or tokens that the objective is a mean over."""
        return float(len(batch.examples))

    def objective(self, batches: Sequence[Batch]) -> Tensor:
        """The float32 scalar to minimise: that of one batch made of all these micro-batches."""
        batches = [batch for batch in batches if batch.examples]
        return self._objective(batches) if batches else torch.zeros((), device=self.loaded.device)

    def row_losses(self, batches: Sequence[Batch]) -> Tensor:
        """What the uncalibrated objective is the mean of: a number for each row or token."""
        return torch.cat([self._row_losses(batch) for batch in batches if batch.examples])

    @abstractmethod
    def evaluate(self, batch: Batch) -> Totals:
        """The batch's share of the validation figures, "loss" among them."""

    def summarize(self, means: dict[str, float]) -> dict[str, float]:
        """The figures to report, from the sums of `evaluate` divided by their counts."""
        return means

    @abstractmethod
    def predict(self, batch: Batch) -> list[dict[str, Any]]:
        """For each row its "prediction", and whatever else the task can tell."""

    def samples(self, batch: Batch) -> list[dict[str, Any]]:
        """Where the model writes: each row's "prompt", "text", "tokens", "cut" and any "reward"."""
        return []

    @abstractmethod
    def _example(self, row: Row, labelled: bool) -> Example: ...

    @abstractmethod
    def _inputs(self, examples: Sequence[Example]) -> Any: ...

    @abstractmethod
    def _objective(self, batches: Sequence[Batch]) -> Tensor: ...

    @abstractmethod
    def _row_losses(self, batch: Batch) -> Tensor: ...

    def _row_examples(self, row: Row, labelled: bool) -> list[Example]:
        """Most rows are one example, and those that are not `labelled` always are."""
        return [self._example(row, labelled)]

    def _examples(
        self, rows: Any, name: str, labelled: bool, check: TokenCheck
    ) -> Iterator[Example]:
        for number, row in enumerate(each_row(rows), start=1):
            try:
                examples = self._row_examples(row, labelled)
                if self._reward:
                    self._keep_for_reward(examples, row, row_place(rows, name, number))
                for example in examples:
                    check.check(example.prompt, example.continuations)
            except RowError as error:
                raise error.located(rows, name, number) from None
            yield from examples

    def _keep_for_reward(self, examples: Sequence[Example], row: Row, place: str) -> None:
        for example in examples:
            example.record = json.loads(row[RECORD]) if RECORD in row else None
            cells = {**(example.record or {}), **row} if self.config.figures else row
            example.row = scalars_as_text({k: cell for k, cell in cells.items() if k != RECORD})
            example.asked = example.asked or self.config.prompt.render(row)
            example.had_messages = holds_messages(row[self.config.input_columns()[0]])
            example.place = place

    def _rewards(self, predictions: Sequence[str], examples: Sequence[Example]) -> list[float]:
        assert self._reward is not None
        return self._reward.totals(list(map(Attempt, examples, predictions)))
