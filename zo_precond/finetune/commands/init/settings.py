"""The `task` and `train` sections, for columns whose roles are known."""

import re
from collections.abc import Callable, Sequence
from statistics import fmean

from zo_precond.finetune.commands.init.columns import Column
from zo_precond.finetune.commands.init.draft import Draft
from zo_precond.finetune.commands.init.labels import choice_labels, count_labels, label_words
from zo_precond.finetune.commands.init.model_choice import Model, continues
from zo_precond.finetune.commands.init.options import Options
from zo_precond.finetune.commands.init.roles import READING_TASKS, Roles
from zo_precond.finetune.commands.init.sizing import Work
from zo_precond.finetune.config.task import CHAT_COLUMNS, Sampling
from zo_precond.finetune.config.template import MASK
from zo_precond.finetune.data.cells import nested
from zo_precond.finetune.data.fields.labels import canonical_label
from zo_precond.settings.errors import UserError, shorten

_PASSES_PER_ROW = 6  # About twenty epochs of a small file.
_FEWEST_PASSES = 300
# A default model's tokenizer has not been downloaded. These pieces are about as short as any's.
_PIECE = re.compile(rb" ?[A-Z]?[a-z]{1,3}| ?[^\n]|\n")
_TEMPLATE_TOKENS = 48


def plan_work(roles: Roles, rows: int) -> Work:
    """What the run will put through the model."""
    is_classification = roles.task in READING_TASKS
    passes = max(round(rows * _PASSES_PER_ROW, -2), _FEWEST_PASSES)
    columns = filter(None, (*roles.texts, roles.target, roles.tools))
    cells = zip(*(column.by_row for column in columns), strict=True)
    tokens = [
        _TEMPLATE_TOKENS + len(_PIECE.findall("".join(row).encode(errors="replace")))
        for row in cells
    ]
    batch_size = 16 if is_classification or roles.task == "reward" else 8
    if roles.task == "preference":
        tokens = [2 * count for count in tokens]  # A pair is two sequences.
    passes, usual = min(passes, 2000 if is_classification else 600), fmean(tokens)
    if roles.task == "reward":
        # A pass reads each prompt's replies, and one that holds the model.
        passes, usual = min(passes, 200), usual * (Sampling().replies + 1)
    return Work(passes, batch_size, usual, max(tokens))


class TaskWriter:
    """Fills in a draft. It has a method for each task."""

    def __init__(
        self,
        draft: Draft,
        roles: Roles,
        model: Model,
        options: Options,
        read_all: Callable[[Column], list[str]],
    ) -> None:
        """`read_all` gives a column's cell in every training and validation row."""
        self.draft, self.roles, self.model, self.options = draft, roles, model, options
        self._read_all = read_all
        self.labels: dict[str, int] = {}

    def write(self, rows: int, work: Work) -> None:
        getattr(self, self.roles.task)()
        most_checked = 1000 if self.roles.task in READING_TASKS else 200
        comment = "The length of the run. Raise it and run the same command to train further."
        self.draft.set("train.max_forward_passes", work.passes, comment)
        if self.roles.task not in (*READING_TASKS, "reward"):
            self.draft.set("train.batch_size", work.rows)
        most_read = work.passes * work.rows
        is_open = self.draft.get("data.max_train_rows") is None
        if self.roles.task == "preference" and rows > most_read and is_open:
            comment = "The run reads no more, and each row costs a pass of the reference."
            self.draft.set("data.max_train_rows", most_read, comment)
        if rows > 10 * most_checked and self.draft.get("data.max_validation_rows") is None:
            self.draft.set("data.max_validation_rows", most_checked, "For quick evaluations.")

    def classification(self) -> None:
        draft, target = self.draft, self._target
        self.labels = count_labels(self._read_all(target))
        if len(self.labels) < 2:
            raise UserError(
                f"Every row has the label {shorten(next(iter(self.labels)))!r}, so there is "
                "nothing to tell apart. Name another column with --label-column."
            )
        if rare := [repr(shorten(label, 30)) for label, n in self.labels.items() if n == 1]:
            self.roles.doubts.append(f"These labels have one row each: {', '.join(rare[:10])}.")
        if self.model.kind == "classifier":
            self._classification_head()
            return
        draft.set("task.kind", "classification")
        if self.model.kind == "masked":
            self._template(f"{{{MASK}}}: {self._fields()}", " The model fills in {mask}.")
        else:
            self._template(f"{self._fields()}\n{_literal(target.name)}:")
        draft.set("task.label_column", target.name)
        words = label_words(list(self.labels), self.options.label_words, self.model)
        draft.set("task.label_words", words, "Each label, and the words that stand for it.")
        if any(word.strip().isdecimal() for word in words.values()):
            self.roles.doubts.append(
                "Numbers stand for the labels. Words that say what they mean give the model a "
                "head start: see --label-word."
            )

    def _classification_head(self) -> None:
        if self.options.label_words:
            raise UserError("This model has a classification head, so --label-word has no use.")
        self.draft.set("task.kind", "classification_head")
        self._template(self._fields())
        self.draft.set("task.label_column", self._target.name)
        own = {canonical_label(label): at for at, label in enumerate(self.model.labels)}
        labels = sorted(self.labels, key=lambda label: own.get(canonical_label(label), len(own)))
        if all(canonical_label(label) in own for label in labels):
            labels = list(self.model.labels)  # The head stays, though some have no row here.
        self.draft.set("task.labels", labels, "In the order of the head's outputs.")

    def regression(self) -> None:
        self.draft.set("task.kind", "regression")
        self._template(self._fields())
        self.draft.set("task.label_column", self._target.name, "The number to predict.")

    def multi_label(self) -> None:
        self.draft.set("task.kind", "multi_label")
        self._template(self._fields())
        if names := [column.name for column in self.roles.tags]:
            self.draft.set("task.label_columns", names, "Each says whether a row has its tag.")
        else:
            self.draft.set("task.label_column", self._target.name, "Each row's tags.")

    def preference(self) -> None:
        draft, roles, (other,) = self.draft, self.roles, self.roles.extras
        is_rated = roles.is_rated
        is_whole = is_rated and not roles.texts
        draft.set("task.kind", "preference")
        draft.set("task.feedback", "ratings" if is_rated else "pairs")
        names = ["messages" if is_whole else "completion", "label"]
        names = [*(names if is_rated else ("chosen", "rejected")), "prompt", "input"]
        for name, column in zip(names, (self._target, other, *roles.texts), strict=False):
            self._rename(column, name)
        if is_whole:
            draft.set("task.chat_format", "messages", "The last reply is the one that was rated.")
        if any(column.is_messages for column in (self._target, *roles.texts)):
            self._require_chat_model()
        elif self.model.chats and not continues(roles):
            draft.set("task.chat_format", "prompt_completion", "A prompt is a user's message.")
        draft.set("task.beta", 0.1, "A larger one holds the model closer to where it began.")

    def multiple_choice(self) -> None:
        draft, choices = self.draft, self.roles.choices
        draft.set("task.kind", "multiple_choice")
        self._template(f"{self._fields()}\nAnswer:")
        if len(choices) == 1:
            draft.set("task.choices_column", choices[0].name)
            lists = (nested(cell) for cell in self._read_all(choices[0]))
            count = max(len(c.get("text", ()) if isinstance(c, dict) else c) for c in lists)
        else:
            draft.set("task.choices", [f" {self._slot(column)}" for column in choices])
            count = len(choices)
        name = self._target.name
        draft.set("task.label_column", name)
        if labels := choice_labels(self._read_all(self._target), count, name):
            draft.set("task.labels", labels, "How the data names each choice, in their order.")

    def question_answering(self) -> None:
        self.draft.set("task.kind", "question_answering")
        self._template(f"{self._fields()}\nAnswer:")
        self.draft.set("task.answers_column", self._target.name)

    def completion(self) -> None:
        roles = self.roles
        if self.model.chats and not continues(roles) and (len(roles.texts) == 1 or self._is_alpaca):
            self.chat()
            return
        self.draft.set("task.kind", "completion")
        self._template(self._fields() + ("" if continues(roles) else "\n"))
        self.draft.set("task.completion", self._slot(self._target), "The text to learn.")

    def chat(self) -> None:
        draft, (prompt, *others), reply = self.draft, self.roles.texts, self.roles.target
        self._require_chat_model()
        if others and not self._is_alpaca:
            raise UserError("A chat has one column of prompts. Name it with --text-column.")
        draft.set("task.kind", "completion")
        comment = "The rows go through the model's chat template, and it learns the replies."
        if reply is None:
            draft.set("task.messages_column", prompt.name, comment)
            if not prompt.is_messages:
                draft.set("task.chat_format", "rendered", "They are in that template already.")
            return
        form = "alpaca" if self._is_alpaca else "prompt_completion"
        draft.set("task.chat_format", form, comment)
        for name, column in zip(CHAT_COLUMNS[form], (prompt, reply), strict=True):
            self._rename(column, name)

    def language_modeling(self) -> None:
        draft = self.draft
        draft.set("task.kind", "language_modeling")
        self._template("\n".join(map(self._slot, self.roles.texts)))
        draft.set("task.pack", True, "Rows are joined into blocks of max_length tokens.")
        draft.set("task.max_length", 128)
        if not any("\n" in text or len(text) > 500 for text in self.roles.texts[0].texts):
            draft.set("task.end_documents", False, "A row is a line, and no whole document.")

    def reward(self) -> None:
        draft, first = self.draft, self.roles.texts[0]
        draft.set("task.kind", "reward")
        if first.is_messages:
            self._require_chat_model()
            draft.set("task.messages_column", first.name, "The conversations to reply to.")
        elif self.model.chats and len(self.roles.texts) == 1 and _are_whole(first.texts):
            draft.set("task.chat_format", "prompt_completion", "A prompt is a user's message.")
            self._rename(first, "prompt")
        else:
            self._template(self._fields(), " The model continues it.")
        reward = self.options.reward
        assert reward is not None
        draft.set("task.reward", reward, "What scores each text that the model writes.")
        if ".py:" in reward and self.roles.extras:
            names = [column.name for column in self.roles.extras]
            draft.set("task.reward_columns", names, "The function may read these columns too.")
        draft.set("task.max_new_tokens", 32, "The longest reply. A run's time grows with it.")

    @property
    def _target(self) -> Column:
        assert self.roles.target is not None
        return self.roles.target

    @property
    def _is_alpaca(self) -> bool:
        return [c.key for c in self.roles.texts] in (["instruction"], ["instruction", "input"])

    def _require_chat_model(self) -> None:
        if not self.model.chats:
            raise UserError(
                f"The model {self.model.name!r} has no chat template. Name a chat model with "
                "--model, or for plain prompts and replies add --task completion."
            )

    def _template(self, template: str, more: str = "") -> None:
        comment = "What the model reads, with a column's name in braces for its text." + more
        self.draft.set("task.template", template, comment)

    def _fields(self) -> str:
        """The columns of text. Where there are several, each has its name before it."""
        texts = self.roles.texts
        if len(texts) == 1:
            return self._slot(texts[0])
        return "\n".join(f"{_literal(column.name)}: {self._slot(column)}" for column in texts)

    def _slot(self, column: Column) -> str:
        name = column.name
        if name == MASK or name != name.strip() or {"{", "}"} & {*name}:
            name = f"column_{column.key}"
            self._rename(column, name)
        return f"{{{name}}}"

    def _rename(self, column: Column, name: str) -> None:
        if column.name != name:
            names = (self.draft.get("data.columns") or {}) | {name: column.name}
            self.draft.set("data.columns", names, "The task's name for a column, then the data's.")


def _literal(name: str) -> str:
    return " ".join(name.replace("_", " ").split()).replace("{", "{{").replace("}", "}}")


def _are_whole(prompts: Sequence[str]) -> bool:
    """Whether most prompts end as a question or an order does, and not in mid-sentence."""
    return sum(prompt.rstrip().endswith((*".?!。？！",)) for prompt in prompts) > len(prompts) / 2
