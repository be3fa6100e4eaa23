"""Check the rows of a regression or of tags, and settle what the config leaves to them."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, product
from typing import Any

import numpy as np

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.labels import canonical_label
from zo_precond.finetune.data.fields.row_error import RowError, row_place
from zo_precond.finetune.data.fields.rows import Labels, each_row, without_rows
from zo_precond.finetune.data.fields.scores import (
    CURRENCY,
    find_decimal_mark,
    find_total,
    find_wild,
    parse_score,
)
from zo_precond.finetune.data.fields.targets import (
    are_flags,
    commonest_spellings,
    read_tags,
    split_tags,
)
from zo_precond.finetune.data.splits import Splits
from zo_precond.settings.errors import UserError, shorten

logger = logging.getLogger(__name__)

_NAMES = ("training", "validation")
# What programs and people write for a value that they do not have.
_MISSING = ("n/a", "#n/a", "<na>", "nan", "null", "?", "-")


def settle_scores(task: TaskConfig, splits: Splits, skips: bool) -> tuple[TaskConfig, Splits]:
    """`skips` says whether a row whose score is no number is left out."""
    cells = [_cells(rows, task.label_column) for rows in splits]
    task = task.model_copy(update={"decimal_mark": _decimal_mark(task, splits, cells)})
    read = [_read(task, *split, skips) for split in zip(splits, _NAMES, cells, strict=True)]
    (train, scores), (validation, checked) = _without_totals(read)
    if scores.min() == scores.max():
        raise UserError(
            f"Every training row has the score {scores[0]:g}, so there is nothing to learn. "
            "Check task.label_column."
        )
    if task.score_scale is None:
        _check_learnable(Splits(train, validation), scores, checked)
    # A power of two, so that scaling the head's weights rounds none of them.
    scale = task.score_scale or 2.0 ** round(math.log2(scores.std()))
    center = round(scores.mean() / scale, 3) * scale
    units = {"score_center": float(center) if task.score_center is None else task.score_center}
    return task.model_copy(update=units | {"score_scale": scale}), Splits(train, validation)


def settle_tags(task: TaskConfig, splits: Splits) -> TaskConfig:
    _check_each_file_has(task.tag_columns, splits)
    learned = _count_tags(task, splits.train, "training")
    if not (task.labels or task.label_columns) and are_flags(list(learned)):
        cells = _cells(splits.train, task.label_column)
        if all(len(split_tags(cell, task.label_separator)) == 2 for cell in cells):
            task = task.model_copy(update={"labels": ["tag_0", "tag_1"]})
            learned = _count_tags(task, splits.train, "training")
    labels = task.label_columns or task.labels or commonest_spellings(learned)
    if len(labels) < 2:
        raise UserError(
            f"The training rows have only the tag {shorten(labels[0])!r}. Check "
            "task.label_separator, or use task.kind=classification."
        )
    task = task.model_copy(update={"labels": list(labels)})
    known, seen = set(map(canonical_label, labels)), set(map(canonical_label, learned))
    Labels.of(task)
    if unknown := Counter({t: n for t, n in learned.items() if canonical_label(t) not in known}):
        raise UserError(f"task.labels lacks these training tags: {_counted(unknown)}. Add them.")
    checked = _count_tags(task, splits.validation, "validation")
    if new := Counter({t: n for t, n in checked.items() if canonical_label(t) not in seen}):
        logger.warning(
            "Only validation rows have these tags, so the model cannot learn them: %s. Those that "
            "are not in task.labels are left out of the figures.",
            _counted(new),
        )
    return task


def _cells(rows: Any, column: str) -> list[Any]:
    return [row[column] for row in each_row(rows.select_columns([column]))]


def _place(splits: Splits, at: int) -> str:
    """Of a row that is counted through both splits."""
    part = int(at >= len(splits.train))
    return row_place(splits[part], _NAMES[part], at - part * len(splits.train) + 1)


def _decimal_mark(task: TaskConfig, splits: Splits, cells: list[list[Any]]) -> str:
    texts = [str(cell) for part in cells for cell in part]
    if len(signs := {sign.strip() for text in texts for sign in CURRENCY.findall(text)}) > 1:
        raise UserError(f"{task.label_column!r} mixes {' and '.join(sorted(signs))}. Convert them.")
    mark, unclear = (task.decimal_mark, None) if task.decimal_mark else find_decimal_mark(texts)
    if mark is None:
        raise UserError(
            f"{_place(splits, texts.index(str(unclear)))}: the score {unclear!r} may have "
            'decimals or thousands. Say which with task.decimal_mark=. or task.decimal_mark=",".'
        )
    return mark


def _read(
    task: TaskConfig, rows: Any, name: str, cells: list[Any], skips: bool
) -> tuple[Any, np.ndarray]:
    scores = np.array([parse_score(cell, task.decimal_mark) for cell in cells], dtype=float)
    if not (bad := np.isnan(scores)).any():
        return rows, scores
    texts = Counter(str(cells[at]) for at in np.flatnonzero(bad))
    problem = (
        f"In {bad.sum():,} of the {len(bad):,} {name} rows, {task.label_column!r} is not a number: "
        f"{_counted(texts)} (first at {row_place(rows, name, int(bad.argmax()) + 1)})."
    )
    # To leave out scores such as 1.2k would teach another scale than the sheet's.
    if bad.all() or (task.score_scale is None and any(map(str.isdigit, "".join(texts)))):
        raise UserError(f"{problem} Write plain numbers, as in 1250.5, or check task.label_column.")
    if not skips:
        raise UserError(f"{problem} Write numbers, or set data.incomplete_rows=skip.")
    logger.warning("%s They are left out.", problem)
    return without_rows(rows, bad), scores[~bad]


def _without_totals(read: list[tuple[Any, np.ndarray]]) -> list[tuple[Any, np.ndarray]]:
    """A file's row of totals would outweigh all the others. It may have been held out."""
    splits = Splits(*(rows for rows, _ in read))
    scores = np.concatenate([part for _, part in read])
    is_total = np.zeros(len(scores), bool)
    files = np.array(list(_files(splits)), object)
    for members in (np.flatnonzero(files == name) for name in dict.fromkeys(files)):
        if (at := find_total(scores[members])) is not None:
            is_total[members[at]] = True
            place = _place(splits, members[at])
            logger.warning("%s is left out, since its score is the sum of the others.", place)
    return [
        (without_rows(rows, totals), part[~totals]) if totals.any() else (rows, part)
        for (rows, part), totals in zip(read, np.split(is_total, [len(splits.train)]), strict=True)
    ]


def _check_learnable(splits: Splits, learned: np.ndarray, checked: np.ndarray) -> None:
    scores = np.concatenate([learned, checked])
    if (wild := find_wild(scores)).any():
        at, others = int(wild.argmax()), scores[~wild]
        raise UserError(
            f"{_place(splits, at)}: the score {scores[at]:.15g} is far from the others, which lie "
            f"between {others.min():g} and {others.max():g}, and would outweigh them all. Correct "
            f"or remove such rows ({wild.sum():,} in all). If they are right, set "
            f"task.score_scale={np.ptp(scores) / 16:.2g}."
        )
    size = np.abs(scores).max()
    if not (1e-25 < size < 1e25 and learned.std() > 1e-5 * abs(learned.mean())):
        raise UserError(
            f"A model cannot tell scores between {scores.min():.15g} and {scores.max():.15g} apart "
            "in float32. Give them in other units, or subtract what they have in common."
        )


def _files(splits: Splits) -> Iterator[str]:
    """Each row's source, through both splits."""
    for rows in splits:
        names = [source.rpartition(",")[0] for source in rows.origins.sources]
        yield from map(names.__getitem__, rows.origins.source_of)


def _check_each_file_has(columns: list[str], splits: Splits) -> None:
    """An empty cell is a row with no tags, but a file without the column says nothing of them."""
    present: dict[str, set[str]] = defaultdict(set)
    for name, row in zip(_files(splits), chain(*map(each_row, splits)), strict=True):
        present[name].update(column for column, cell in row.items() if cell is not None)
    for name, column in product(present, columns):
        if column not in present[name]:
            raise UserError(
                f"{name} has no tags in a column {column!r}. Add the column, or check "
                "task.label_column and task.label_columns."
            )


def _count_tags(task: TaskConfig, rows: Any, name: str) -> Counter[str]:
    counts: Counter[str] = Counter()
    for number, row in enumerate(each_row(rows), start=1):
        try:
            counts.update(dict.fromkeys(tags := read_tags(task, row), 1))
            if gaps := [t for t in tags if t.lower() in _MISSING and t not in task.labels]:
                raise RowError(
                    f"the tag {gaps[0]!r} may stand for no tag or for a gap. Empty the cell or "
                    "remove the row. If it is a tag, list all the tags in task.labels."
                )
        except RowError as error:
            raise error.located(rows, name, number) from None
    if not counts:
        columns = ", ".join(map(repr, task.tag_columns))
        key = "task.label_columns" if task.label_columns else "task.label_column"
        raise UserError(f"No {name} row has a tag in {columns}. Check {key}.")
    return counts


def _counted(counts: Counter[str]) -> str:
    shown = [f"{shorten(text, 30)!r} ({rows:,})" for text, rows in counts.most_common(10)]
    return ", ".join(shown) + f" and {len(counts) - 10:,} more" * (len(counts) > 10)
