"""The step `fit`: a batch of cells in, and for each its totals, coefficients and notes out."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from pafflow.tasks.fitting.fitted import Fitted, Method, fit_cell
from pafflow.tasks.fitting.tally import Tally, tally_cell
from pafflow.tasks.statistics.arrays import Floats, Ints
from pafflow.tasks.statistics.cell import Cell
from pafflow.tasks.statistics.estimate import Estimate
from pafflow.tasks.statistics.models.coefficients import INTERCEPT, single_difference
from pafflow.tasks.statistics.models.fit import Attempt
from pafflow.tasks.variances.methods import VARIANCES

BATCH_WORK = 3_000_000  # rows × refits: about a second
CELL_WORK = 10_000  # what any cell costs, in the same units


@dataclass(frozen=True)
class Batch:
    method: Method
    cells: list[Cell]


@dataclass(frozen=True)
class Coefficients:
    terms: list[str]
    values: Floats
    covariance: Floats
    dropped: dict[str, str]  # each term without an estimate, and why


@dataclass(frozen=True)
class CellResult:
    """Arrays are by target, and NaN where no one ratio describes the exposure."""

    totals: Estimate
    tally: Tally
    attempts: list[Attempt]  # the last is the fit in use, unless it failed too
    obstacles: list[str]
    has_crude: list[bool]
    coefficients: Coefficients
    log_ratio: Floats
    log_ratio_se: Floats
    crude_log_ratio: Floats
    two_by_two: Estimate | None
    notes: list[str]
    patterns: Ints  # the cell's covariate patterns
    pattern_totals: Floats  # (patterns, 5 + targets): people, cases, both weighted, fitted cases; log ratios


def batches(method: Method, cells: Iterable[Cell]) -> Iterator[Batch]:
    batch: list[Cell] = []
    work = 0
    for cell in cells:
        batch.append(cell)
        given = 0 if cell.replicate_weights is None else len(cell.replicate_weights)
        refits = len(cell.links.row) if cell.psus else given
        work += CELL_WORK + len(cell.rows.case) * (refits + 10)
        if work >= BATCH_WORK:
            yield Batch(method, batch)
            batch, work = [], 0
    if batch:
        yield Batch(method, batch)


def fit_batch(batch: Batch) -> list[CellResult]:
    # One BLAS thread is faster on small matrices, and adds in the same order on every machine's core count.
    with threadpool_limits(1, user_api="blas"), np.errstate(all="ignore"):
        return [estimate_cell(batch.method, cell) for cell in batch.cells]


def estimate_cell(method: Method, cell: Cell) -> CellResult:
    fitted = fit_cell(method, cell)
    uncertainty = VARIANCES[str(method.analysis.variance)](method, fitted)
    fit, reported = fitted.fit, fitted.reported
    values = reported.rotated(fit.basis) @ fit.parameters if fit and reported else np.empty(0)

    log_ratio, log_ratio_se, crude_log_ratio = np.full((3, len(method.targets)), np.nan)
    for target, place in fitted.ratios.items():
        log_ratio[target] = values[place]
        log_ratio_se[target] = np.sqrt(np.maximum(uncertainty.covariance[place, place], 0.0))
    for target, crude in fitted.crude_fits.items():
        counterfactual = method.targets[target].counterfactual
        difference = single_difference(crude, counterfactual, cell.exposed[counterfactual])
        if difference is not None:
            crude_log_ratio[target] = crude.basis.rotate(difference[None])[0] @ crude.parameters

    patterns, pattern_totals = _pattern_totals(method, fitted)
    return CellResult(
        totals=uncertainty.totals,
        tally=tally_cell(cell, method.targets),
        attempts=fitted.attempts,
        obstacles=fitted.obstacles,
        has_crude=[target in fitted.crude_fits for target in range(len(method.targets))],
        coefficients=_coefficients(method, fitted, values, uncertainty.covariance),
        log_ratio=log_ratio,
        log_ratio_se=log_ratio_se,
        crude_log_ratio=crude_log_ratio,
        two_by_two=uncertainty.two_by_two,
        notes=method.study.notes(cell),
        patterns=patterns,
        pattern_totals=pattern_totals,
    )


def _coefficients(method: Method, fitted: Fitted, values: Floats, covariance: Floats) -> Coefficients:
    fit, reported = fitted.fit, fitted.reported
    if not (fit and reported):
        return Coefficients([], values, covariance, {})
    count = len(reported.names)
    values, covariance = values[:count].copy(), covariance[:count, :count].copy()
    if reported.names[:1] == [INTERCEPT]:
        shift, variance_shift = method.study.intercept_correction(fitted.cell)
        values[0] += shift
        covariance[0, 0] += variance_shift
    aliased = fit.basis.dropped
    if fit.in_limit:
        aliased = method.study.likelihood(fitted.cell, str(method.analysis.link)).basis(fit.model.x).dropped
    dropped = {
        fit.model.terms[term]: method.study.dropped_terms if term in aliased else "infinite in the limit"
        for term in fit.basis.dropped
    }
    return Coefficients(reported.names, values, covariance, dropped)


def _pattern_totals(method: Method, fitted: Fitted) -> tuple[Ints, Floats]:
    rows, fit = fitted.cell.rows, fitted.fit
    patterns, first, pattern = np.unique(rows.pattern, return_index=True, return_inverse=True)
    weight = fit.at.weight if fit else rows.weight
    expected = weight * (fit.at.fitted if fit else np.nan)
    summed = (rows.n, rows.n * rows.case, rows.weight, rows.weight * rows.case, expected)
    table = np.full((len(patterns), len(summed) + len(method.targets)), np.nan)
    for column, values in enumerate(summed):
        table[:, column] = np.bincount(pattern, values)
    for index, target in enumerate(method.targets):
        if fit and not target.is_share and fit.identifies(target.counterfactual):
            differences = fit.model.differences[target.counterfactual][first]
            table[:, len(summed) + index] = fit.basis.rotate(differences) @ fit.parameters
    return patterns, table
