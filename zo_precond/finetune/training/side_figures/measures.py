"""How right the replies are, and how much of general chat has been forgotten."""

import copy
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.row_error import RowError
from zo_precond.finetune.tasks import Task
from zo_precond.finetune.tasks.base import Batch, Totals
from zo_precond.finetune.tasks.chat import Chat
from zo_precond.finetune.tasks.writing import WritingTask
from zo_precond.finetune.text.examples import Examples
from zo_precond.finetune.training.validation.evaluation import spread

# A model wrote these conversations, so they are model-labelled.
_GENERAL_CHAT = Path(__file__).with_name("general_chat.jsonl")


class Measure(NamedTuple):
    task: Task
    examples: Examples
    totals: Callable[[Batch], Totals]
    generates: bool


def side_measures(task: Task, validation: Examples, replies: int) -> Iterator[Measure]:
    """`replies` is the most validation rows to write a reply for."""
    if not isinstance(task, WritingTask):
        return
    if replies and task.config.kind == "completion" and not task.generates:
        chosen = [validation[row] for row in spread(len(validation), replies)]
        yield Measure(task, Examples.of(chosen), task.judge, generates=True)
    if task.loaded.tokenizer.chat_template and (general := _general_chat(task)):
        yield general


def _general_chat(task: Task) -> Measure | None:
    model, date = task.loaded.base, task.date and task.date.isoformat()
    settings = {"chat_format": "messages", "target_language": task.config.target_language}
    # A task makes the model's generation config its own, and that is the run's to save.
    own, model.generation_config = model.generation_config, copy.deepcopy(model.generation_config)
    try:
        chat = Chat(TaskConfig.model_validate(settings | {"date": date}), task.loaded)
        rows = map(json.loads, _GENERAL_CHAT.read_text("utf-8").splitlines())
        examples = Examples.of([chat.example_of(row, labelled=True) for row in rows])
    except RowError:  # The template is for something else than a user and an assistant.
        return None
    finally:
        model.generation_config = own

    def totals(batch: Batch) -> dict[str, Any]:
        return {"general_loss": chat.evaluate(batch)["loss"]}

    return Measure(chat, examples, totals, generates=False)
