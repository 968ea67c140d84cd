"""The SQL, one commented query a file, and the quoting that keeps users' text from becoming code."""

from functools import cache
from pathlib import Path
from string import Template


@cache
def _template(name: str) -> Template:
    return Template((Path(__file__).parent / f"{name}.sql").read_text(encoding="utf-8"))


def query(name: str, /, **parts: object) -> str:
    """The query `name` with its `$parts` filled in. Parts are SQL: quote names and text first."""
    return _template(name).substitute(parts)


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
