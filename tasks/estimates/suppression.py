"""`suppress_below`: blank the rows with too few cases in the tables that are meant for publication."""

import polars as pl

from pafflow.config.analysis import Analysis
from pafflow.tasks.estimates.contrasts import Pair
from pafflow.tasks.estimates.groups import Group
from pafflow.tasks.results.schema import PUBLISHED


def suppress(
    tables: dict[str, pl.DataFrame], analysis: Analysis, by: dict[str, str], groups: list[Group], pairs: list[Pair]
) -> dict[str, pl.DataFrame]:
    published = {name: tables[name] for name in PUBLISHED}
    hidden = [group.tally.cases < (analysis.suppress_below or 0) for group in groups]
    if not any(hidden):
        return published
    targets = len(tables["estimates"]) // len(groups)
    why = f"suppressed: fewer than {analysis.suppress_below} cases"
    published["estimates"] = _blank(tables["estimates"], [each for each in hidden for _ in range(targets)], note=why)
    either = [hidden[pair.row] or (pair.reference is not None and hidden[pair.reference]) for pair in pairs]
    published["contrasts"] = _blank(tables["contrasts"], [each for each in either for _ in range(targets)], note=why)

    # Why a term was dropped, or a model failed, can say that a subgroup has no cases. One row a cell is left to say so.
    labels = {group.labels for group, hide in zip(groups, hidden, strict=True) if hide}
    keys = [by[name.lower()] for name in analysis.by]
    for name, words in (
        ("coefficients", {"note": why, "term": None}),
        ("models", {"reason": why, "fit": None, "status": None}),
    ):
        table = tables[name]
        cells = list(zip(*(table[key] for key in keys), strict=True)) if keys else [()] * len(table)
        kept = [cell not in labels or cell != before for cell, before in zip(cells, [None, *cells], strict=False)]
        published[name] = _blank(table, [cell in labels for cell in cells], **words).filter(
            pl.Series(kept, dtype=pl.Boolean)
        )
    return published


def _blank(table: pl.DataFrame, rows: list[bool], **words: str | None) -> pl.DataFrame:
    """Empty every number in those rows, and replace the words that might give one away."""
    new = (
        {name: None for name, kind in table.schema.items() if kind.is_numeric()} | {"flag": None, "model": None} | words
    )
    hide = pl.Series(rows, dtype=pl.Boolean)
    return table.with_columns(
        pl.when(hide).then(pl.lit(value, table.schema[name])).otherwise(table[name]).alias(name)
        for name, value in new.items()
        if name in table.columns
    )
