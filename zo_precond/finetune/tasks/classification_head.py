"""Classification by a head of its own, as `AutoModelForSequenceClassification` adds one."""

from dataclasses import replace

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.rows import Labels, Row
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.tasks.head_values import HeadTask
from zo_precond.finetune.tasks.labelling import LabellingTask
from zo_precond.finetune.text.examples import Example


class ClassificationHead(HeadTask, LabellingTask):
    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        self._labels = Labels.of(config)
        self.classes = len(self._labels.names)

    def label_names(self, example: Example) -> list[str]:
        return self._labels.names

    def _example(self, row: Row, labelled: bool) -> Example:
        label = self._labels.index(row[self.config.label_column]) if labelled else -1
        return replace(self._unlabelled(row), label=label)
