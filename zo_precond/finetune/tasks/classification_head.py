"""Classification by a head of its own, as `AutoModelForSequenceClassification` adds one."""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.rows import Labels, Row
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.scoring.reading import padded_inputs
from zo_precond.finetune.tasks.base import Batch
from zo_precond.finetune.tasks.labelling import LabellingTask
from zo_precond.finetune.text.examples import Example
from zo_precond.losses.head import without_cache
from zo_precond.losses.patching import without_autocast
from zo_precond.losses.row_losses import classifier_layout
from zo_precond.optim.rows.probing.interface import RowLayout


class ClassificationHead(LabellingTask):
    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        self._template = config.prompt
        self._labels = Labels.of(config)
        self._options = without_cache(loaded.model)
        self.classes = len(self._labels.names)
        self._output_layers = [
            module
            for name, module in loaded.model.named_modules()
            if isinstance(module, torch.nn.Linear)
            and module.out_features == self.classes
            and "lora_" not in name
        ]

    def scores(self, batch: Batch) -> Tensor:
        with contextlib.ExitStack() as stack:
            for layer in self._output_layers:
                stack.enter_context(without_autocast(layer))
            return self.loaded.model(**batch.inputs, **self._options).logits.float()

    def label_names(self, example: Example) -> list[str]:
        return self._labels.names

    def _example(self, row: Row, labelled: bool) -> Example:
        prompt, cut = self.layout.prompt(self._template.fill, self._template.values(row), 0)
        label = self._labels.index(row[self.config.label_column]) if labelled else -1
        return Example(prompt, label=label, cut=cut)

    def _inputs(self, examples: Sequence[Example]) -> dict[str, Tensor]:
        prompts = [example.prompt for example in examples]
        return padded_inputs(prompts, self.layout, self.loaded.device)

    def _row_layout(self, batch: Batch) -> RowLayout:
        return classifier_layout(self.loaded.model, batch.inputs, len(batch.examples), in_nats=True)
