"""The base class of every part of a config."""

from typing import ClassVar

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A group of config keys. Unknown keys are errors, and every field has a description.

    A key that may be left out has a default, or None: a dumped config states every value, so
    nothing may depend on which keys were written.
    """

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, populate_by_name=True, protected_namespaces=()
    )

    path_keys: ClassVar[tuple[str, ...]] = ()
    """Dotted keys that may name a file or folder to read. The loader makes them absolute."""

    displaces: ClassVar[dict[str, tuple[str, ...]]] = {}
    """For a dotted `key` or `key=value`, the file's keys that such an override does away with."""
