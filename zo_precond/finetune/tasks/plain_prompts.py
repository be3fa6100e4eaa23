"""Prompts with no answers and no chat template, for training on a reward."""

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.messages import holds_messages
from zo_precond.finetune.data.fields.rows import Row, RowError
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.tasks.writing import WritingTask
from zo_precond.finetune.text.examples import Example


class PlainPrompts(WritingTask):
    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        self._template = self.layout.adopt(config.prompt)

    def _example(self, row: Row, labelled: bool) -> Example:
        if self.config.template is None and holds_messages(row["prompt"]):
            raise RowError(
                "its prompt is a list of messages, which needs a chat template. Choose a chat "
                "model, and leave task.chat_format at auto."
            )
        example = self._fitted(self._template.fill, self._template.values(row), None)
        example.asked = self._template.render(row)
        return example
