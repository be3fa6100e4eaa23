"""What each kind of task takes from the `task` section, and what it requires of those keys."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from zo_precond.finetune.config.template import Template

if TYPE_CHECKING:
    from zo_precond.finetune.config.task import TaskConfig

# For the kinds that have no replies to go by.
FIXED_LENGTHS = {"max_length": 512, "max_new_tokens": 32}
_OF_CHATS = ("chat_format", "chat_template", "chat_template_kwargs", "system")
_OF_WRITING = ("max_new_tokens", "temperature", "num_generations", "beta", "reward", "figures")


class TaskKind:
    keys: tuple[str, ...] = ()
    """Those that it reads, of the keys that only some kinds do."""
    objectives: tuple[str, ...] = ("loss",)
    defaults: ClassVar[dict[str, Any]] = FIXED_LENGTHS | {"template": "{text}"}
    problem_type: str | None = None
    """What transformers calls it, if it trains a head of its own."""

    def learned_columns(self, task: "TaskConfig") -> list[str]:
        return []

    def faults(self, task: "TaskConfig") -> Iterator[str]:
        return iter(())


class Labelled(TaskKind):
    objectives = ("loss", "accuracy", "f1", "reward")
    defaults = FIXED_LENGTHS

    def learned_columns(self, task: "TaskConfig") -> list[str]:
        return [task.label_column]


class Classification(Labelled):
    keys = ("label_column", "calibrate", "reward", "label_words", "label_aliases", "average_tokens")

    def faults(self, task: "TaskConfig") -> Iterator[str]:
        if len(task.label_words) < 2:
            yield 'label_words needs a word for each label, as in {0: " terrible", 1: " great"}'
        for label, word in task.label_words.items():
            if not word.strip():
                yield f"label_words has no word for the label {label!r}. Give it one"


class ClassificationHead(Labelled):
    keys = ("label_column", "calibrate", "reward", "labels", "label_aliases")
    defaults = TaskKind.defaults
    problem_type = "single_label_classification"

    def faults(self, task: "TaskConfig") -> Iterator[str]:
        if len(task.labels) < 2:
            yield "labels must list every label, as in [negative, positive]"


class MultipleChoice(Labelled):
    keys = (
        *("label_column", "calibrate", "reward", "labels"),
        *("choices", "choices_column", "average_tokens"),
    )

    def faults(self, task: "TaskConfig") -> Iterator[str]:
        if bool(task.choices) == bool(task.choices_column) or len(task.choices) == 1:
            yield 'give either two or more choices, as in [" {a}", " {b}"], or choices_column'
        if task.choices and task.labels and len(task.labels) != len(task.choices):
            yield "labels must have one label for each of the choices"


class Completion(TaskKind):
    keys = (*_OF_CHATS, *_OF_WRITING, "completion", "messages_column", "learn_replies")
    objectives = ("loss", "f1", "exact_match", "reward")
    defaults: ClassVar = {}

    def learned_columns(self, task: "TaskConfig") -> list[str]:
        return [*task.chat_columns()] if task.is_chat else Template.parse(task.completion).columns


class QuestionAnswering(TaskKind):
    keys = (*_OF_WRITING, "answers_column")
    objectives = Completion.objectives
    defaults: ClassVar = {"template": "{context}\nQuestion: {question}\nAnswer:"}

    def learned_columns(self, task: "TaskConfig") -> list[str]:
        return [task.answers_column]


class LanguageModeling(TaskKind):
    keys = ("pack", "end_documents", "max_new_tokens")
    defaults = TaskKind.defaults | {"end_documents": True}


class Reward(TaskKind):
    keys = (*_OF_CHATS, *_OF_WRITING, "messages_column")
    objectives = ("reward",)
    defaults = FIXED_LENGTHS


class Regression(TaskKind):
    keys = ("label_column", "score_center", "score_scale")
    problem_type = "regression"

    def learned_columns(self, task: "TaskConfig") -> list[str]:
        return [task.label_column]


class MultiLabel(TaskKind):
    keys = ("label_column", "label_columns", "label_separator", "labels")
    problem_type = "multi_label_classification"

    def faults(self, task: "TaskConfig") -> Iterator[str]:
        if task.label_columns and task.labels not in ([], task.label_columns):
            yield "label_columns names the tags. Remove labels"
        if len(task.label_columns or task.labels) == 1:
            yield "multi_label needs two or more tags. For one, use classification"


class Preference(TaskKind):
    keys = (*_OF_CHATS, "feedback", "beta", "label_column", "label_aliases", "max_new_tokens")
    defaults: ClassVar = {"beta": 0.1, "chat_format": "auto"}

    def learned_columns(self, task: "TaskConfig") -> list[str]:
        return task.reply_columns + [task.label_column] * (task.feedback == "ratings")

    def faults(self, task: "TaskConfig") -> Iterator[str]:
        if task.template is not None:
            yield "kind preference has no template. Name columns with data.columns"
        wholes = ("messages", "sharegpt") * (task.feedback == "ratings")
        if task.chat_format not in ("auto", "none", "prompt_completion", *wholes):
            yield (
                "for kind preference, chat_format is auto, none or prompt_completion. With "
                "feedback ratings, it may also be messages or sharegpt"
            )
        if not task.beta:
            yield "for kind preference, beta must be above 0"


KINDS: dict[str, TaskKind] = {
    "classification": Classification(),
    "classification_head": ClassificationHead(),
    "multiple_choice": MultipleChoice(),
    "completion": Completion(),
    "question_answering": QuestionAnswering(),
    "language_modeling": LanguageModeling(),
    "reward": Reward(),
    "regression": Regression(),
    "multi_label": MultiLabel(),
    "preference": Preference(),
}
PROBLEM_TYPES = {name: kind.problem_type for name, kind in KINDS.items() if kind.problem_type}
