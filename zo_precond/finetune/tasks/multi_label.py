"""Any number of tags for each row, from a head with an output for each tag."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.labels import canonical_label
from zo_precond.finetune.data.fields.rows import Row
from zo_precond.finetune.data.fields.targets import read_tags
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.scoring.metrics import macro_f1
from zo_precond.finetune.tasks.base import Batch, Totals
from zo_precond.finetune.tasks.head_values import HeadValuesTask
from zo_precond.finetune.text.examples import Example


class MultiLabel(HeadValuesTask):
    """A tag is predicted where its probability is above a half."""

    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        self.tags = [tag for _, tag in sorted(loaded.base.config.id2label.items())]

    def describe(self, example: Example) -> str:
        return f"Tags: {self._joined(example.values)}"

    @torch.no_grad()
    def tag_counts(self, batch: Batch) -> Tensor:
        """[3, tags]: the rows that have each, that are given it, and both."""
        return _counts(self.scores(batch) > 0, batch.labels > 0)

    @torch.no_grad()
    def evaluate(self, batch: Batch) -> Totals:
        outputs, actual = self.scores(batch), batch.labels > 0
        sums = {
            "loss": self._losses(outputs, batch.labels).sum().item(),
            "exact_match": ((outputs > 0) == actual).all(1).sum().item(),
        }
        for at, (rows, given, hits) in enumerate(_counts(outputs > 0, actual).T.tolist()):
            sums |= {f"hits/{at}": hits, f"mentions/{at}": rows + given}
        return {name: (float(total), len(actual)) for name, total in sums.items()}

    def summarize(self, means: dict[str, float]) -> dict[str, float]:
        hits, mentions = (
            torch.tensor([means[f"{count}/{at}"] for at in range(len(self.tags))])
            for count in ("hits", "mentions")
        )
        return {
            "loss": means["loss"],
            "micro_f1": (2 * hits.sum() / mentions.sum()).item(),
            "macro_f1": macro_f1(hits, mentions).item(),
            "exact_match": means["exact_match"],
        }

    @torch.no_grad()
    def predict(self, batch: Batch) -> list[dict[str, Any]]:
        return [
            {"prediction": self._joined(shares)}
            | {f"probability_{tag}": share for tag, share in zip(self.tags, shares, strict=True)}
            for shares in self.scores(batch).sigmoid().tolist()
        ]

    def _joined(self, shares: list[float]) -> str:
        tags = [tag for tag, share in zip(self.tags, shares, strict=True) if share > 0.5]
        return (self.config.label_separator or ", ").join(tags)

    def _values(self, row: Row) -> list[float]:
        tags = set(map(canonical_label, read_tags(self.config, row)))
        return [float(canonical_label(tag) in tags) for tag in self.tags]

    def _losses(self, outputs: Tensor, values: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(outputs, values, reduction="none").mean(1)


def _counts(predicted: Tensor, actual: Tensor) -> Tensor:
    return torch.stack([actual, predicted, predicted & actual]).sum(1).cpu()
