"""Prompt and completion, or chat: the loss is on the completion alone."""

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.config.template import Template
from zo_precond.finetune.data.rows import Row, RowError, read_messages
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.tasks.chat import Chat
from zo_precond.finetune.tasks.examples import Example
from zo_precond.finetune.tasks.generation import end_tokens
from zo_precond.finetune.tasks.writing import WritingTask
from zo_precond.settings.errors import UserError


class Completion(WritingTask):
    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        self._template = self.layout.adopt(config.prompt)
        self._completion = Template.parse(config.completion)
        self._ends = end_tokens(loaded)
        if config.messages_column and not loaded.tokenizer.chat_template:
            raise UserError(
                "task.messages_column needs a chat template, and this model's tokenizer has none. "
                "Choose a chat model, or use task.template and task.completion."
            )

    def _example(self, row: Row, labelled: bool) -> Example:
        if self.config.messages_column:
            return self._chat_example(row, labelled)
        fill, values = self._template.fill, self._template.values(row)
        if not labelled:
            return self._fitted(fill, values, None)
        text = self._completion.render(row)
        answer = self.layout.continuation(text) + self._ends[:1]
        return self._fitted(fill, values, _not_empty(answer), [text])

    def _chat_example(self, row: Row, labelled: bool) -> Example:
        messages = read_messages(self.config, row, labelled=labelled)
        reply = messages.pop()["content"] if messages[-1]["role"] == "assistant" else ""
        chat = Chat(self.loaded.tokenizer, [message["role"] for message in messages])
        contents = [message["content"] for message in messages]
        if not labelled:
            return self._fitted(chat.prompt, contents, None)
        answer = self.layout.tokens.filled(chat.reply, [*contents, reply])
        # Nothing is generated after the end of the turn, so nothing after it is learned.
        end = next((i for i, token in enumerate(answer) if token in self._ends), len(answer))
        return self._fitted(chat.prompt, contents, _not_empty(answer[: end + 1]), [reply])


def _not_empty(answer: list[int]) -> list[int]:
    if not answer:
        raise RowError("its completion is empty. Fill it in, or remove the row.")
    return answer
