"""The choices of `variance`. Each gives a cell's totals with their deviations, and its coefficients' covariance."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pafflow.tasks.fitting.fitted import Fitted, Method
from pafflow.tasks.statistics import approximations, model_based, replication, taylor
from pafflow.tasks.statistics.arrays import Floats
from pafflow.tasks.statistics.cell import Rows
from pafflow.tasks.statistics.estimate import Estimate
from pafflow.tasks.statistics.estimators import ATTRIBUTABLE, CRUDE_ATTRIBUTABLE, Total


@dataclass(frozen=True)
class Uncertainty:
    totals: Estimate  # (targets, TOTALS)
    covariance: Floats = field(default_factory=lambda: np.empty((0, 0)))  # of the reported combinations
    two_by_two: Estimate | None = None  # for the published approximations


def _from_influence(fitted: Fitted, linearize: Callable[[Floats, Floats], Estimate]) -> Uncertainty:
    influence = np.array([[total.influence() for total in row] for row in fitted.totals]).transpose(2, 0, 1)
    totals = taylor.compress(linearize(fitted.value, influence))
    if not (fitted.fit and fitted.reported):
        return Uncertainty(totals)
    combinations = fitted.reported.rotated(fitted.fit.basis)
    coefficients = linearize(combinations @ fitted.fit.parameters, fitted.fit.influence @ combinations.T)
    return Uncertainty(totals, coefficients.covariance())


def _taylor(method: Method, fitted: Fitted) -> Uncertainty:
    return _from_influence(fitted, partial(taylor.taylor, fitted.cell, lonely_scale=method.lonely_scale))


def _sandwich(method: Method, fitted: Fitted) -> Uncertainty:
    return _from_influence(fitted, partial(taylor.sandwich, fitted.cell))


def _approximate(method: Method, fitted: Fitted) -> Uncertainty:
    return replace(_taylor(method, fitted), two_by_two=approximations.two_by_two(fitted.cell, method.lonely_scale))


def _model_based(variance: Callable[[Rows, Total], float], method: Method, fitted: Fitted) -> Uncertainty:
    totals = model_based.independent_cell(fitted.cell, fitted.value, fitted.totals, variance)
    if not (fitted.fit and fitted.reported):
        return Uncertainty(totals)
    combinations = fitted.reported.rotated(fitted.fit.basis)
    return Uncertainty(totals, combinations @ fitted.fit.inverse_information @ combinations.T)


def _replicated(method: Method, fitted: Fitted, replicates: replication.Replication) -> Uncertainty:
    cell, fit, reported, value = fitted.cell, fitted.fit, fitted.reported, fitted.value
    rows = len(cell.rows.case)
    counted = np.array([[total.values for total in row[:ATTRIBUTABLE]] for row in fitted.totals])
    totals = np.zeros((len(replicates.keys), *value.shape))
    totals[..., :ATTRIBUTABLE] = replicates.evaluate(rows, lambda weights: np.tensordot(weights, counted, (1, 2)))
    if not (fit and reported):
        return Uncertainty(replicates.estimate(value, totals))
    estimable = [index for index, obstacle in enumerate(fitted.obstacles) if not obstacle]
    targets = [method.targets[index] for index in estimable]
    refitted = replicates.evaluate(rows, partial(replication.refit, fit, method.estimator, cell, targets, reported))
    totals[:, estimable, ATTRIBUTABLE] = refitted[:, : len(targets)]
    for index, crude_fit in fitted.crude_fits.items():
        crude = partial(replication.refit, crude_fit, method.estimator, cell, [method.targets[index]], None)
        totals[:, index, CRUDE_ATTRIBUTABLE] = replicates.evaluate(rows, crude)[:, 0]
    coefficients = replicates.estimate(reported.rotated(fit.basis) @ fit.parameters, refitted[:, len(targets) :])
    return Uncertainty(replicates.estimate(value, totals), coefficients.covariance())


def _jackknife(method: Method, fitted: Fitted) -> Uncertainty:
    return _replicated(method, fitted, replication.jackknife(fitted.cell, method.lonely_scale))


def _replicate_weights(method: Method, fitted: Fitted) -> Uncertainty:
    weights, scale = fitted.cell.replicate_weights, method.replicate_scale
    assert weights is not None and scale is not None
    return _replicated(method, fitted, replication.given_replicates(weights, scale))


VARIANCES: dict[str, Callable[[Method, Fitted], Uncertainty]] = {
    "taylor": _taylor,
    "vaish": _approximate,
    "bonferroni": _approximate,
    "jackknife": _jackknife,
    "replicates": _replicate_weights,
    "benichou-gail": partial(_model_based, model_based.benichou_gail),
    "delta": partial(_model_based, model_based.schill_drescher),
    "sandwich": _sandwich,
}
