"""What the tasks that choose among labels have in common."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.scoring import label_loss
from zo_precond.finetune.scoring.metrics import class_counts, macro_f1
from zo_precond.finetune.tasks.base import Batch, Task, Totals
from zo_precond.finetune.text.examples import Example, Examples
from zo_precond.optim.rows.probing.interface import RowLayout, announce, scored


class LabellingTask(Task):
    """A subclass gives each row a score for each class; the highest is the prediction."""

    classes: int
    """The number of classes, or 0 where it varies from row to row."""

    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        coupled = {"loss": config.calibrate, "f1": True}
        self.couples_rows = coupled.get(config.objective, False)
        self.has_row_losses = config.objective != "f1"

    @abstractmethod
    def scores(self, batch: Batch) -> Tensor:
        """[rows, classes], in float32."""

    @abstractmethod
    def label_names(self, example: Example) -> list[str]: ...

    def strata(self, examples: Examples) -> np.ndarray | None:
        return np.array(examples.labels)

    @torch.no_grad()
    def evaluate(self, batch: Batch) -> Totals:
        scores, labels, rows = self.scores(batch), batch.labels, len(batch.examples)
        predictions = scores.argmax(1)
        sums = {
            "loss": F.cross_entropy(scores, labels, reduction="sum").item(),
            "accuracy": (predictions == labels).sum().item(),
        }
        if self.config.reward:
            names = self._named(predictions, batch.examples)
            sums["reward"] = sum(self._rewards(names, batch.examples))
        if self.config.objective == "f1":
            hits, mentions = class_counts(predictions, labels, self.classes)
            sums |= {f"hits/{index}": count for index, count in enumerate(hits.tolist())}
            sums |= {f"mentions/{index}": count for index, count in enumerate(mentions.tolist())}
        return {name: (float(total), rows) for name, total in sums.items()}

    def summarize(self, means: dict[str, float]) -> dict[str, float]:
        figures = {name: value for name, value in means.items() if "/" not in name}
        if self.config.objective == "f1":
            hits, mentions = (
                torch.tensor([means[f"{count}/{index}"] for index in range(self.classes)])
                for count in ("hits", "mentions")
            )
            figures["f1"] = macro_f1(hits, mentions).item()
        return figures

    @torch.no_grad()
    def predict(self, batch: Batch) -> list[dict[str, Any]]:
        probabilities, predictions = self.scores(batch).softmax(1).max(1)
        pairs = zip(self._named(predictions, batch.examples), probabilities.tolist(), strict=True)
        return [{"prediction": name, "probability": share} for name, share in pairs]

    def _objective(self, batches: Sequence[Batch]) -> Tensor:
        parts = [self.scores(batch) for batch in batches]
        width = max(part.shape[1] for part in parts)
        scores = torch.cat([F.pad(p, (0, width - p.shape[1]), value=-math.inf) for p in parts])
        labels = torch.cat([batch.labels for batch in batches])
        if self.config.objective == "loss":
            return label_loss.label_loss(scores, labels, self.config.calibrate)
        predictions = scores.argmax(1)
        if self.config.objective == "accuracy":
            value = (predictions != labels).float().mean()
        elif self.config.objective == "f1":
            value = 1 - macro_f1(*class_counts(predictions, labels, width))
        else:
            examples = [example for batch in batches for example in batch.examples]
            reward = sum(self._rewards(self._named(predictions, examples), examples))
            value = scores.new_tensor(-reward / len(examples))
        # An argmax would hide a model that has broken down.
        return torch.where(scores.isnan().any(), math.nan, value)

    def _row_losses(self, batch: Batch) -> Tensor:
        if self.config.objective == "loss":
            return scored(
                self._row_layout(batch),
                lambda: F.cross_entropy(self.scores(batch), batch.labels, reduction="none"),
            )
        announce(self._row_layout(batch))
        scores, examples = self.scores(batch), batch.examples
        predictions = scores.argmax(1)
        if self.config.objective == "accuracy":
            values = (predictions != batch.labels).float()
        else:
            values = -scores.new_tensor(self._rewards(self._named(predictions, examples), examples))
        return torch.where(scores.isnan().any(1), math.nan, values)

    @abstractmethod
    def _row_layout(self, batch: Batch) -> RowLayout: ...

    def _named(self, predictions: Tensor, examples: Sequence[Example]) -> list[str]:
        pairs = zip(predictions.tolist(), examples, strict=True)
        return [self.label_names(example)[index] for index, example in pairs]
