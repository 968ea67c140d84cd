"""What a run produces: its tables, and their columns."""

from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from pafflow.config.schema import Config
from pafflow.escaping import one_line
from pafflow.tasks.files.request import Input

ALL = "All"
STANDARDIZED = "Standardized"


def _columns(text: str = "", whole: str = "", real: str = "") -> dict[str, type[pl.DataType]]:
    kinds = ((text, pl.String), (whole, pl.Int64), (real, pl.Float64))
    return {name: kind for names, kind in kinds for name in names.split()}


# Each table starts with its KEYS, then the `by` columns of all analyses as text, then its COLUMNS.
KEYS = {
    "estimates": ["analysis", "scenario"],
    "contrasts": ["analysis", "scenario"],
    "intervals": ["analysis", "scenario"],
    "coefficients": ["analysis"],
    "covariance": ["analysis"],
    "models": ["analysis"],
    "patterns": ["analysis", "scenario"],
}
COLUMNS = {
    "estimates": {
        **_columns(whole="n cases", real="population weighted_cases share_missing prevalence prevalence_se"),
        **_columns(real="exposed_among_cases exposed_among_cases_se"),
        **_columns(text="measure", real="ratio ratio_lower ratio_upper paf paf_se paf_lower paf_upper"),
        **_columns(real="attributable attributable_se attributable_lower attributable_upper"),
        **_columns(real="crude_ratio crude_paf crude_paf_se df"),
        **_columns(text="status model flag note"),
    },
    "contrasts": {
        **_columns(text="compared reference", real="difference difference_se difference_lower difference_upper"),
        **_columns(real="df p_value p_adjusted"),
        **_columns(text="flag note"),
    },
    "intervals": _columns(text="interval", real="paf paf_lower paf_upper"),
    "coefficients": {
        **_columns(text="term", real="coefficient coefficient_se"),
        **_columns(text="measure", real="ratio ratio_lower ratio_upper"),
        **_columns(text="model note"),
    },
    "covariance": _columns(text="term other_term", real="covariance"),
    "models": _columns(text="model fit status reason", whole="iterations", real="minus_2_log_likelihood"),
    "patterns": _columns(text="pattern", whole="n cases", real="weighted_n weighted_cases fitted_cases log_ratio"),
}
PUBLISHED = ("estimates", "coefficients", "models", "contrasts")


@dataclass(frozen=True)
class Results:
    """The tables of a run. The first four are fit for publication: `suppress_below` has been applied."""

    estimates: pl.DataFrame
    coefficients: pl.DataFrame
    models: pl.DataFrame
    contrasts: pl.DataFrame
    people: pl.DataFrame  # analysis, group, n: rows read, left out for each reason, and analysed
    unsuppressed: dict[str, pl.DataFrame] = field(
        repr=False
    )  # every table of COLUMNS, and `people`, for results.duckdb
    notes: list[str]  # warnings about the run as a whole
    config: Config = field(repr=False)
    inputs: list[Input] = field(repr=False)
    folder: Path | None = None  # where they were written, if they were

    @property
    def title(self) -> str:
        title = one_line(self.config.title) or "Population attributable fractions"
        return f"{title} (synthetic data)" if self.config.data.synthetic and "synthetic" not in title.lower() else title
