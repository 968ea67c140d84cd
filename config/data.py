"""The `[data]` table: which files to read, and how."""

from pafflow.config.base import Levels, Names, Paths, Table


class Join(Table):
    paths: Paths
    on: Names


class Data(Table):
    path: Paths = []
    join: Join | None = None
    where: str | None = None
    count: str | None = None
    missing: Levels = []
    preset: str | None = None
    synthetic: bool = False
