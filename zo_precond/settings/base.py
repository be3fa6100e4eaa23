"""The base class of every part of a config."""

from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A group of config keys. Unknown keys are errors, and every field has a description.

    A key that may be left out has a default, or None. A section knows which keys were stated, so
    a validator gives a default that depends on other keys with `default_to`.
    """

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, populate_by_name=True, protected_namespaces=()
    )

    path_keys: ClassVar[tuple[str, ...]] = ()
    """Dotted keys that may name a file or folder to read. The loader makes them absolute."""

    displaces: ClassVar[dict[str, tuple[str, ...]]] = {}
    """For a dotted `key` or `key=value`, the file's keys that such an override does away with."""

    def default_to(self, **defaults: Any) -> None:
        """Give values to those of these keys that are None, without making them stated."""
        self.__dict__.update({k: v for k, v in defaults.items() if getattr(self, k) is None})

    def states(self, dotted: str) -> bool:
        """Whether the key was given or assigned, rather than left to its default."""
        name, _, rest = dotted.partition(".")
        return getattr(self, name).states(rest) if rest else name in self.model_fields_set

    def stated_values(self) -> dict[str, Any]:
        """The document of the keys that are stated."""
        sections = {k: v.stated_values() for k, v in self if isinstance(v, Section)}
        return self.model_dump(mode="json", exclude_unset=True) | sections
