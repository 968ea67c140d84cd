"""The errors of the smoothed ratios, keyed so that totals and contrasts see what cells share."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from pafflow.tasks.fitting.cell_result import CellResult
from pafflow.tasks.results.schema import Labels
from pafflow.tasks.smoothing.numerics import correlation
from pafflow.tasks.smoothing.numerics.fractions import Errors
from pafflow.tasks.smoothing.pools import SmoothedPool
from pafflow.tasks.statistics.arrays import Floats, Ints
from pafflow.tasks.statistics.estimate import Estimate, add, own_keys
from pafflow.tasks.statistics.estimators import ATTRIBUTABLE, CASES

OWN = 1 << 31  # among a cell's own keys, beyond those of its people


@dataclass(frozen=True)
class Linked:
    results: list[CellResult]
    own_weight: Floats  # (cells, targets)
    correlation: (
        Floats  # (targets,): of the departures of cells with the same labels in `smooth`. NaN if there are none
    )


def link_cells(pools: list[SmoothedPool], direct: list[CellResult], labels: list[Labels]) -> Linked:
    """`labels` are each cell's values of `smooth`. A cell without people keeps its direct result."""
    results = list(direct)
    weight, surprise, pool_weight = np.zeros((3, len(direct), len(direct[0].obstacles)))
    for pool in pools:
        for cell in pool.cells:
            results[cell.index] = cell.result
            if cell.errors:
                weight[cell.index], surprise[cell.index] = cell.errors.own_weight, cell.errors.surprise
        members = [cell.index for cell in pool.cells]
        pool_weight[members] = np.nan_to_num(weight[members] / weight[members].sum(axis=0))
    factors = _factors(labels)
    shares = correlation.estimate_correlations(factors, surprise, weight)
    within, between = _excess(pools)

    for number, pool in enumerate(pools):
        for cell in pool.cells:
            if not (errors := cell.errors):
                continue
            # The cell's own noise is on the design's keys already, and carries own_weight² of the excess.
            pooled = np.maximum(_pooled_variance(pool, errors) * (1 - errors.own_weight**2), 0.0)
            echoed = cell.noise.variance() if cell.noise else 0.0
            own = errors.noise * (1 - echoed) + errors.unseen * (1 - shares.sum(axis=0)) + errors.doubt
            keys: list[ArrayLike] = [
                own_keys(cell.index, 1) + OWN,
                correlation.FITS + (number << 20) + np.arange(errors.shared.shape[1]),
                *([correlation.LEVELS + (place << 32) + each[cell.index]] for place, each in enumerate(factors)),
                [correlation.POOLS + number, correlation.EVERYONE],
            ]
            rest = np.sqrt([*(shares * errors.unseen), pooled * within[number], pooled * between])
            deviations = np.vstack([np.sqrt(np.maximum(own, 0.0)), errors.shared.T, rest])
            parts = [Estimate(np.zeros_like(own), np.concatenate(keys), np.ones(len(deviations)), deviations)]
            parts += [correlation.times(cell.noise, np.sqrt(errors.noise))] if cell.noise else []
            results[cell.index] = replace(cell.result, totals=_with_error(cell.result.totals, add(parts)))

    # A cell's cases count in the pool's ratio too.
    own_weight = weight + (1 - weight) * pool_weight
    return Linked(
        results, own_weight, shares.sum(axis=0) if len(set(labels)) < len(labels) else np.nan * shares.sum(axis=0)
    )


def _factors(labels: list[Labels]) -> list[Ints]:
    """Each column of `smooth`, and all of them together, as numbered levels: those that some cells have in common."""
    factors: dict[bytes, Ints] = {}
    for column in [*zip(*labels, strict=True), labels]:
        places: dict[object, int] = {}
        level = np.array([places.setdefault(label, len(places)) for label in column], dtype=np.intp)
        if 1 < len(places) < len(level):
            factors[level.tobytes()] = level
    return list(factors.values())


def _pooled_variance(pool: SmoothedPool, errors: Errors) -> Floats:
    return ((errors.gradient @ np.asarray(pool.pooled_variance)) * errors.gradient).sum(axis=1)


def _excess(pools: list[SmoothedPool]) -> tuple[Floats, Floats]:
    targets = len(pools[0].cells[0].exposed)
    within, linked = np.zeros((len(pools), targets)), {}
    for number, pool in enumerate(pools):
        if cells := [(cell.noise, cell.errors) for cell in pool.cells if cell.noise and cell.errors]:
            precision = np.array([errors.own_weight / np.maximum(1 - errors.own_weight, 1e-12) for _, errors in cells])
            shares = np.nan_to_num(precision / precision.sum(axis=0))
            linked[number] = [(noise, share) for (noise, _), share in zip(cells, shares, strict=True)]
    if not linked:
        return within, np.zeros(targets)
    within[list(linked)], between = correlation.excess_variances(list(linked.values()))
    return within, between


def _with_error(totals: Estimate, of_paf: Estimate) -> Estimate:
    deviations = np.zeros((len(of_paf.keys), *totals.value.shape))
    deviations[..., ATTRIBUTABLE] = of_paf.deviations * totals.value[:, CASES]
    return add([totals, Estimate(np.zeros_like(totals.value), of_paf.keys, of_paf.scale, deviations)])
