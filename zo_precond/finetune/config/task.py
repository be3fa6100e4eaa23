"""The `task` section: how a row becomes a prompt, and what is minimised."""

import datetime
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from zo_precond.finetune.config.kinds import FIXED_LENGTHS, KINDS, PROBLEM_TYPES, Labelled
from zo_precond.finetune.config.reward import names_function
from zo_precond.finetune.config.template import MASK, Template
from zo_precond.settings.base import Section

Kind = Literal[
    "classification",
    "classification_head",
    "multiple_choice",
    "completion",
    "question_answering",
    "language_modeling",
    "reward",
    "regression",
    "multi_label",
    "preference",
]

_Name = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]

CHAT_COLUMNS = {
    "prompt_completion": ("prompt", "completion"),
    "messages": ("messages",),
    "sharegpt": ("conversations",),
    "alpaca": ("instruction", "output"),
    "rendered": ("text",),
}
_BUILT_IN_FIGURES = (
    *("loss", "general_loss", "exact_match", "f1", "valid_json", "json_match", "tool_match"),
    *("reward", "length", "drift", "distinct", "repetitive", "shared_phrase", "rmse", "mae"),
)
# Earlier runs of every kind hold these.
_HARMLESS = FIXED_LENGTHS | {"temperature": 0, "num_generations": 1}


class Sampling(NamedTuple):
    """How training on a reward or a metric writes. With one reply, it searches over noise."""

    temperature: float = 0.9
    replies: int = 4
    beta: float = 0.4


class TaskConfig(Section):
    kind: Kind = Field(
        default="classification",
        description="The kind of task. With neither `template` nor `label_words`, the default is "
        "`completion`.",
    )
    template: str | None = Field(
        default=None,
        description="The prompt, with `{column}` for a column's text and `{mask}` where a masked "
        "model should answer. `classification` and `multiple_choice` have no default.",
    )
    label_column: str = Field(
        default="label", description="The column with each row's label, score, tags or rating."
    )
    label_columns: list[str] = Field(
        default=[],
        description="`multi_label`: a column for each tag, with 1 or 0, true or false, or yes or "
        "no, in place of `label_column`.",
    )
    label_separator: str | None = Field(
        default=None,
        min_length=1,
        description="`multi_label`: what parts the tags in a cell that is no list. By default a "
        "comma, a semicolon, a vertical bar or a line break.",
    )
    decimal_mark: Literal[".", ","] | None = Field(
        default=None,
        description="`regression`: the mark before a score's decimals. By default the scores must "
        "show it.",
    )
    score_center: float | None = Field(
        default=None,
        ge=-1e30,
        le=1e30,
        description="`regression`: training subtracts this from each score. By default their mean.",
    )
    score_scale: float | None = Field(
        default=None,
        ge=1e-30,
        le=1e30,
        description="`regression`: training divides each score by this, by default about their "
        "standard deviation. The saved model gives scores in the data's own units.",
    )
    label_words: dict[str, str] = Field(
        default={}, description="`classification`: the words that stand for each label."
    )
    calibrate: bool = Field(
        default=True,
        description="When probing weights, count a bias towards one label for less than errors on "
        "single rows. This needs fewer passes, but processes cannot then split a batch.",
    )
    label_aliases: dict[str, str] = Field(
        default={},
        description="Other names that the data has for the task's labels, as in `{pos: positive}`. "
        "Several may mean the same label. A `preference`'s ratings mean `good` or `bad`.",
    )
    labels: list[str] = Field(
        default=[],
        description="`classification_head`: the labels, in the order of the head's outputs. "
        "`multi_label`: likewise, by default the tags of the training rows. "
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
        description="`completion`, `reward`: a column of chat messages, in place of templates.",
    )
    chat_format: (
        Literal["auto", "messages", "sharegpt", "alpaca", "prompt_completion", "rendered", "none"]
        | None
    ) = Field(
        default=None,
        description="How the rows hold conversations. `auto` goes by the "
        "columns, and is the default where no template is given. `none` reads a `prompt` as plain "
        "text, and `messages_column` as it stands, with no `system` column.",
    )
    chat_template: str | None = Field(
        default=None,
        min_length=1,
        description="A Jinja file, a model whose chat template to take, or `chatml-tools`, which "
        "is ChatML with tools. It is saved with the model. By default the model's own.",
    )
    chat_template_kwargs: dict[_Name, bool | int | float | str] | None = Field(
        default=None,
        description="The template's own variables, as in `{enable_thinking: false}`. They become "
        "the saved template's defaults. By default those that all training rows share.",
    )
    learn_replies: Literal["all", "last"] | None = Field(
        default=None,
        description="`completion`: which of the assistant's messages are learned. By default "
        "`all`.",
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
    end_documents: bool | None = Field(
        default=None,
        description="`language_modeling`: put the end token after each row. By default true.",
    )
    system: str | None = Field(
        default=None,
        description="The system message of a conversation that has none. By default the one that "
        "all training rows share, if they do.",
    )
    long_chats: Literal["split", "cut"] = Field(
        default="split", description="What a stored run did with a chat beyond `max_length`."
    )
    date: str | None = Field(
        default=None,
        description="The day that a chat template writes as today's in training and evaluation, as "
        "in `2026-01-31`. By default that on which the run began.",
    )
    target_language: str | None = Field(
        default=None,
        description="For a translation model, the token of the language to write, such as "
        "`fr_XX`. By default the one that the model's generation config forces.",
    )
    max_length: int | None = Field(
        default=None,
        ge=2,
        description="The most tokens of a row that the model reads, within its own limit. By "
        "default that limit for `completion`, `question_answering` and `preference`, and otherwise "
        "512.",
    )
    max_new_tokens: int | None = Field(
        default=None,
        ge=1,
        le=1_000_000,
        description="The most tokens to generate. By default, `completion`, `question_answering` "
        "and `preference` leave room for twice the data's replies, and other kinds write 32.",
    )
    temperature: float | None = Field(
        default=None,
        ge=0,
        le=100,
        description="Of the replies that training on a reward or a metric samples. By default "
        f"{Sampling().temperature:g}, or 0 when probing weights. Evaluation and prediction are "
        "greedy.",
    )
    num_generations: int | None = Field(
        default=None,
        ge=1,
        le=1024,
        description="How many replies to each prompt a step samples and compares. By default "
        f"{Sampling().replies}. With 1, which a `temperature` of 0 implies, it searches over "
        "noise.",
    )
    objective: Literal["loss", "accuracy", "f1", "exact_match", "reward"] = Field(
        default="loss", description="What training improves. For the kind `reward`, it is that."
    )
    feedback: Literal["pairs", "ratings"] | None = Field(
        default=None,
        description="`preference`: `pairs` are `chosen` and `rejected` replies, and `ratings` a "
        "`completion` with a `label` that is true or false. By default it goes by the columns.",
    )
    beta: float | None = Field(
        default=None,
        ge=0,
        le=1000,
        description="How strongly the model is held to where it began. By default 0.1 for "
        f"`preference`, as in TRL, and {Sampling().beta:g} for sampled replies, which 0 sets free.",
    )
    reward: str | list[str] | None = Field(
        default=None,
        description="A reward, or a list of them: `file.py:function`, which is run, or a "
        "classifier's hub name or folder, with `:LABEL` to choose a label. Higher is better.",
    )
    reward_weights: list[Annotated[float, Field(ge=-1e9, le=1e9)]] = Field(
        default=[], description="The weight of each reward in their sum. By default all are 1."
    )
    reward_columns: list[str] = Field(
        default=[], description="Further columns that a reward `f(prediction, row)` needs in `row`."
    )
    figures: str | list[str] | None = Field(
        default=None,
        description="Your own figures for written replies, each as `file.py:function` with a "
        "reward's signature. A figure has its function's name, and higher is better.",
    )

    @property
    def prompt(self) -> Template:
        """The template in force."""
        default = "{prompt}" if "chat_format" in KINDS[self.kind].keys else ""
        return Template.parse(default if self.template is None else self.template)

    @property
    def rewards(self) -> list[str]:
        return [self.reward] if isinstance(self.reward, str) else self.reward or []

    @property
    def own_figures(self) -> list[str]:
        return [self.figures] if isinstance(self.figures, str) else self.figures or []

    @property
    def functions(self) -> list[str]:
        return self.rewards + self.own_figures

    def without_functions(self) -> "TaskConfig":
        """For whatever must not run the user's code, such as a prediction."""
        return self.model_copy(update={"reward": None, "figures": None})

    @property
    def is_chat(self) -> bool:
        """Whether the rows go through the tokenizer's chat template."""
        return bool(self.messages_column) or self.chat_format in CHAT_COLUMNS

    @property
    def _has_templates(self) -> bool:
        return bool(self.template) or self.completion != "{completion}"

    def sampling(self, by_row: bool) -> Sampling:
        """The settings in force. Probes of weights take the reward itself, of one reply each."""
        usual = Sampling()
        if not by_row or not self.writes or self.objective == "loss":
            return Sampling(self.temperature or 0.0, 1, 0.0)
        temperature = usual.temperature if self.temperature is None else self.temperature
        replies = self.num_generations or (usual.replies if temperature else 1)
        beta = usual.beta * (replies > 1) if self.beta is None else self.beta
        return Sampling(temperature, replies, beta)

    def chat_columns(self) -> tuple[str, ...]:
        """The column of a conversation, or those of its prompt and its reply."""
        return (
            (self.messages_column,)
            if self.messages_column
            else CHAT_COLUMNS[self.chat_format or ""]
        )

    def optional_columns(self) -> list[str]:
        """The columns that are used where the data has them."""
        if self.kind == "preference":
            return ["prompt", "input", "history", "tools", "system", "chat_template_kwargs"]
        if self.chat_format == "rendered":
            return []
        if not self.is_chat:
            return self.tag_columns  # A row may have no tag.
        names = ["tools"] if self.chat_format == "none" else ["tools", "system"]
        names.append("chat_template_kwargs")
        return [*names, "input", "history"] if self.chat_format == "alpaca" else names

    def input_columns(self) -> list[str]:
        """The columns that a prediction needs."""
        if self.is_chat:
            return list(self.chat_columns()[:1])
        names = self.prompt.columns + ([self.choices_column] if self.choices_column else [])
        names += [name for choice in self.choices for name in Template.parse(choice).columns]
        return list(dict.fromkeys(names))

    def columns(self) -> list[str]:
        """The columns that training and evaluation need."""
        # A preference's prompt may stand within its replies.
        is_optional = self.kind == "preference" and self.reply_columns != ["completion"]
        names = [] if is_optional else self.input_columns()
        names += KINDS[self.kind].learned_columns(self)
        return list(dict.fromkeys(names + self.reward_columns))

    def content_columns(self) -> list[str]:
        """Rows that agree in these are copies. Only a completion's prompt has many right texts."""
        names = self.input_columns()
        if self.kind == "completion":
            names = [
                name for name in self.columns() if name in names or name not in self.reward_columns
            ]
        if self.kind == "preference":
            names = list({*names, *self.reply_columns, "input"})
        return sorted(names + ["input"] * (self.chat_format == "alpaca"))

    @property
    def has_labels(self) -> bool:
        return isinstance(KINDS[self.kind], Labelled)

    @property
    def has_head(self) -> bool:
        """Whether the model is loaded as `AutoModelForSequenceClassification`."""
        return self.kind in PROBLEM_TYPES

    @property
    def writes(self) -> bool:
        """Whether a prediction is a text that the model generates."""
        return not (self.has_labels or self.has_head)

    @property
    def imitates(self) -> bool:
        """Whether the loss is the cross-entropy of given tokens, which teaches new ones."""
        return not self.has_head and self.kind != "preference" and self.objective == "loss"

    @property
    def reply_columns(self) -> list[str]:
        """Those of a preference's replies."""
        if self.feedback != "ratings":
            return ["chosen", "rejected"]
        return list(self.chat_columns()[-1:]) if self.is_chat else ["completion"]

    @property
    def tag_columns(self) -> list[str]:
        return self.label_columns or [self.label_column] * (self.kind == "multi_label")

    @model_validator(mode="before")
    @classmethod
    def _apply_reward_defaults(cls, values: Any) -> Any:
        if not isinstance(values, dict) or values.get("kind") != "reward":
            return values
        if values.get("objective", "reward") != "reward":
            raise ValueError("kind reward trains on the reward. Remove objective")
        return values | {"objective": "reward"}

    @model_validator(mode="wrap")
    @classmethod
    def _default_to_completion(cls, values: Any, validate: Any) -> Any:
        """A task that says nothing of labels or prompts is left to the data."""
        if not isinstance(values, dict) or values.keys() & {"kind", "template", "label_words"}:
            return validate(values)
        task = validate(values | {"kind": "completion"})
        task.model_fields_set.remove("kind")
        return task

    @field_validator("date")
    @classmethod
    def _parse_date(cls, value: str | None) -> str | None:
        return value and datetime.date.fromisoformat(value).isoformat()

    @field_validator("template", "completion", "choices")
    @classmethod
    def _parse_templates(cls, value: str | list[str] | None) -> str | list[str] | None:
        for text in [value] if isinstance(value, str) else value or []:
            if Template.parse(text).slots.count(MASK) > 1:
                raise ValueError("write {mask} once; it grows to fit a word of several tokens")
        return value

    @model_validator(mode="after")
    def _take_kind(self) -> Self:
        own = KINDS[self.kind]
        for key in (key for kind in KINDS.values() for key in kind.keys if key not in own.keys):
            if getattr(self, key) not in (TaskConfig.model_fields[key].default, _HARMLESS.get(key)):
                others = " or ".join(name for name, kind in KINDS.items() if key in kind.keys)
                raise ValueError(
                    f"{key} is for kind {others}, not {self.kind}. Remove it, or change task.kind"
                )
        if (objective := self.objective) not in own.objectives:
            others = " or ".join(name for name, k in KINDS.items() if objective in k.objectives)
            raise ValueError(f"objective {objective} is for kind {others}, not {self.kind}")
        self.default_to(**own.defaults)
        if "messages_column" in own.keys and not self._has_templates:
            self.default_to(chat_format="messages" if self.messages_column else "auto")
            self.default_to(learn_replies="all" if "learn_replies" in own.keys else None)
        return self

    @model_validator(mode="after")
    def _check_templates(self) -> Self:
        for fault in KINDS[self.kind].faults(self):
            raise ValueError(fault)
        if self.chat_format == "rendered" and self.objective != "loss":
            raise ValueError("chat_format rendered is for the objective loss. Give messages")
        if self._has_templates and (self.is_chat or self.chat_format == "auto"):
            key = "messages_column" if self.messages_column else "chat_format"
            raise ValueError(f"{key} replaces template and completion. Remove those")
        if self.messages_column and self.chat_format in ("auto", "alpaca", "prompt_completion"):
            raise ValueError(f"chat_format {self.chat_format} has no messages_column. Remove one")
        if not self.input_columns():
            raise ValueError(
                'template must name a column of the data in braces, as in "{sentence} It was"'
            )
        if MASK in self.prompt.slots and self.kind not in ("classification", "multiple_choice"):
            raise ValueError(f"kind {self.kind} has no use for {{mask}}. Take it out of template")
        if any(MASK in Template.parse(text).slots for text in (self.completion, *self.choices)):
            raise ValueError("{mask} belongs in template, not in completion or choices")
        for column in [] if self.writes else self.label_columns or [self.label_column]:
            if column in self.input_columns():
                raise ValueError(
                    f"the prompt shows the model its answer. Take {{{column}}} out of it"
                )
        return self

    @model_validator(mode="after")
    def _check_sampling(self) -> Self:
        if "temperature" not in KINDS[self.kind].keys:
            return self
        compares = (self.num_generations or 1) > 1
        stated = {"temperature": self.temperature, "num_generations": compares, "beta": self.beta}
        for key in filter(stated.get, stated):
            if self.objective == "loss":
                raise ValueError(f"{key} has no effect on the objective loss. Remove it")
        if 0 < (self.temperature or 0) < 1e-6:
            raise ValueError("temperature must be 0, or at least 1e-6")
        if compares and self.temperature == 0:
            raise ValueError("at a temperature of 0 all num_generations are the same. Raise it")
        if self.beta and self.sampling(by_row=True).replies == 1:
            raise ValueError("beta needs a temperature above 0, and num_generations above 1")
        return self

    @model_validator(mode="after")
    def _check_figures(self) -> Self:
        names = [reference.rpartition(":")[2] for reference in self.own_figures]
        if not all(map(names_function, self.own_figures)):
            raise ValueError("figures must name a file and a function, as in checks.py:runs")
        for name in names:
            if name in _BUILT_IN_FIGURES or names.count(name) > 1:
                raise ValueError(f"there is a figure {name} already. Rename your function")
        return self

    @model_validator(mode="after")
    def _check_reward(self) -> Self:
        if not self.reward:
            has_columns = self.reward_columns and not self.figures
            if self.objective == "reward" or has_columns or self.reward_weights:
                raise ValueError("name the reward function, as in task.reward=rewards.py:score")
            return self
        for reference in self.rewards:
            source, colon, name = reference.rpartition(":")
            is_model = not reference.endswith(".py") and (not colon or "/" in source)
            if not (name.isidentifier() if names_function(reference) else is_model and name):
                raise ValueError(
                    "reward must name a file and a function, as in rewards.py:score, or a model"
                )
        if self.reward_weights and len(self.reward_weights) != len(self.rewards):
            raise ValueError("reward_weights must have one weight for each reward")
        return self
