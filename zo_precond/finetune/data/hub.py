"""Data sets that the `datasets` library opens: hub names and folders."""

import os
import re
from typing import Any

from zo_precond.finetune.config.data import DataConfig
from zo_precond.settings.errors import UserError, shorten, suggest


class DatasetSource:
    """The splits of a hub data set, a folder laid out like one, or a `save_to_disk` folder."""

    def __init__(self, name: str, options: DataConfig) -> None:
        self.name, self.options = name, options
        self._saved = any(
            os.path.exists(os.path.join(name, file)) for file in ("state.json", "dataset_dict.json")
        )
        opened = self._open()
        self.splits: dict[str, Any] = opened if isinstance(opened, dict) else {"train": opened}

    def split(self, name: str, key: str) -> Any:
        """The split `name`, or a slice such as `train[:1000]`. `key` is where it was asked for."""
        if name in self.splits:
            return self.splits[name]
        if not self._saved and re.search(r"[\[+]", name):
            return self._open(split=name)
        hint = suggest(name, map(str, self.splits))
        raise UserError(f"The data set {self.name} has no split {name!r} ({key}). {hint}")

    def _open(self, **keywords: str) -> Any:
        import datasets

        try:
            if self._saved:
                return datasets.load_from_disk(self.name)
            options = self.options
            return datasets.load_dataset(
                self.name, options.subset, revision=options.revision, **keywords
            )
        # The library and its HTTP client raise a dozen unrelated types for a wrong name.
        except Exception as error:
            reason = shorten(" ".join(str(error.__cause__ or error).split()), 400).rstrip(".")
            raise UserError(
                f"Cannot load the data set {self.name}: {reason}. Check data.name, data.subset "
                "and the network, or name a file with data.train=FILE."
            ) from error
