"""The `[data]` table: which files to read, and how."""

import codecs
from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from pafflow.config.base import Levels, Names, Paths, Table

# A preset's variable that the config redefines is kept under this prefix, for the variables built on it.
PRESET_PREFIX = "preset."


class Join(Table):
    paths: Paths = Field(min_length=1)
    on: Names = Field(min_length=1)


class FileOptions(Table):
    """Needed only where a file does not say it itself."""

    member: str | list[str] | None = None
    sheet: str | None = None
    table: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header_row: int | None = Field(default=None, ge=1)

    @field_validator("member", mode="before")
    @classmethod
    def _members_are_names(cls, names: object) -> object:
        listed = isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)
        if not (listed or isinstance(names, str | None)):
            raise ValueError('give a name or a glob in quotes, or a list of them, such as ["a.csv", "b.csv"].')
        return names

    @field_validator("encoding")
    @classmethod
    def _encoding_is_known(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "".encode(name)
            return codecs.lookup(name).name
        except LookupError:
            raise ValueError(f'`{name}` is not an encoding. Common ones: "utf-8", "cp1252", "utf-16".') from None

    @field_validator("delimiter")
    @classmethod
    def _delimiter_is_one_character(cls, text: str | None) -> str | None:
        text = "\t" if text in ("\\t", "tab") else text
        if text is not None and (len(text) != 1 or text in '"\r\n'):
            raise ValueError('give the one character between fields, such as ",", ";" or "\\t".')
        return text


class Data(FileOptions):
    path: Paths = []
    join: Join | None = None
    where: str | None = None
    count: str | None = None
    imputation: str | None = None
    missing: Levels = []
    preset: str | None = None
    synthetic: bool = False
    layout: Path | None = None

    @property
    def preset_file(self) -> Path | None:
        """The user's own preset, as opposed to one that ships with pafflow."""
        return Path(self.preset) if self.preset and self.preset.lower().endswith(".toml") else None
