"""A number for each row, from a head with one output."""

import math
from typing import Any

import torch
from torch import Tensor

from zo_precond.finetune.data.fields.rows import Row, RowError
from zo_precond.finetune.data.fields.scores import parse_score
from zo_precond.finetune.tasks.base import Batch, Totals
from zo_precond.finetune.tasks.head_values import HeadValuesTask
from zo_precond.finetune.text.examples import Example


class Regression(HeadValuesTask):
    """The loss is the squared error, in the model's `score_units`."""

    def describe(self, example: Example) -> str:
        return f"Score: {self._score(example.values[0]):g}"

    @torch.no_grad()
    def evaluate(self, batch: Batch) -> Totals:
        x, y = (values[:, 0].cpu().double() for values in (self.scores(batch), batch.labels))
        terms = {"loss": (x - y) ** 2, "mae": (x - y).abs(), "x": x, "y": y}
        terms |= {"xx": x * x, "yy": y * y, "xy": x * y}
        return {name: (term.sum().item(), len(term)) for name, term in terms.items()}

    def summarize(self, means: dict[str, float]) -> dict[str, float]:
        scale, x, y = self.loaded.score_units.scale, means["x"], means["y"]
        variances = max(means["xx"] - x * x, 0.0) * max(means["yy"] - y * y, 0.0)
        return {
            "loss": means["loss"],
            "rmse": scale * math.sqrt(means["loss"]),
            "mae": scale * means["mae"],
            "pearson": (means["xy"] - x * y) / math.sqrt(variances) if variances else 0.0,
        }

    @torch.no_grad()
    def predict(self, batch: Batch) -> list[dict[str, Any]]:
        return [{"prediction": self._score(x)} for x in self.scores(batch)[:, 0].tolist()]

    def _score(self, output: float) -> float:
        units = self.loaded.score_units
        return units.center + units.scale * output

    def _values(self, row: Row) -> list[float]:
        if (score := parse_score(row[self.config.label_column], self.config.decimal_mark)) is None:
            raise RowError(f"its {self.config.label_column!r} is not a number.")
        units = self.loaded.score_units
        return [(score - units.center) / units.scale]

    def _losses(self, outputs: Tensor, values: Tensor) -> Tensor:
        return (outputs - values)[:, 0].square()
