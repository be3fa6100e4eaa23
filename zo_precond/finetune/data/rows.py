"""Reading a task's labels, choices, answers and messages out of a row. Needs no model."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from zo_precond.finetune.config.reward import load_reward
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.config.template import Template
from zo_precond.finetune.data.labels import canonical_label
from zo_precond.settings.errors import UserError, shorten

Row = Mapping[str, Any]


class RowError(Exception):
    """What is wrong with a row. Whoever catches it knows which row it was."""

    def located(self, name: str, number: int) -> UserError:
        return UserError(f"Row {number} of the {name} data: {self}")


class Labels:
    """The classes in order. A label finds its class however it is spelt."""

    def __init__(
        self, names: Sequence[str], key: str, aliases: Mapping[str, str] | None = None
    ) -> None:
        self.names = list(names)
        self._key = key
        self._indices: dict[str, int] = {}
        for index, name in enumerate(self.names):
            first = self._indices.setdefault(canonical_label(name), index)
            if first != index:
                raise UserError(
                    f"{key} has the same label twice, as {self.names[first]!r} and {name!r}. "
                    "Remove one."
                )
        own = dict(self._indices)
        for alias, name in (aliases or {}).items():
            if canonical_label(name) not in own or canonical_label(alias) in own:
                raise UserError(
                    f"task.label_aliases has {alias!r}: {name!r}. The second must be a label in "
                    f"{key}, and the first must not."
                )
            self._indices[canonical_label(alias)] = own[canonical_label(name)]

    @classmethod
    def of(cls, config: TaskConfig, choices: int = 0) -> "Labels":
        """The task's classes; for multiple choice, those of a row with this many choices."""
        if config.kind == "classification":
            return cls(list(config.label_words), "task.label_words", config.label_aliases)
        if config.kind == "classification_head":
            return cls(config.labels, "task.labels", config.label_aliases)
        if config.labels and choices > len(config.labels):
            raise RowError(f"it has {choices} choices. Give each a label in task.labels.")
        return cls(config.labels[:choices] or [str(n) for n in range(choices)], "task.labels")

    def index(self, label: Any) -> int:
        index = self._indices.get(canonical_label(label))
        if index is None:
            known = ", ".join(shorten(name) for name in self.names[:30])
            raise RowError(
                f"the label {shorten(str(label))!r} is not among the task's labels ({known}). "
                f"Add it to {self._key}, or correct the row."
            )
        return index


def read_choices(config: TaskConfig, row: Row) -> list[str]:
    if config.choices_column is None:
        choices = [Template.parse(choice).render(row) for choice in config.choices]
    else:
        choices = _text_list(_nested(row[config.choices_column]))
        if len(choices) < 2:
            raise RowError(f"{config.choices_column!r} must hold a list of two or more choices.")
    if not all(choice.strip() for choice in choices):
        raise RowError("one of its choices is empty. Fill it in, or remove the row.")
    return choices


def read_answers(config: TaskConfig, row: Row) -> list[str]:
    """The accepted answers. A question with none, as in SQuAD 2, has the empty answer."""
    value = _nested(row[config.answers_column])
    if isinstance(value, Mapping) and "text" not in value:
        raise RowError(f"{config.answers_column!r} must be a text, a list, or {{text: [...]}}.")
    return [answer.strip() for answer in _text_list(value)] or [""]


def read_messages(config: TaskConfig, row: Row, *, labelled: bool) -> list[dict[str, str]]:
    messages = _nested(row[config.messages_column or ""])
    if not (isinstance(messages, list) and messages and all(map(_is_message, messages))):
        raise RowError(
            f'{config.messages_column!r} must be a list of {{"role": ..., "content": ...}}, '
            "each with text."
        )
    answered = messages[-1]["role"] == "assistant"
    if len(messages) == answered or (labelled and not answered):
        raise RowError("its messages must be a prompt and then the assistant's reply, last.")
    return [{"role": message["role"], "content": message["content"]} for message in messages]


def each_row(rows: Any) -> Iterator[Row]:
    """The rows of a `datasets.Dataset`, read in blocks, which is several times faster."""
    for block in rows.iter(batch_size=1000):
        for cells in zip(*block.values(), strict=True):
            yield dict(zip(block, cells, strict=True))


def check_rows(config: TaskConfig, rows: Any, name: str = "training") -> None:
    """Refuse whatever can be refused before a model loads."""
    if config.reward:
        load_reward(config.reward)
    if config.kind == "language_modeling":
        return
    labels = None
    if config.kind in ("classification", "classification_head"):
        labels, rows = Labels.of(config), rows.select_columns([config.label_column])
    for number, row in enumerate(each_row(rows), start=1):
        try:
            if labels:
                labels.index(row[config.label_column])
            elif config.kind == "multiple_choice":
                Labels.of(config, len(read_choices(config, row))).index(row[config.label_column])
            elif config.kind == "question_answering":
                read_answers(config, row)
            elif config.messages_column:
                read_messages(config, row, labelled=True)
        except RowError as error:
            raise error.located(name, number) from None


def _nested(cell: Any) -> Any:
    """A spreadsheet holds a list or a mapping as JSON text."""
    if isinstance(cell, str) and cell.lstrip().startswith(("[", "{")):
        try:
            return json.loads(cell)
        except (ValueError, RecursionError):
            pass
    return cell


def _text_list(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        value = value.get("text")
    items = value if isinstance(value, list) else [value]
    items = [item.get("text") if isinstance(item, Mapping) else item for item in items]
    return [str(item) for item in items if item is not None]


def _is_message(message: Any) -> bool:
    return isinstance(message, Mapping) and all(
        isinstance(message.get(key), str) for key in ("role", "content")
    )
