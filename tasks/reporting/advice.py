"""When to point to `smooth`, for the terminal and the report."""

import json

import polars as pl

from pafflow.config.analysis import Analysis
from pafflow.tasks.results.remarks import Flag
from pafflow.tasks.results.schema import Kind, Layout, Results

THIN = (Flag.FEW_CASES, Flag.FEW_EXPOSED_CASES, Flag.FEW_UNEXPOSED_CASES, Flag.UNEVEN_WEIGHTS)
MANY = 0.25  # of the cells
FEWEST_LEVELS = 5


def advise_smoothing(results: Results, analysis: Analysis) -> str | None:
    allowed = analysis.link == "log" and not (
        analysis.risks or analysis.has_follow_up or results.config.data.imputation
    )
    if analysis.smooth or not (allowed and analysis.by):
        return None
    layout, table = Layout(results.config), results.estimates
    thin = pl.Series([any(flag.code in THIN for flag in said.flags) for said in results.said["estimates"]])
    own = (table["analysis"] == analysis.name) & (table[layout.name("kind")] == Kind.CELL.value)
    cells = table.filter(own)
    levels = {name: cells[layout.by[name.lower()]].n_unique() for name in analysis.by}
    across = max(levels, key=levels.__getitem__)
    if levels[across] < FEWEST_LEVELS or ((thin | (table["status"] == "not_estimable")) & own).sum() < MANY * len(
        cells
    ):
        return None
    return (
        f"Many subgroups have too few cases to stand alone. With `smooth = {json.dumps(across, ensure_ascii=False)}`, "
        "each borrows from the others as much as its own data needs."
    )
