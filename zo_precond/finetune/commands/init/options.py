"""What the user may say in place of a guess."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    task: str | None = None
    model: str | None = None
    text_columns: Sequence[str] = ()
    label_column: str | None = None
    choice_columns: Sequence[str] = ()
    label_words: Sequence[str] = ()
    """Each as `LABEL=WORD`."""
    reward: str | None = None
    validation: str | None = None
