"""What the tasks with a head have in common, and those that learn a value for each output."""

import contextlib
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.rows import Row
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.scoring.reading import padded_inputs
from zo_precond.finetune.tasks.base import Batch, Task
from zo_precond.finetune.text.examples import Example
from zo_precond.losses.head import without_cache
from zo_precond.losses.patching import without_autocast
from zo_precond.losses.row_losses import classifier_layout
from zo_precond.optim.rows.probing.interface import RowLayout, scored


class HeadTask(Task):
    """The model is an `AutoModelForSequenceClassification`."""

    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        self._template, self._options = config.prompt, without_cache(loaded.model)
        self._output_layers = [
            module
            for name, module in loaded.model.named_modules()
            if isinstance(module, torch.nn.Linear)
            and module.out_features == loaded.base.config.num_labels
            and "lora_" not in name
        ]

    def scores(self, batch: Batch) -> Tensor:
        """[rows, outputs], in float32."""
        with contextlib.ExitStack() as stack:
            for layer in self._output_layers:
                stack.enter_context(without_autocast(layer))
            outputs = self.loaded.model(**batch.inputs, **self._options).logits
        return outputs.float().to(self.loaded.device)

    def _unlabelled(self, row: Row) -> Example:
        prompt, cut = self.layout.prompt(self._template.fill, self._template.values(row), 0)
        return Example(prompt, cut=cut)

    def _inputs(self, examples: Sequence[Example]) -> dict[str, Tensor]:
        return padded_inputs([e.prompt for e in examples], self.layout, self.loaded.device)

    def _row_layout(self, batch: Batch) -> RowLayout:
        in_nats = self.config.kind != "regression"
        return classifier_layout(self.loaded.model, batch.inputs, len(batch.examples), in_nats)


class HeadValuesTask(HeadTask):
    """A batch's labels are [rows, outputs]. A row's loss is the mean over its outputs."""

    @abstractmethod
    def describe(self, example: Example) -> str:
        """What is learned of it, for a preview."""

    def collate(self, examples: Sequence[Example]) -> Batch:
        batch = super().collate(examples)
        batch.labels = torch.tensor([e.values for e in examples], device=self.loaded.device)
        return batch

    @abstractmethod
    def _values(self, row: Row) -> list[float]: ...

    @abstractmethod
    def _losses(self, outputs: Tensor, values: Tensor) -> Tensor:
        """[rows]"""

    def _example(self, row: Row, labelled: bool) -> Example:
        return replace(self._unlabelled(row), values=self._values(row) if labelled else [])

    def _objective(self, batches: Sequence[Batch]) -> Tensor:
        return torch.cat([self._losses(self.scores(b), b.labels) for b in batches]).mean()

    def _row_losses(self, batch: Batch) -> Tensor:
        return scored(
            self._row_layout(batch), lambda: self._losses(self.scores(batch), batch.labels)
        )
