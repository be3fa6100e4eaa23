"""Read the JSON files that a run wrote, which may since have been cut short or edited."""

import json
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel, Field, ValidationError

from zo_precond.settings.errors import UserError


class DamagedError(UserError):
    """A stored file is not as it was written."""


class Record(BaseModel, strict=True, protected_namespaces=()):
    """The keys of a stored file that are read again. A key that came later has a default."""

    VERSION: ClassVar[int] = 1

    @classmethod
    def read(cls, path: Path, remedy: str) -> dict[str, Any]:
        """The file's contents, checked. `remedy` says what to do if it is damaged."""
        try:
            content = json.loads(path.read_bytes())
            if (version := int(content["version"])) not in range(1, cls.VERSION + 1):
                raise UserError(
                    f"{path} is of version {version}, and this release reads up to version "
                    f"{cls.VERSION}. Use a newer zo-precond."
                )
            cls.model_validate(content)
        except ValidationError as error:
            cause = f"{'.'.join(map(str, error.errors()[0]['loc']))} is missing or wrong"
        except OSError as error:
            cause = str(error.strerror)
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            cause = "it is not a whole JSON object with a version"
        else:
            return content
        raise DamagedError(f"{path} is damaged ({cause}). {remedy}")


class Summary(Record):
    initial: dict[str, float | None]
    final: dict[str, float | None]
    steps: int
    saved_step: int
    stopped_early: bool
    forward_passes: int
    curvature_passes: int
    seconds: float
    peak_memory_bytes: float
    peak_device_memory_bytes: float = 0
    processes: int
    longest_row: int = 0
    model_files: dict[str, str | None] = {}


class _RowHashes(BaseModel):
    train: str
    validation: str


class Identity(Record):
    VERSION: ClassVar[int] = 2

    settings: dict[str, Any]
    rows: _RowHashes
    limits: dict[str, int | None]
    fractional_limits: dict[str, float] = {}
    base: dict[str, Any] = {}


class _Trace(BaseModel):
    name: str
    size: int
    trace: float | None


class _Band(BaseModel):
    layers: list[str] = Field(min_length=1)
    curvature: float | None
    error: float | None = None
    weight: float | None
    # Version 1 had these, and no error.
    source: str | None = None
    slope: float | None = None


class Curvature(Record):
    VERSION: ClassVar[int] = 2

    tensors: list[_Trace]
    bands: list[_Band] = []
