"""A survey's own replicate weights: their columns, their constants and their totals by pattern."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from pafflow.config.design import Replicates
from pafflow.errors import PafflowError, did_you_mean
from pafflow.sql import query
from pafflow.tasks.results.levels import in_order
from pafflow.tasks.sampling.sample import ExactSum, Sample
from pafflow.tasks.statistics.arrays import Floats

RANK_TOLERANCE = 1e-5  # as in R's survey::degf
RANK_ROWS = 20_000  # read at a time


@dataclass(frozen=True)
class ReplicateWeights:
    weights: list[str]  # SQL
    exact: ExactSum
    scale: Floats  # scale × rscales
    rank: int

    def totals(self, sample: Sample) -> Floats:
        """(replicates, rows of all cells), for the analysis in the view `members`."""
        sums = ", ".join(f"sum({self.exact.sql(weight)})::DOUBLE AS r{i}" for i, weight in enumerate(self.weights))
        table = sample.connection.execute(query("sampling/replicate_totals", sums=sums)).fetchnumpy()
        return np.array(list(table.values())) * self.exact.unit


def replicate_columns(replicates: Replicates, available: list[str]) -> list[str]:
    """Names stay in the order given, and each pattern's matches come in the order of their numbers."""
    names = []
    for pattern in replicates.columns:
        found = [name for name in available if fnmatchcase(name.lower(), pattern.lower().replace("[", "[[]"))]
        if not found and re.search(r"[*?]", pattern):
            hint = did_you_mean(pattern, available)
            raise PafflowError(f"design.replicates.columns: no column matches `{pattern}`.{hint}")
        names += in_order(found) or [pattern]
    return list(dict.fromkeys(names))


def check_replicates(sample: Sample, replicates: Replicates, aliases: list[str]) -> ReplicateWeights:
    weight = sample.design.weight
    names = [sample.columns.name(alias).lower() for alias in aliases]
    if len(aliases) < 2 or not sample.sampling.weight or sample.sampling.weight[0].lower() in names:
        raise PafflowError(
            "design.replicates needs design.weight, the full-sample weight, and at least two other columns. "
            "Check that `columns` matches the replicate weights and nothing else."
        )
    weights = aliases if replicates.combined_weights else [f"({alias} * w)" for alias in aliases]
    summaries = ", ".join(f"[min(coalesce({each}, -1)), max({each}), avg({each})]" for each in [*weights, "w"])
    found = sample.connection.execute(f"SELECT {summaries} FROM {sample.weighted} WHERE w IS NOT NULL").fetchall()[0]
    for alias, (least, _, _) in zip(aliases, found, strict=False):
        if least < 0:
            condition = f"coalesce({alias}, -1) < 0 AND {weight} IS NOT NULL"
            sample.refuse_first(alias, condition, "A replicate weight must be 0 or more.")
    _, greatest, mean = np.array(found, dtype=float).T
    ratio = mean[:-1].mean() / mean[-1]
    if not 0.5 < ratio < 2:
        raise PafflowError(
            f"{sample.loaded.source}: the replicate weights average {ratio:.2g} times the full-sample weight. If they "
            "are factors to multiply it by, set `combined_weights = false` in design.replicates; if not, leave it true."
        )
    return ReplicateWeights(weights, ExactSum(greatest.max()), _scale(replicates, len(weights)), _rank(sample, weights))


def _scale(replicates: Replicates, count: int) -> Floats:
    """The defaults are those of R's `svrepdesign`."""
    default = {
        "jk1": (count - 1) / count,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (replicates.fay or 0)) ** 2),
        "bootstrap": 1 / (count - 1),
        "successive-difference": 4 / count,
    }.get(replicates.method, 1.0)
    if isinstance(replicates.rscales, list) and len(replicates.rscales) != count:
        raise PafflowError(
            f"design.replicates.rscales has {len(replicates.rscales)} numbers, and `columns` matches {count} columns. "
            "Give one for each."
        )
    return (replicates.scale or default) * np.ones(count) * (replicates.rscales or 1.0)


def _rank(sample: Sample, weights: list[str]) -> int:
    """From a QR factor that is updated block by block, and mostly has full rank after the first."""
    triangle, rank = np.empty((0, len(weights))), 0
    columns = ", ".join(f"{weight} AS r{index}" for index, weight in enumerate(weights))
    for start in range(0, sample.loaded.rows, RANK_ROWS):
        rows = f"(SELECT *, {sample.design.weight} AS w FROM {sample.loaded.table} LIMIT {RANK_ROWS} OFFSET {start})"
        block = sample.connection.execute(f"SELECT {columns} FROM {rows} WHERE w IS NOT NULL").fetchnumpy()
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, np.column_stack(list(block.values()))]), mode="r"))
        lengths = np.linalg.norm(triangle, axis=0)
        if lengths.any():
            rank = int(np.linalg.matrix_rank(triangle[:, lengths > 0] / lengths[lengths > 0], tol=RANK_TOLERANCE))
        if rank == len(weights):
            break
    return rank
