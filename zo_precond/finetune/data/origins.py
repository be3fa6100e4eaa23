"""Where each row was read from, for a message about it after rows were held out or dropped."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Origins:
    sources: tuple[str, ...]
    """Each source's name and unit, as in "a.csv, line"."""
    source_of: np.ndarray
    places: np.ndarray
    columns: Mapping[str, bool]
    """Each of the sources' columns, and whether it was read."""

    def select(self, keep: np.ndarray) -> "Origins":
        return replace(self, source_of=self.source_of[keep], places=self.places[keep])

    def describe(self, index: int) -> str:
        return f"{self.sources[self.source_of[index]]} {self.places[index]}"
