"""What the tasks that choose among a prompt's continuations have in common."""

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.scoring.ownership import by_row
from zo_precond.finetune.scoring.reading import Reading
from zo_precond.finetune.scoring.scorer import Scorer
from zo_precond.finetune.tasks.base import Batch
from zo_precond.finetune.tasks.labelling import LabellingTask
from zo_precond.optim.rows.probing.interface import RowLayout


class PromptedTask(LabellingTask):
    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        self._scorer = Scorer(loaded)

    def _row_layout(self, batch: Batch) -> RowLayout:
        return by_row(self._reading(batch), len(batch.examples), self.loaded)

    def _reading(self, batch: Batch) -> Reading:
        return batch.inputs
