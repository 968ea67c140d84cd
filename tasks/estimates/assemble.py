"""The step `estimate`: from an analysis's fitted cells to its tables."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from pafflow.config.schema import Flags
from pafflow.errors import listing
from pafflow.tasks.estimates import details
from pafflow.tasks.estimates.contrasts import contrast_table, pair_rows
from pafflow.tasks.estimates.flags import flag_rows
from pafflow.tasks.estimates.frames import Frames
from pafflow.tasks.estimates.groups import Group, build_groups
from pafflow.tasks.estimates.numbers import Figures, compute_figures
from pafflow.tasks.estimates.remarks import describe_rows
from pafflow.tasks.estimates.suppression import suppress
from pafflow.tasks.fitting.batches import CellResult
from pafflow.tasks.sampling.patterns import Patterns
from pafflow.tasks.sampling.totals import WITHOUT_BY


@dataclass(frozen=True)
class Tables:
    unsuppressed: dict[str, pl.DataFrame]
    published: dict[str, pl.DataFrame]
    notes: list[str]


def make_tables(patterns: Patterns, results: list[CellResult], limits: Flags, by: dict[str, str]) -> Tables:
    analysis = patterns.plan.analysis
    frames = Frames(analysis, by)
    with threadpool_limits(1, user_api="blas"), np.errstate(all="ignore"):
        groups = build_groups(analysis, patterns.cells, results)
        figures = compute_figures(patterns, results, groups)
        flags = flag_rows(limits, figures, results, groups)
        pairs = pair_rows(patterns, groups)
        rows = [row for row, group in enumerate(groups) if group.kind == "cell"]
        labels, cells = [groups[row].labels for row in rows], [results[groups[row].cells[0]] for row in rows]
        df = np.where(figures.without_variance, np.nan, figures.design_df[:, 0])[rows]
        tables = {
            "estimates": _estimate_table(frames, patterns, results, groups, figures, flags),
            "coefficients": details.coefficient_table(frames, labels, cells, df),
            "models": details.model_table(frames, labels, cells),
            "contrasts": contrast_table(frames, patterns, groups, figures, flags, pairs),
            "intervals": _interval_table(frames, patterns, groups, figures),
            "covariance": details.covariance_table(frames, labels, cells),
            "patterns": details.pattern_table(frames, labels, cells, patterns),
        }
    if not patterns.study.samples_population:  # these designs use the normal, and have no df to report
        tables |= {
            name: tables[name].with_columns(pl.col("df").replace(np.inf, None)) for name in ("estimates", "contrasts")
        }
    people = {
        "analysis": analysis.name,
        "group": list(patterns.people),
        "n": [int(n) for n in patterns.people.values()],
    }
    tables["people"] = pl.DataFrame(people)
    return Tables(tables, suppress(tables, analysis, by, groups, pairs), _warnings(patterns, results))


def _estimate_table(
    frames: Frames,
    patterns: Patterns,
    results: list[CellResult],
    groups: list[Group],
    figures: Figures,
    flags: list[str | None],
) -> pl.DataFrame:
    names = [target.name for target in patterns.plan.targets]
    status, model, note = zip(*describe_rows(patterns, figures, results, groups), strict=True)
    words = {"scenario": names * len(groups), "status": status, "model": model, "flag": flags, "note": note}
    columns = {**figures.columns, **words, "measure": [frames.analysis.measure] * len(flags)}
    return frames.make("estimates", [group.labels for group in groups], np.arange(len(flags)) // len(names), columns)


def _interval_table(frames: Frames, patterns: Patterns, groups: list[Group], figures: Figures) -> pl.DataFrame:
    kinds = list(figures.intervals)
    names = [target.name for target in patterns.plan.targets for _ in kinds]
    lower, upper = np.array(list(figures.intervals.values())).transpose(1, 2, 3, 0)
    columns = {
        "scenario": names * len(groups),
        "interval": kinds * figures.estimable.size,
        "paf": np.repeat(figures.columns["paf"], len(kinds)),
        "paf_lower": lower,
        "paf_upper": upper,
    }
    return frames.make("intervals", [group.labels for group in groups], np.arange(lower.size) // len(names), columns)


def _warnings(patterns: Patterns, results: list[CellResult]) -> list[str]:
    analysis = patterns.plan.analysis
    notes = [*patterns.notes, *patterns.warnings, *dict.fromkeys(note for result in results for note in result.notes)]
    if people := patterns.cells.left_out[WITHOUT_BY]:
        notes.append(f"{people:,.0f} people are in no cell and no total, as they lack {listing(analysis.by)}")
    return [f"Analysis `{analysis.name}`: {note}." for note in notes]
