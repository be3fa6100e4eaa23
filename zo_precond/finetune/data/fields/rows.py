"""Reading a task's labels, choices and answers out of a row. Needs no model."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from zo_precond.finetune.config.reward import RewardFunction
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.config.template import Template, cell_text
from zo_precond.finetune.data.cells import as_text, nested
from zo_precond.finetune.data.fields.labels import canonical_label, label_number
from zo_precond.finetune.data.fields.row_error import RowError
from zo_precond.finetune.data.reader import RECORD
from zo_precond.settings.errors import UserError, shorten, suggest

Row = Mapping[str, Any]


class Labels:
    """The classes in order. A label finds its class however it is spelt."""

    def __init__(
        self, names: Sequence[str], key: str, aliases: Mapping[str, str] | None = None
    ) -> None:
        self.names = list(names)
        self._key = key
        self._indices: dict[str, int] = {}
        self._spellings: dict[object, str] = {}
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
        if config.has_head:
            return cls(config.labels, "task.labels", config.label_aliases)
        if config.labels and choices > len(config.labels):
            raise RowError(f"it has {choices} choices. Give each a label in task.labels.")
        return cls(config.labels[:choices] or [str(n) for n in range(choices)], "task.labels")

    def index(self, label: Any) -> int:
        spelling = canonical_label(label)
        index = self._indices.get(spelling)
        if index is None and (number := label_number(spelling)) is not None:
            # A spreadsheet saves the code 01 as 1, and 1.10 as 1.1.
            equal = {i for name, i in self._indices.items() if label_number(name) == number}
            index = equal.pop() if len(equal) == 1 else None
        if index is None:
            known = ", ".join(shorten(name) for name in self.names[:30])
            raise RowError(
                f"the label {shorten(str(label))!r} is not among the task's labels ({known}). "
                f"Add it to {self._key}, or correct the row."
            )
        return index

    def check(self, label: Any) -> str:
        """The label's class, unless that would join a code which earlier rows spell otherwise."""
        name, spelling = self.names[self.index(label)], canonical_label(label)
        number = label_number(spelling)
        first = spelling if number is None else self._spellings.setdefault(number, spelling)
        if first != spelling and not {first, spelling} <= self._indices.keys():
            raise RowError(
                f"the labels {first!r} and {spelling!r} both occur. If they differ, list both in "
                f"{self._key}. If they are the same, join them with task.label_aliases."
            )
        return name


def read_choices(config: TaskConfig, row: Row) -> list[tuple[Template, list[str]]]:
    """For each choice, its template and the row's texts for that."""
    if config.choices_column is None:
        choices = [(form, form.values(row)) for form in map(Template.parse, config.choices)]
    else:
        form = Template.parse("{choice}")
        choices = [(form, [text]) for text in _text_list(nested(row[config.choices_column]))]
        if len(choices) < 2:
            raise RowError(f"{config.choices_column!r} must hold a list of two or more choices.")
    if not all(form.fill(texts).strip() for form, texts in choices):
        raise RowError("one of its choices is empty. Fill it in, or remove the row.")
    return choices


def read_answers(config: TaskConfig, row: Row) -> list[str]:
    """The accepted answers. A question with none, as in SQuAD 2, has the empty answer."""
    value = nested(row[config.answers_column])
    if isinstance(value, Mapping) and "text" not in value:
        raise RowError(f"{config.answers_column!r} must be a text, a list, or {{text: [...]}}.")
    return [answer.strip() for answer in _text_list(value)] or [""]


def each_block(rows: Any) -> Iterator[dict[str, list[Any]]]:
    """The columns of a `datasets.Dataset`, a thousand rows at a time."""
    for table in rows.with_format("arrow").iter(batch_size=1000):
        block = table.to_pydict()
        for field in table.schema:
            # The library's own decoder turns 0.3 into 0.30000000000000004.
            if isinstance(field.type, pa.JsonType):
                block[field.name] = [json.loads(cell or "null") for cell in block[field.name]]
        yield block


def each_row(rows: Any) -> Iterator[Row]:
    """The rows of a `datasets.Dataset`, read in blocks, which is several times faster."""
    for block in each_block(rows):
        for cells in zip(*block.values(), strict=True):
            yield dict(zip(block, cells, strict=True))


def without_rows(rows: Any, unwanted: np.ndarray) -> Any:
    """The others, which still know where they are from."""
    kept = rows.select(np.flatnonzero(~unwanted), keep_in_memory=True)
    kept.origins = rows.origins.select(~unwanted)
    return kept


def check_splits(config: TaskConfig, train: Any, validation: Any) -> str | None:
    """Check the rows of both. Returns a remark if validation has a class that training lacks."""
    learned = check_rows(config, train, "training")
    if missing := sorted(check_rows(config, validation, "validation") - learned):
        names = ", ".join(repr(shorten(name, 30)) for name in missing[:10])
        return f"Only validation rows have the label {names}. Add training rows for it."
    return None


def check_rows(config: TaskConfig, rows: Any, name: str = "training") -> set[str]:
    """Refuse whatever can be refused before a model loads. Returns the classes that occur."""
    found: set[str] = set()
    if not (config.has_labels or config.kind == "question_answering"):
        return found
    labels = None
    if config.kind in ("classification", "classification_head"):
        labels, rows = Labels.of(config), rows.select_columns([config.label_column])
    for number, row in enumerate(each_row(rows), start=1):
        try:
            if labels:
                found.add(labels.check(row[config.label_column]))
            elif config.kind == "multiple_choice":
                Labels.of(config, len(read_choices(config, row))).index(row[config.label_column])
            else:
                read_answers(config, row)
        except RowError as error:
            raise error.located(rows, name, number) from None
    return found


def check_reward_columns(functions: Sequence[RewardFunction], rows: Any) -> None:
    """Refuse a function of TRL's form that asks for a column which the data does not have."""
    for function in functions:
        present = list(dict.fromkeys(name for r in rows[:1000][RECORD] for name in json.loads(r)))
        for name in function.required_columns():
            if name not in present:
                raise UserError(
                    f"task.reward: {function.name} takes {name!r}, but the data has no such "
                    f"column. {suggest(name, present)} A reward is either f(prediction, row) or "
                    "f(prompts, completions, **columns)."
                )


def _text_list(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        value = value.get("text")
    items = value if isinstance(value, list) else [value]
    items = [item.get("text") if isinstance(item, Mapping) else item for item in items]
    return [
        cell_text(item) if isinstance(item, list) else as_text(item) or ""
        for item in items
        if item is not None
    ]
