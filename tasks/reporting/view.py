"""One analysis's published rows, with what the report needs to know of their subgroups and scenarios."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import polars as pl

from pafflow.config.analysis import Analysis
from pafflow.tasks.reporting.states import State, find_states
from pafflow.tasks.reporting.text.words import capital, level_text, series, spoken
from pafflow.tasks.results.levels import in_order
from pafflow.tasks.results.schema import ALL, STANDARDIZED, Results

Labels = tuple[str, ...]
_YEAR = re.compile(r"((?:19|20)[0-9]{2})(?:\s*[-–/]\s*(?:[0-9]{2}){1,2})?")


@dataclass(frozen=True)
class Axis:
    """A `by` column."""

    place: int
    column: str
    levels: list[str]  # the real ones
    totals: list[str]  # All, Standardized, both or neither
    states: dict[str, State]
    years: dict[str, int]

    @property
    def name(self) -> str:
        return spoken(self.column)

    @property
    def labels(self) -> list[str]:
        return [*self.levels, *self.totals]

    @property
    def holds_fips(self) -> bool:
        return any(level.isdigit() for level in self.states)

    def show(self, label: str) -> str:
        return self.states[label].name if label in self.states else label.strip() or "(blank)"

    def describe(self, label: str) -> str:
        """The label where no heading says what it is."""
        if label in self.totals:
            return f"every {self.name}" if label == ALL else f"standardised for {self.name}"
        if label in self.states:
            return self.show(label)
        if label in ("0", "1"):
            return f"{self.name} = {label}"
        return f"{self.name} “{label}”" if label[:1].isalpha() else f"{self.name} {self.show(label)}"


@dataclass(frozen=True)
class Subject:
    name: str  # as in the tables
    kind: Literal["exposure", "joint", "share", "own"]
    variables: list[str]

    @property
    def label(self) -> str:
        names = series(map(spoken, self.variables))
        words = {"exposure": names, "joint": f"{names} together", "share": f"{names}, average share"}
        return words.get(self.kind, self.name)


@dataclass(frozen=True)
class Row:
    """A row of `estimates` or `contrasts`."""

    labels: Labels
    is_total: bool
    values: dict[str, Any]

    def __getitem__(self, column: str) -> Any:
        return self.values[column]

    @property
    def is_suppressed(self) -> bool:
        return (self["note"] or "").startswith("suppressed")

    @property
    def is_sound(self) -> bool:
        return self["paf"] is not None and not self["flag"]

    @property
    def why_empty(self) -> str:
        return "suppressed" if self.is_suppressed else "not estimable"


class View:
    def __init__(self, results: Results, analysis: Analysis) -> None:
        self.results, self.analysis = results, analysis
        self.design = results.config.design
        estimates = self.table("estimates")
        spelt = {column.lower(): column for column in estimates.columns}
        self.axes = [self._axis(place, estimates[spelt[name.lower()]]) for place, name in enumerate(analysis.by)]
        self.rows = self.rows_of("estimates")
        self.scenarios = {scenario.name: scenario for scenario in _scenarios(analysis, estimates["scenario"])}
        self._index = {(row["scenario"], row.labels): row for row in self.rows}

    def table(self, name: str) -> pl.DataFrame:
        return getattr(self.results, name).filter(pl.col("analysis") == self.analysis.name)

    def rows_of(self, name: str) -> list[Row]:
        rows = []
        for values in self.table(name).iter_rows(named=True):
            labels = tuple(values[axis.column] for axis in self.axes)
            rows.append(Row(labels, any(labels[axis.place] in axis.totals for axis in self.axes), values))
        return rows

    def _axis(self, place: int, column: pl.Series) -> Axis:
        kinds = ((ALL, self.analysis.rollup), (STANDARDIZED, self.analysis.standardize))
        totals = [label for label, names in kinds if column.name.lower() in map(str.lower, names)]
        levels = in_order(label for label in column.unique(maintain_order=True) if label not in totals)
        years = {level: int(match[1]) for level in levels if (match := _YEAR.fullmatch(level))}
        is_time = len(set(years.values())) == len(levels) > 1
        return Axis(place, column.name, levels, totals, find_states(column.name, levels), years if is_time else {})

    def row(self, scenario: Subject, labels: Labels) -> Row | None:
        return self._index.get((scenario.name, labels))

    def of(self, scenario: Subject) -> list[Row]:
        return [row for row in self.rows if row["scenario"] == scenario.name]

    def overall(self, scenario: Subject) -> Row | None:
        """The row for everyone, if the analysis has one."""
        if all(ALL in axis.totals for axis in self.axes):
            return self.row(scenario, (ALL,) * len(self.axes))
        return None

    def describe(self, labels: Labels, axes: Sequence[Axis] | None = None) -> str:
        """The subgroup in words. Columns that are rolled up go unsaid."""
        chosen = self.axes if axes is None else axes
        said = [axis for axis in chosen if not (labels[axis.place] == ALL and ALL in axis.totals)]
        return ", ".join(axis.describe(labels[axis.place]) for axis in said)

    @cached_property
    def leading(self) -> list[Subject]:
        """The scenarios to speak of and draw, the main one first. Shares belong with their joint PAF."""
        whole = [scenario for scenario in self.scenarios.values() if scenario.kind != "share"]
        return sorted(whole, key=lambda scenario: scenario.kind != "joint")

    @property
    def outcome(self) -> str:
        """Empty if the outcome's name would add nothing to the word "cases"."""
        name = self.analysis.model.partition("~")[0].strip().strip("`")
        if self.analysis.case is not None:
            return f"{spoken(name)} = {level_text(self.analysis.case)}"
        return "" if name.lower() in ("case", "cases", "y", "outcome", "status") else spoken(name)

    @property
    def cases(self) -> str:
        return f"cases of {self.outcome}" if self.outcome else "cases"

    @property
    def ci(self) -> str:
        return f"{100 * self.analysis.level:.10g}% CI"

    def subject(self, scenario: Subject) -> str:
        """What a scenario's PAF is, as a heading."""
        verb = f"prevented under “{scenario.name}”" if scenario.kind == "own" else f"attributable to {scenario.label}"
        return capital(f"{self.cases} {verb}")


def _scenarios(analysis: Analysis, names: pl.Series) -> list[Subject]:
    # By the config, not by the look of a name: a user's scenario may be called `a+b`. Later entries win.
    exposures = analysis.exposure
    known = [Subject("+".join(exposures), "joint", exposures)]
    known += [Subject(f"average:{name}", "share", [name]) for name in exposures]
    known += [Subject(name, "exposure", [name]) for name in exposures]
    known += [Subject(own.name, "own", list(own.set)) for own in analysis.scenario]
    by_name = {scenario.name: scenario for scenario in known}
    return [by_name[name] for name in names.unique(maintain_order=True)]
