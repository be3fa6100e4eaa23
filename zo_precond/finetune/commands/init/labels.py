"""The labels that the data has, and the words or choices that they stand for."""

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from zo_precond.finetune.commands.init.model_choice import Model
from zo_precond.finetune.data.fields.labels import canonical_label, fold
from zo_precond.finetune.data.fields.targets import commonest_spellings
from zo_precond.settings.errors import UserError, shorten, suggest


def count_labels(cells: Iterable[str]) -> dict[str, int]:
    """The rows of each label, under its commonest spelling. Numbers are in order of size."""
    counts = Counter(cell.strip() for cell in cells)
    rows = Counter(map(canonical_label, counts.elements()))
    return {label: rows[canonical_label(label)] for label in commonest_spellings(counts)}


def label_words(labels: Sequence[str], given: Sequence[str], model: Model) -> dict[str, str]:
    """Words for each label: those `given`, or its own name, or failing that a number.

    Even a number, which tells the model nothing, is learned sooner than a new head is.
    """
    words = {label: _as_words(label) for label in labels}
    if _fault(words, model):
        words = {label: str(number) for number, label in enumerate(labels)}
    by_spelling = {canonical_label(label): label for label in labels}
    for argument in given:
        label, _, word = argument.rpartition("=")
        if not label or not word.strip():
            raise UserError(f"--label-word {shorten(argument)!r}: write LABEL=WORD, as in 0=bad.")
        if canonical_label(label) not in by_spelling:
            hint = suggest(label, labels)
            raise UserError(f"--label-word: no row has the label {label!r}. {hint}")
        words[by_spelling[canonical_label(label)]] = word.strip()
    if fault := _fault(words, model):
        raise UserError(f"{fault}. Give other words with --label-word.")
    # To a causal model's tokenizer, a word inside a text begins with its space.
    return {label: f" {word}" if model.kind == "causal" else word for label, word in words.items()}


def choice_labels(found: Iterable[str], count: int, column: str) -> list[str]:
    """The label of each of `count` choices in turn, or nothing if they are numbered from 0."""
    seen = {re.sub(r"^0+(?=[0-9])", "", canonical_label(label)) for label in found}
    from_zero = [str(number) for number in range(count)]
    from_one = [str(number + 1) for number in range(count)]
    for names in (from_zero, from_one, list(string.ascii_uppercase[:count])):
        if seen <= set(map(canonical_label, names)):
            return [] if names is from_zero else names
    shown = ", ".join(repr(shorten(label, 20)) for label in sorted(seen)[:8])
    raise UserError(
        f"The column {column!r} must say which of the {count} choices is right, by its number or "
        f"by its letter, but it holds {shown}. Name another with --label-column."
    )


def _as_words(label: str) -> str:
    if not any(map(str.isalpha, label)):
        return canonical_label(label) if canonical_label(label).isdecimal() else ""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", label)
    return " ".join(re.findall(r"[^\W_]+", spaced)) if spaced.isascii() else label


def _fault(words: dict[str, str], model: Model) -> str | None:
    for word in words.values():
        if not (word and _can_spell(model, word)):
            return f"The model's tokenizer cannot spell {word!r}"
    word, count = Counter(map(_bare, words.values())).most_common(1)[0]
    return f"Two labels have the word {word!r}" if count > 1 else None


def _bare(word: str) -> str:
    """A word as an uncased tokenizer sees it."""
    return "".join(
        c for c in unicodedata.normalize("NFD", fold(word)) if not unicodedata.combining(c)
    )


def _can_spell(model: Model, word: str) -> bool:
    if model.tokenizer is None:
        # The default models know Latin letters with their accents. Of others they know only some.
        return _bare(word).isascii()
    tokens = model.tokenizer.encode(word, add_special_tokens=False)
    return model.tokenizer.unk_token_id not in tokens
