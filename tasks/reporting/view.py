"""One analysis's published rows, with what the report needs to know of their subgroups and scenarios."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import MISSING, dataclass, fields
from functools import cached_property
from itertools import compress
from typing import Any

import polars as pl

from pafflow.config.analysis import Analysis
from pafflow.config.base import Level
from pafflow.notes import Note
from pafflow.tasks.designs import study_for
from pafflow.tasks.reporting.rows import Contrast, Row, Subject, TermRow, UsedFit
from pafflow.tasks.reporting.states import State, find_states
from pafflow.tasks.results.levels import in_order
from pafflow.tasks.results.remarks import Remark, Said
from pafflow.tasks.results.schema import ALL, STANDARDIZED, Kind, Labels, Layout, Results
from pafflow.tasks.results.words import capital, labelled, level_text, spoken

_CALL = re.compile(r"(cbind|(?:survival::)?Surv)\s*\((.*)\)", re.DOTALL)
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
    names: dict[str, str]  # each level's value label, or the level itself

    @property
    def name(self) -> str:
        return spoken(self.column)

    @property
    def labels(self) -> list[str]:
        return [*self.levels, *self.totals]

    @property
    def holds_fips(self) -> bool:
        return any(self.names[level].isdigit() for level in self.states)

    def show(self, label: str) -> str:
        return self.states[label].name if label in self.states else self.names.get(label, label).strip() or "(blank)"

    def describe(self, label: str) -> str:
        """The label where no heading says what it is."""
        if label in self.totals:
            return f"every {self.name}" if label == ALL else f"standardised for {self.name}"
        if label in self.states:
            return self.show(label)
        if (name := self.show(label)) in ("0", "1"):
            return f"{self.name} = {name}"
        return f"{self.name} “{name}”" if name[:1].isalpha() else f"{self.name} {name}"


class View:
    def __init__(self, results: Results, analysis: Analysis) -> None:
        self.results, self.analysis = results, analysis
        self.study, self.layout = study_for(results.config.design), Layout(results.config)
        estimates = self.table("estimates")
        self.axes = [self._axis(at, estimates[self.layout.by[name.lower()]]) for at, name in enumerate(analysis.by)]
        self.scenarios = {scenario.name: scenario for scenario in _scenarios(analysis, estimates["scenario"])}
        self.rows = [
            Row(labels, subject, kind != Kind.CELL, *said, *values)
            for (labels, subject, said, values), kind in zip(
                self._remarked("estimates", Row), estimates[self.layout.name("kind")], strict=True
            )
        ]
        self._index = {(row.subject, row.labels): row for row in self.rows}

    def table(self, name: str) -> pl.DataFrame:
        return getattr(self.results, name).filter(pl.col("analysis") == self.analysis.name)

    def _read(self, table: pl.DataFrame, kind: type) -> Iterator[tuple[Labels, tuple[Any, ...]]]:
        """Each row's labels, and its values for those fields of `kind` that are columns."""
        names = {self.layout.name(field.name): field.default for field in fields(kind) if field.default is not MISSING}
        columns = [table[name].to_list() if name in table else [empty] * len(table) for name, empty in names.items()]
        labels = table.select(axis.column for axis in self.axes).rows() if self.axes else [()] * len(table)
        return zip(labels, zip(*columns, strict=True), strict=True)

    def _remarked(self, name: str, kind: type) -> Iterator[tuple[Labels, Subject, Said, tuple[Any, ...]]]:
        table = self.table(name)
        said = compress(self.results.said[name], getattr(self.results, name)["analysis"] == self.analysis.name)
        for (labels, values), scenario, own in zip(self._read(table, kind), table["scenario"], said, strict=True):
            yield labels, self.scenarios[scenario], own, values

    @cached_property
    def contrasts(self) -> list[Contrast]:
        rows = []
        for labels, subject, said, values in self._remarked("contrasts", Contrast):
            rows.append(row := Contrast(labels, subject, self._index[subject, labels].is_total, *said, *values))
            row.suppressed = bool(row.noted(Remark.SUPPRESSED))
        return rows

    @cached_property
    def terms(self) -> list[TermRow]:
        table = self.table("coefficients").drop_nulls(["coefficient", "ratio"])
        return [TermRow(labels, *values) for labels, values in self._read(table, TermRow)]

    @cached_property
    def fits(self) -> dict[Labels, UsedFit]:
        table = self.table("models").filter(pl.col("status") == "used")
        return {labels: UsedFit(labels, *values) for labels, values in self._read(table, UsedFit)}

    def _axis(self, place: int, column: pl.Series) -> Axis:
        kinds = ((ALL, self.analysis.rollup), (STANDARDIZED, self.analysis.standardize))
        totals = [label for label, names in kinds if column.name.lower() in map(str.lower, names)]
        levels = in_order(label for label in column.unique(maintain_order=True) if label not in totals)
        names = {level: self.label(column.name, level) for level in levels}
        years = {level: int(match[1]) for level in levels if (match := _YEAR.fullmatch(names[level]))}
        is_time = len(set(years.values())) == len(levels) > 1
        # Codes with labels are states only if the labels say so.
        found = find_states(column.name, list(names.values()))
        states = {level: found[name] for level, name in names.items() if name in found}
        return Axis(place, column.name, levels, totals, states, years if is_time else {}, names)

    def label(self, variable: str, level: Level) -> str:
        return labelled(level_text(level), self.results.value_labels.get(variable.lower(), {}))

    def row(self, scenario: Subject, labels: Labels) -> Row | None:
        return self._index.get((scenario, labels))

    def of(self, scenario: Subject) -> list[Row]:
        return [row for row in self.rows if row.subject == scenario]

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
        name = self.analysis.model.partition("~")[0].strip()
        if call := _CALL.fullmatch(name):
            name = call[2].split(",")[-1 if self.analysis.has_follow_up else 0].split("event =")[-1].strip()
        name = name.strip("`")
        if self.analysis.case is not None:
            return f"{spoken(name)} = {self.label(name, self.analysis.case)}"
        return "" if name.lower() in ("case", "cases", "y", "outcome", "status") else spoken(name)

    @property
    def cases(self) -> str:
        return f"cases of {self.outcome}" if self.outcome else "cases"

    @property
    def references(self) -> dict[str, str]:
        """The reference levels in words, by the variables' names in lower case."""
        return {name.lower(): self.label(name, level) for name, level in self.analysis.reference.items()}

    @cached_property
    def general_notes(self) -> list[Note | str]:
        """The analysis's warnings that every estimate's note repeats."""
        warnings = self.results.warnings[self.analysis.name]
        return [note for note in warnings if all(note in row.notes for row in self.rows if not row.is_empty)]

    @property
    def is_yearly(self) -> bool:
        return any(row.noted(Remark.YEARLY) for row in self.rows)

    @property
    def ci(self) -> str:
        return f"{100 * self.analysis.level:.10g}% CI"

    def subject(self, scenario: Subject) -> str:
        """What a scenario's PAF is, as a heading."""
        verb = f"prevented under “{scenario.name}”" if scenario.kind == "own" else f"attributable to {scenario.label}"
        return capital(f"{self.cases} {verb}")


def sections_of(results: Results) -> list[list[View]]:
    """Each analysis by subgroups stands alone, and those without any stand together."""
    groups: dict[str | None, list[View]] = {}
    for analysis in results.config.analysis:
        groups.setdefault(analysis.name if analysis.by else None, []).append(View(results, analysis))
    return list(groups.values())


def _scenarios(analysis: Analysis, names: pl.Series) -> list[Subject]:
    # By the config, not by the look of a name: a user's scenario may be called `a+b`. Later entries win.
    exposures = analysis.exposure
    known = [Subject("+".join(exposures), "joint", tuple(exposures))]
    known += [Subject(f"average:{name}", "share", (name,)) for name in exposures]
    known += [Subject(name, "exposure", (name,)) for name in exposures]
    known += [Subject(own.name, "own", tuple(own.set)) for own in analysis.scenario]
    by_name = {scenario.name: scenario for scenario in known}
    return [by_name[name] for name in names.unique(maintain_order=True)]
