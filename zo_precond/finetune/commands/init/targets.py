"""Columns of scores, of tags, and of a tag for each token, which all look like classes."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from typing import Any

from zo_precond.finetune.commands.init.columns import MAX_LABELS, Column
from zo_precond.finetune.data.fields.labels import canonical_label
from zo_precond.finetune.data.fields.row_error import RowError
from zo_precond.finetune.data.fields.scores import parse_score
from zo_precond.finetune.data.fields.targets import TRUTHS, split_tags
from zo_precond.settings.errors import UserError, shorten

JUDGEMENTS = ("score", "rating", "stars", "similarity", "relatedness", "grade")
SCORES = (*JUDGEMENTS, "price", "value")
TAGS = ("tags", "labels", "topics", "categories", "genres", "classes", "intents", "emotions")
# Up to these numbers of values, a scale is learned as well by its classes.
_FEW_FRACTIONS, _FEW_WHOLE = 5, 11
_LONGEST_TAG = 60
_SPAN_TAG = re.compile(r"O|[BIESLU]-\S+")


def holds_numbers(column: Column) -> bool:
    return sum(parse_score(text) is not None for text in column.texts) >= 0.8 * len(column.texts)


def holds_scores(column: Column) -> bool:
    """Whole numbers may be the codes of classes, unless their name or their count says not."""
    if not holds_numbers(column):
        return False
    spelt = [score for label in column.labels if (score := parse_score(label)) is not None]
    if all(score.is_integer() for score in spelt) and "," not in "".join(column.labels):
        return len(spelt) > (_FEW_WHOLE if column.is_called(SCORES) else MAX_LABELS)
    are_codes = len(set(spelt)) < len(spelt) <= MAX_LABELS  # As 1.1 and 1.10 are.
    return len(spelt) > _FEW_FRACTIONS and not are_codes


def holds_tags(column: Column) -> bool:
    """Whether a few names recur in several combinations, which a class with a comma does not."""
    if not column.is_called(("tags", "labels")) and None not in map(parse_score, column.texts):
        return False  # As 1,250 and 3,5 are.
    try:
        rows = [list(map(canonical_label, split_tags(cell))) for cell in column.cells]
    except RowError:
        return False
    combinations = set(map(frozenset, rows))
    tags = set().union(*combinations)
    if not 2 <= len(tags) <= min(MAX_LABELS, sum(map(len, rows)) / 2):
        return False
    if max(map(len, tags)) > _LONGEST_TAG:
        return False
    alone = {tag for row in combinations if len(row) == 1 for tag in row}
    mixes = any(len(row) > 1 and row & alone for row in combinations)
    return column.is_nested or mixes or len(combinations) > len(tags)


def flag_columns(columns: Sequence[Column]) -> list[Column]:
    """Those that say yes or no, as a column for each tag does. Reading names a stray cell."""

    def holds_flags(column: Column) -> bool:
        strays = sum(canonical_label(text) not in TRUTHS for text in column.texts)
        is_varied = len(column.labels & TRUTHS.keys()) + column.has_gaps > 1
        return is_varied and strays <= len(column.by_row) / 20 + (len(column.by_row) >= 10)

    return list(filter(holds_flags, columns))


def refuse_token_tags(columns: Sequence[Column]) -> None:
    items = {column: list(map(_items, column.cells)) for column in columns}
    lists = [c for c, rows in items.items() if sum(len(r) > 1 for r in rows) >= 0.8 * len(rows)]
    marked = [column for column in lists if _could_mark_tokens(column, items[column])]
    for tags, tokens in product(marked, lists):
        if tokens is not tags and _tags_each_token(tokens, items[tokens], items[tags]):
            raise UserError(
                f"The column {shorten(tags.name)!r} has a tag for each token of "
                f"{shorten(tokens.name)!r}. That is token classification, which no task.kind "
                "trains. Train AutoModelForTokenClassification in your own loop with "
                "zo_precond.row_losses, which takes such labels. If the data is something else, "
                "name it with --task."
            )


def _could_mark_tokens(tags: Column, marks: list[list[str]]) -> bool:
    kinds = {mark for row in marks for mark in row}
    is_few = len(kinds) <= MAX_LABELS and (tags.is_nested or tags.is_called(TAGS))
    return is_few or all(map(_SPAN_TAG.fullmatch, kinds))


def _tags_each_token(tokens: Column, words: list[list[str]], marks: list[list[str]]) -> bool:
    pairs = zip(words, marks, strict=True) if len(words) == len(marks) else ()
    if sum(len(a) == len(b) > 1 for a, b in pairs) < 0.8 * len(words):
        return False
    kinds, vocabulary = ({item for row in rows for item in row} for rows in (marks, words))
    is_sentence = tokens.is_called(("tokens", "words")) or len(set(map(len, words))) > 2
    are_words = len(kinds) < len(vocabulary) and not any(" " in word for word in vocabulary)
    return all(map(_SPAN_TAG.fullmatch, kinds)) or (are_words and is_sentence)


def _items(cell: Any) -> list[str]:
    if isinstance(cell, list) or str(cell).lstrip().startswith("["):
        with suppress(RowError):
            return split_tags(cell)
    return str(cell).split()
