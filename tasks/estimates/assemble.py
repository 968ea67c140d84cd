"""From an analysis's rows to its tables."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pafflow.errors import listing
from pafflow.notes import Note, worded
from pafflow.tasks.estimates import details
from pafflow.tasks.estimates.contrasts import contrast_table, pair_rows
from pafflow.tasks.estimates.frames import Frames
from pafflow.tasks.estimates.groups import Group
from pafflow.tasks.estimates.numbers import Numbers
from pafflow.tasks.estimates.summary import Estimates
from pafflow.tasks.estimates.suppression import suppress
from pafflow.tasks.fitting.cell_result import CellResult
from pafflow.tasks.results.remarks import Said
from pafflow.tasks.results.schema import Kind, Layout
from pafflow.tasks.sampling.patterns import Patterns
from pafflow.tasks.sampling.totals import WITHOUT_BY


@dataclass(frozen=True)
class Tables:
    unsuppressed: dict[str, pl.DataFrame]
    published: dict[str, pl.DataFrame]
    said: dict[str, list[Said]]
    notes: list[str]


def make_tables(estimates: Estimates, layout: Layout) -> Tables:
    patterns, results, groups, numbers = estimates.patterns, estimates.results, estimates.groups, estimates.numbers
    analysis = patterns.plan.analysis
    frames, pairs, said = Frames(analysis, layout), pair_rows(patterns, groups), {"estimates": estimates.said()}
    contrasts, said["contrasts"] = contrast_table(frames, estimates, said["estimates"], pairs)
    rows = [row for row, group in enumerate(groups) if group.kind == Kind.CELL]
    labels, cells = [groups[row].labels for row in rows], [results[groups[row].cells[0]] for row in rows]
    df = np.where(numbers.without_variance, np.nan, numbers.design_df[:, 0])[rows]
    tables = {
        "estimates": _estimate_table(frames, estimates, said["estimates"]),
        "coefficients": details.coefficient_table(frames, labels, cells, df),
        "models": details.model_table(frames, labels, cells),
        "contrasts": contrasts,
        "intervals": _interval_table(frames, patterns, groups, numbers),
        "covariance": details.covariance_table(frames, labels, cells),
        "patterns": details.pattern_table(frames, labels, cells, patterns),
    }
    if not patterns.study.samples_population:  # these designs use the normal, and have no df to report
        tables |= {
            name: tables[name].with_columns(pl.col("df").replace(np.inf, None)) for name in ("estimates", "contrasts")
        }
    people = [int(n) for n in patterns.people.values()]
    tables["people"] = pl.DataFrame({"analysis": analysis.name, "group": list(patterns.people), "n": people})
    return Tables(tables, suppress(tables, said, frames, groups, pairs), said, _warnings(patterns, results))


def _estimate_table(frames: Frames, estimates: Estimates, said: list[Said]) -> pl.DataFrame:
    groups, names = estimates.groups, [target.name for target in estimates.patterns.plan.targets]
    columns = estimates.numbers.columns(frames.analysis.level) | {
        "scenario": names * len(groups),
        "measure": [frames.analysis.measure] * len(said),
        "status": estimates.status,
        "model": estimates.model,
        "flag": [worded(row.flags) for row in said],
        "note": [worded(row.notes) for row in said],
        "kind": [group.kind.value for group in groups for _ in names],
        "suppressed": [False] * len(said),
    }
    return frames.make("estimates", [group.labels for group in groups], np.arange(len(said)) // len(names), columns)


def _interval_table(frames: Frames, patterns: Patterns, groups: list[Group], numbers: Numbers) -> pl.DataFrame:
    kinds = list(numbers.intervals)
    names = [target.name for target in patterns.plan.targets for _ in kinds]
    lower, upper = np.array(list(numbers.intervals.values())).transpose(1, 2, 3, 0)
    columns = {
        "scenario": names * len(groups),
        "interval": kinds * numbers.estimable.size,
        "paf": np.repeat(numbers.paf.value, len(kinds)),
        "paf_lower": lower,
        "paf_upper": upper,
    }
    return frames.make("intervals", [group.labels for group in groups], np.arange(lower.size) // len(names), columns)


def _warnings(patterns: Patterns, results: list[CellResult]) -> list[str]:
    analysis = patterns.plan.analysis
    notes: list[Note | str] = [
        *patterns.notes,
        *patterns.warnings,
        *dict.fromkeys(note for result in results for note in result.notes),
    ]
    if people := patterns.cells.left_out[WITHOUT_BY]:
        notes.append(f"{people:,.0f} people are in no cell and no total, as they lack {listing(analysis.by)}")
    return [f"Analysis `{analysis.name}`: {note}." for note in notes]
