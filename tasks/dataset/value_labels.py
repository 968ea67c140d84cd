"""The labels that Stata, SPSS and R keep for a column's codes."""

from collections.abc import Sequence
from itertools import combinations

from pafflow.tasks.files.datafile import FileRows
from pafflow.tasks.files.hints import shown


def value_labels(files: Sequence[FileRows], name: str, notes: list[str]) -> dict[str, str]:
    """Those of all files together, or none if two files disagree."""
    kinds: dict[tuple[tuple[str, str], ...], FileRows] = {}
    for file in files:
        if (at := file.position(name)) is not None:
            kinds.setdefault(tuple(file.header.labels.get(file.header.columns[at], {}).items()), file)
    for one, other in combinations(kinds, 2):
        if difference := _difference(dict(one), dict(other)):
            notes.append(
                f"`{name}` may be coded differently in {kinds[one].name} and {kinds[other].name}: {difference}. "
                "The codes were stacked as they are, without their labels."
            )
            return {}
    return {code: label for labels in reversed(kinds) for code, label in labels}


def codes_of(labels: dict[str, str], text: str) -> list[str]:
    """The codes that have this label: as it is written, or else in any letter case."""
    exact = [code for code, label in labels.items() if label == text]
    return exact or [code for code, label in labels.items() if _folded(label) == _folded(text)]


def _difference(one: dict[str, str], other: dict[str, str]) -> str | None:
    for code, label in one.items():
        if code in other and _folded(other[code]) != _folded(label):
            return f"{code} is {shown(label)} in one, and {shown(other[code])} in the other"
        if code not in other and (codes := [each for each in codes_of(other, label) if each not in one]):
            return f"{shown(label)} is {code} in one, and {codes[0]} in the other"
    return None


def _folded(label: str) -> str:
    return " ".join(label.casefold().split())
