"""What a model learns from a row: each kind of task is a small class behind `Task`."""

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.tasks.base import Task
from zo_precond.finetune.tasks.chat import Chat
from zo_precond.finetune.tasks.classification import Classification
from zo_precond.finetune.tasks.classification_head import ClassificationHead
from zo_precond.finetune.tasks.completion import Completion
from zo_precond.finetune.tasks.language_modeling import LanguageModeling
from zo_precond.finetune.tasks.multi_label import MultiLabel
from zo_precond.finetune.tasks.multiple_choice import MultipleChoice
from zo_precond.finetune.tasks.plain_prompts import PlainPrompts
from zo_precond.finetune.tasks.preference import ChatPreference, TextPreference
from zo_precond.finetune.tasks.question_answering import QuestionAnswering
from zo_precond.finetune.tasks.regression import Regression
from zo_precond.finetune.tasks.rendered_chat import RenderedChat

__all__ = ["Task", "build_task"]

_TASKS: dict[str, type[Task]] = {
    "classification": Classification,
    "classification_head": ClassificationHead,
    "multiple_choice": MultipleChoice,
    "completion": Completion,
    "question_answering": QuestionAnswering,
    "language_modeling": LanguageModeling,
    "reward": PlainPrompts,
    "regression": Regression,
    "multi_label": MultiLabel,
}


def build_task(config: TaskConfig, loaded: LoadedModel) -> Task:
    if config.kind == "preference":
        return (ChatPreference if config.is_chat else TextPreference)(config, loaded)
    has_template = bool(loaded.tokenizer.chat_template)
    if config.kind == "reward" and config.chat_format == "prompt_completion" and not has_template:
        config = config.model_copy(update={"chat_format": "none"})
    if config.chat_format == "rendered":
        return RenderedChat(config, loaded)
    return (Chat if config.is_chat else _TASKS[config.kind])(config, loaded)
