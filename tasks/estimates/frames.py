"""Building the result tables, with their fixed columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from pafflow.config.analysis import Analysis
from pafflow.errors import PafflowError
from pafflow.tasks.results.schema import COLUMNS, KEYS


def by_columns(analyses: Sequence[Analysis]) -> dict[str, str]:
    """The `by` columns of all analyses, by their names in lower case, each as it was first spelt."""
    reserved = {name for table in COLUMNS for name in [*KEYS[table], *COLUMNS[table]]}
    names: dict[str, str] = {}
    for analysis in analyses:
        for name in analysis.by:
            if name.lower() in reserved:
                raise PafflowError(
                    f"analysis `{analysis.name}`: `by` names `{name}`, which is also a column of the results. "
                    f"Give it another name in [variables], as in `{name}_group = '\"{name}\"'`, and use that."
                )
            names.setdefault(name.lower(), name)
    return names


class Frames:
    """Makes one analysis's tables."""

    def __init__(self, analysis: Analysis, by: dict[str, str]) -> None:
        self.analysis, self.by = analysis, by

    def make(
        self, table: str, labels: Sequence[tuple[str, ...]], of_row: Any, columns: Mapping[str, Any]
    ) -> pl.DataFrame:
        """`of_row` gives each row's place in `labels`. NaN becomes empty, and so does infinity except as `df`."""
        rows = np.asarray(of_row, dtype=np.int64)
        own = {name.lower(): place for place, name in enumerate(self.analysis.by)}
        series = [pl.Series("analysis", [self.analysis.name] * len(labels), pl.String).gather(rows)]
        series += [_series(name, columns[name], pl.String) for name in KEYS[table][1:]]
        for key, name in self.by.items():
            values = [each[own[key]] if key in own else None for each in labels]
            series.append(pl.Series(name, values, pl.String).gather(rows))
        return pl.DataFrame(series + [_series(name, columns[name], kind) for name, kind in COLUMNS[table].items()])


def _series(name: str, values: Any, kind: type[pl.DataType]) -> pl.Series:
    if isinstance(values, pl.Series):
        return values.alias(name)
    if kind == pl.String:
        return pl.Series(name, values, kind)
    numbers = np.asarray(values, dtype=float).ravel()
    kept = np.isfinite(numbers) | (name == "df")
    series = pl.Series(name, np.where(kept, numbers + 0.0, np.nan), nan_to_null=True)  # −0 + 0 is 0
    return series if kind == pl.Float64 else series.cast(kind)
