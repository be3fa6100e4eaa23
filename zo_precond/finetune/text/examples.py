"""Tokenised rows, kept in a temporary file so that a data set need not fit in memory."""

import pickle
import tempfile
import weakref
from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

from zo_precond.settings.failures import system_error


@dataclass
class Example:
    prompt: list[int]
    """With the model's special tokens, and its mask if it takes one."""
    continuations: list[list[int]] = field(default_factory=list)
    """What the model is scored on after the prompt, or in place of the mask."""
    label: int = -1
    """The right class, or -1 for none."""
    values: list[float] = field(default_factory=list)
    """What each output of a head is to be. Or at the start, each continuation's log-probability,
    or the loss of each token of a reply that the model wrote then."""
    references: list[str] = field(default_factory=list)
    """The texts that count as right when the model writes one."""
    calls: list[dict[str, Any]] | None = None
    """Where there are tools: the name and the arguments of each call that the reply is to make."""
    row: dict[str, Any] | None = None
    """The row itself, kept only for a reward function."""
    cut: bool = False
    learned: list[int] | None = None
    """The places in the one continuation that have a loss, if some are only read."""
    generation_prompt: list[int] | None = None
    """What the model writes after, if that is not `prompt`."""
    record: dict[str, Any] | None = None
    """For a reward of TRL's form: every cell of the row, with its own type."""
    asked: str | list[dict[str, Any]] = ""
    """For a reward: the prompt as text or as messages."""
    had_messages: bool = False
    """Whether the data gave the prompt as messages."""
    place: str = ""
    """Where the row is from, for a reward's errors."""
    scored: dict[tuple[str, tuple[int, ...]], list[float | None]] = field(default_factory=dict)
    """The rewards of each text that the model has predicted for this copy of the example."""

    @property
    def targets(self) -> list[list[int]]:
        """The tokens of each continuation that have a loss."""
        if self.learned is None:
            return self.continuations
        return [[self.continuations[0][at] for at in self.learned]]


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # Closing tries again to write what a full disk has refused.
        file.close()


class Examples:
    """A list of examples that only grows."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed with this object
        weakref.finalize(self, _discard, self._file)
        self._offsets = array("q", [0])
        self.lengths = array("i")
        self.labels = array("i")
        self.cut = 0

    @classmethod
    def of(cls, examples: Iterable[Example]) -> "Examples":
        stored = cls()
        for example in examples:
            stored.append(example)
        return stored

    def append(self, example: Example) -> None:
        if self._file.tell() != self._offsets[-1]:
            self._file.seek(self._offsets[-1])
        try:
            size = self._file.write(pickle.dumps(vars(example)))
            self._file.flush()
        except OSError as error:
            raise system_error(error) from None
        self._offsets.append(self._offsets[-1] + size)
        self.lengths.append(len(example.prompt) + max(map(len, example.continuations), default=0))
        self.labels.append(example.label)
        self.cut += example.cut

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: int) -> Example:
        index = range(len(self))[index]
        self._file.seek(self._offsets[index])
        size = self._offsets[index + 1] - self._offsets[index]
        return Example(**pickle.loads(self._file.read(size)))

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(len(self)))
