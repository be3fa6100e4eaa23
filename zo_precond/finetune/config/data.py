"""Where the rows come from."""

import codecs
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from zo_precond.settings.base import Section

Format = Literal["csv", "tsv", "json", "jsonl", "parquet", "xlsx", "text"]
_Path = Annotated[str, Field(min_length=1)]
Paths = _Path | Annotated[list[_Path], Field(min_length=1)]


class DataConfig(Section):
    """The training and validation rows: files, or a `datasets` name."""

    train: Paths | None = Field(
        default=None,
        description="The training rows: a file, a folder, a pattern such as `rows/*.csv`, or a "
        "list of these. It takes the place of `name`.",
    )
    validation: Paths | None = Field(
        default=None,
        description="The validation rows, given as for `train`. Without them, the data set's "
        "validation split is used, or else a share of the training rows is held out.",
    )
    name: str | None = Field(
        default=None,
        min_length=1,
        description="A data set on the hub, or a folder laid out like one.",
    )
    subset: str | None = Field(
        default=None, description="The data set's configuration, such as `sst2`."
    )
    revision: str | None = Field(default=None, description="The data set's branch, tag or commit.")
    train_split: str = Field(default="train", description="The data set's split to train on.")
    validation_split: str | None = Field(
        default=None,
        description="The data set's split to validate on. By default `validation`, if any.",
    )
    columns: dict[str, str] = Field(
        default={},
        description="The data's name for a column that the task calls otherwise, as in "
        "`{label: coarse_label}`. Data without that name is read by the task's own.",
    )
    validation_fraction: float = Field(
        default=0.1,
        gt=0,
        lt=1,
        description="The share to hold out when there are no validation rows.",
    )
    split_by: Literal["prompt", "content", "position"] = Field(
        default="prompt", description="How a stored run held out its validation rows."
    )
    max_train_rows: int | None = Field(
        default=None, ge=1, description="Train on a seeded subset of at most this many rows."
    )
    stream: bool | None = Field(
        default=None,
        description="For `max_train_rows` of a large data set on the hub: `true` draws them from "
        "its first rows, which is biased if it is sorted, and `false` downloads all of it. By "
        "default the run stops and asks.",
    )
    max_validation_rows: int | None = Field(
        default=None, ge=1, description="Validate on a seeded subset of at most this many rows."
    )
    format: Format | None = Field(
        default=None, description="The files' format. By default it follows from their extensions."
    )
    encoding: str | None = Field(
        default=None,
        description="The encoding of text files that are not UTF-8 and have no byte-order mark, "
        "such as `cp1251`.",
    )
    delimiter: str | None = Field(
        default=None, description="What separates a table's cells: one character, or `tab`."
    )
    quoting: bool | None = Field(
        default=None,
        description="Whether double quotes enclose a table's cells. By default they do, except "
        "in a tab-separated file that uses them as ordinary characters.",
    )
    sheet: str | None = Field(
        default=None,
        description="The workbook's sheet. By default the one that has the task's columns.",
    )
    text_rows: Literal["line", "paragraph"] = Field(
        default="line",
        description="What makes a row of a plain text file. Blank lines end a paragraph.",
    )
    incomplete_rows: Literal["error", "skip", "keep"] = Field(
        default="error",
        description="What to do with a row in which a column that the task needs is empty, or "
        "whose conversation is incomplete: stop, skip it and say so, or keep it with empty text.",
    )
    max_row_length: int = Field(
        default=1_000_000,
        ge=1,
        le=1_000_000_000,
        description="The most characters that a row may hold. A longer row is an error.",
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        if encoding is None:
            return None
        try:
            "a".encode(encoding)
        except LookupError:
            raise ValueError(
                f"{encoding!r} is not a text encoding. Try cp1252, cp1251, shift_jis or gb18030."
            ) from None
        return codecs.lookup(encoding).name

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, delimiter: str | None) -> str | None:
        if delimiter in ("tab", r"\t"):
            return "\t"
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"{delimiter!r} cannot separate cells. Give one character, or tab.")
        return delimiter

    @model_validator(mode="after")
    def _file_wins(self) -> Self:
        if self.train is not None:
            self.name = self.subset = self.revision = None
        return self
