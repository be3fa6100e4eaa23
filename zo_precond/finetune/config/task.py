"""The `task` section: how a row becomes a prompt, and what is minimised."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from zo_precond.finetune.config.template import MASK, Template
from zo_precond.settings.base import Section

Kind = Literal[
    "classification",
    "classification_head",
    "multiple_choice",
    "completion",
    "question_answering",
    "language_modeling",
]

_LABELLED = ("classification", "classification_head", "multiple_choice")
_WRITTEN = ("completion", "question_answering")

# The keys that only some kinds read.
_KINDS_OF_KEY = {
    "label_column": _LABELLED,
    "calibrate": _LABELLED,
    "label_words": ("classification",),
    "label_aliases": ("classification", "classification_head"),
    "labels": ("classification_head", "multiple_choice"),
    "choices": ("multiple_choice",),
    "choices_column": ("multiple_choice",),
    "average_tokens": ("classification", "multiple_choice"),
    "completion": ("completion",),
    "messages_column": ("completion",),
    "answers_column": ("question_answering",),
    "pack": ("language_modeling",),
    "max_new_tokens": (*_WRITTEN, "language_modeling"),
}
_KINDS_OF_OBJECTIVE = {
    "accuracy": _LABELLED,
    "f1": _LABELLED + _WRITTEN,
    "exact_match": _WRITTEN,
    "reward": _LABELLED + _WRITTEN,
}
_DEFAULT_TEMPLATES = {
    "classification_head": "{text}",
    "completion": "{prompt}",
    "question_answering": "{context}\nQuestion: {question}\nAnswer:",
    "language_modeling": "{text}",
}


class TaskConfig(Section):
    kind: Kind = Field(default="classification", description="The kind of task.")
    template: str | None = Field(
        default=None,
        description="The prompt, with `{column}` for a column's text and `{mask}` where a masked "
        "model should answer. `classification` and `multiple_choice` have no default.",
    )
    label_column: str = Field(default="label", description="The column with each row's label.")
    label_words: dict[str, str] = Field(
        default={}, description="`classification`: the words that stand for each label."
    )
    calibrate: bool = Field(
        default=True,
        description="In training, count a bias towards one label for less than errors on single "
        "rows. This needs fewer passes, but processes cannot then split a batch.",
    )
    label_aliases: dict[str, str] = Field(
        default={},
        description="Other names that the data has for the task's labels, as in `{pos: positive}`. "
        "Several may mean the same label.",
    )
    labels: list[str] = Field(
        default=[],
        description="`classification_head`: the labels, in the order of the head's outputs. "
        "`multiple_choice`: the label of each choice, if these are not 0, 1, 2 and so on.",
    )
    choices: list[str] = Field(
        default=[], description="`multiple_choice`: a template for each choice."
    )
    choices_column: str | None = Field(
        default=None, description="`multiple_choice`: a column with a list of choices in each row."
    )
    average_tokens: bool = Field(
        default=True,
        description="Score label words and choices by their tokens' mean log-probability. "
        "If false, by the sum.",
    )
    completion: str = Field(
        default="{completion}", description="`completion`: the template of the text to learn."
    )
    messages_column: str | None = Field(
        default=None,
        description="`completion`: a column of chat messages, in place of the two templates. "
        "The last message, the assistant's, is learned.",
    )
    answers_column: str = Field(
        default="answers",
        description="`question_answering`: the column with an answer, a list of accepted "
        "answers, or SQuAD's `{text: [...]}`.",
    )
    pack: bool = Field(
        default=False,
        description="`language_modeling`: join the rows into blocks of `max_length` tokens.",
    )
    max_length: int = Field(
        default=512,
        ge=2,
        description="The most tokens in a sequence. The model's own limit applies if it is lower.",
    )
    max_new_tokens: int = Field(default=32, ge=1, description="The most tokens to generate.")
    objective: Literal["loss", "accuracy", "f1", "exact_match", "reward"] = Field(
        default="loss", description="What training improves. Only `loss` has a gradient."
    )
    reward: str | None = Field(
        default=None,
        description="`file.py:function`. The file is run, and `function(prediction, row)` returns "
        "a number, higher for better.",
    )
    reward_columns: list[str] = Field(
        default=[], description="Further columns that the reward function needs in `row`."
    )

    @property
    def prompt(self) -> Template:
        """The template in force."""
        default = _DEFAULT_TEMPLATES.get(self.kind, "")
        return Template.parse(default if self.template is None else self.template)

    def input_columns(self) -> list[str]:
        """The columns that a prediction needs."""
        if self.messages_column:
            return [self.messages_column]
        names = self.prompt.columns + ([self.choices_column] if self.choices_column else [])
        names += [name for choice in self.choices for name in Template.parse(choice).columns]
        return list(dict.fromkeys(names))

    def columns(self) -> list[str]:
        """The columns that training and evaluation need."""
        names = self.input_columns()
        if self.kind in _LABELLED:
            names.append(self.label_column)
        elif self.kind == "question_answering":
            names.append(self.answers_column)
        elif self.kind == "completion" and not self.messages_column:
            names += Template.parse(self.completion).columns
        return list(dict.fromkeys(names + self.reward_columns))

    @field_validator("template", "completion", "choices")
    @classmethod
    def _parse_templates(cls, value: str | list[str] | None) -> str | list[str] | None:
        for text in [value] if isinstance(value, str) else value or []:
            if Template.parse(text).slots.count(MASK) > 1:
                raise ValueError("write {mask} once; it grows to fit a word of several tokens")
        return value

    @model_validator(mode="after")
    def _check_keys_apply(self) -> Self:
        for key, kinds in _KINDS_OF_KEY.items():
            if (
                self.kind not in kinds
                and getattr(self, key) != TaskConfig.model_fields[key].default
            ):
                raise ValueError(
                    f"{key} is for kind {' or '.join(kinds)}, not {self.kind}. "
                    "Remove it, or change task.kind"
                )
        kinds = _KINDS_OF_OBJECTIVE.get(self.objective, (self.kind,))
        if self.kind not in kinds:
            raise ValueError(
                f"objective {self.objective} is for kind {' or '.join(kinds)}, not {self.kind}"
            )
        return self

    @model_validator(mode="after")
    def _check_templates(self) -> Self:
        if self.messages_column and (self.template or self.completion != "{completion}"):
            raise ValueError("messages_column replaces template and completion. Remove those")
        if not self.input_columns():
            raise ValueError(
                'template must name a column of the data in braces, as in "{sentence} It was"'
            )
        if MASK in self.prompt.slots and self.kind not in ("classification", "multiple_choice"):
            raise ValueError(f"kind {self.kind} has no use for {{mask}}. Take it out of template")
        if any(MASK in Template.parse(text).slots for text in (self.completion, *self.choices)):
            raise ValueError("{mask} belongs in template, not in completion or choices")
        if self.kind in _LABELLED and self.label_column in self.input_columns():
            raise ValueError(
                f"the prompt shows the model its answer. Take {{{self.label_column}}} out of it"
            )
        return self

    @model_validator(mode="after")
    def _check_classes(self) -> Self:
        if self.kind == "classification" and len(self.label_words) < 2:
            raise ValueError(
                'label_words needs a word for each label, as in {0: " terrible", 1: " great"}'
            )
        for label, word in self.label_words.items():
            if not word.strip():
                raise ValueError(f"label_words has no word for the label {label!r}. Give it one")
        if self.kind == "classification_head" and len(self.labels) < 2:
            raise ValueError("labels must list every label, as in [negative, positive]")
        if self.kind == "multiple_choice":
            if bool(self.choices) == bool(self.choices_column) or len(self.choices) == 1:
                raise ValueError(
                    'give either two or more choices, as in [" {a}", " {b}"], or choices_column'
                )
            if self.choices and self.labels and len(self.labels) != len(self.choices):
                raise ValueError("labels must have one label for each of the choices")
        return self

    @model_validator(mode="after")
    def _check_reward(self) -> Self:
        if self.reward is None:
            if self.objective == "reward" or self.reward_columns:
                raise ValueError("name the reward function, as in task.reward=rewards.py:score")
            return self
        path, _, function = self.reward.rpartition(":")
        if not path.endswith(".py") or not function.isidentifier():
            raise ValueError("reward must name a file and a function, as in rewards.py:score")
        if self.kind == "language_modeling":
            raise ValueError("language_modeling has no prediction to reward. Use kind completion")
        return self
