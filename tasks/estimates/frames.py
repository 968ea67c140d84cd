"""Building the result tables, with their fixed columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from pafflow.config.analysis import Analysis
from pafflow.tasks.results.schema import ADDED, COLUMNS, KEYS, Layout


class Frames:
    """Makes one analysis's tables."""

    def __init__(self, analysis: Analysis, layout: Layout) -> None:
        self.analysis, self.layout = analysis, layout

    def make(
        self, table: str, labels: Sequence[tuple[str, ...]], of_row: Any, columns: Mapping[str, Any]
    ) -> pl.DataFrame:
        """`of_row` gives each row's place in `labels`. NaN becomes empty, and so does infinity except as `df`."""
        rows = np.asarray(of_row, dtype=np.int64)
        own = {name.lower(): place for place, name in enumerate(self.analysis.by)}
        series = [pl.Series("analysis", [self.analysis.name] * len(labels), pl.String).gather(rows)]
        series += [_series(name, columns[name], pl.String) for name in KEYS[table][1:]]
        for key, name in self.layout.by.items():
            values = [each[own[key]] if key in own else None for each in labels]
            series.append(pl.Series(name, values, pl.String).gather(rows))
        kinds = COLUMNS[table] | ADDED.get(table, {})
        return pl.DataFrame(series + [_series(self.layout.name(name), columns[name], kinds[name]) for name in kinds])


def _series(name: str, values: Any, kind: type[pl.DataType]) -> pl.Series:
    if isinstance(values, pl.Series):
        return values.alias(name)
    if kind in (pl.String, pl.Boolean):
        return pl.Series(name, values, kind)
    numbers = np.asarray(values, dtype=float).ravel()
    kept = np.isfinite(numbers) | (name == "df")
    series = pl.Series(name, np.where(kept, numbers + 0.0, np.nan), nan_to_null=True)  # −0 + 0 is 0
    return series if kind == pl.Float64 else series.cast(kind)
