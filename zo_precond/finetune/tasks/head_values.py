"""What the tasks whose head gives a value for each of its outputs have in common."""

import contextlib
from abc import abstractmethod
from collections.abc import Sequence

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
from zo_precond.optim.rows.probing.interface import scored


class HeadValuesTask(Task):
    """A batch's labels are [rows, outputs]. A row's loss is the mean over its outputs."""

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

    def _outputs(self, batch: Batch) -> Tensor:
        with contextlib.ExitStack() as stack:
            for layer in self._output_layers:
                stack.enter_context(without_autocast(layer))
            outputs = self.loaded.model(**batch.inputs, **self._options).logits
        return outputs.float().to(self.loaded.device)

    def _example(self, row: Row, labelled: bool) -> Example:
        prompt, cut = self.layout.prompt(self._template.fill, self._template.values(row), 0)
        return Example(prompt, values=self._values(row) if labelled else [], cut=cut)

    def _inputs(self, examples: Sequence[Example]) -> dict[str, Tensor]:
        return padded_inputs([e.prompt for e in examples], self.layout, self.loaded.device)

    def _objective(self, batches: Sequence[Batch]) -> Tensor:
        return torch.cat([self._losses(self._outputs(b), b.labels) for b in batches]).mean()

    def _row_losses(self, batch: Batch) -> Tensor:
        in_nats = self.config.kind != "regression"
        layout = classifier_layout(self.loaded.model, batch.inputs, len(batch.examples), in_nats)
        return scored(layout, lambda: self._losses(self._outputs(batch), batch.labels))
