"""Replicate variances: the delete-one-PSU jackknife, and a survey's own replicate weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pafflow.tasks.statistics.arrays import Floats, Ints, Mask, run_index, run_starts
from pafflow.tasks.statistics.cell import Cell, ModelMatrix, Target
from pafflow.tasks.statistics.estimate import CLUSTERS, Estimate
from pafflow.tasks.statistics.estimators import Estimator, obstacle
from pafflow.tasks.statistics.models.coefficients import Combinations
from pafflow.tasks.statistics.models.fit import Fit, fit_limit
from pafflow.tasks.statistics.models.glm import Glm
from pafflow.tasks.statistics.models.likelihood import CONVERGED

CHUNK = 100_000  # replicates × rows at a time: small enough to stay in the processor's cache
MOST_PRODUCTS = 20_000_000  # rows × parameters², beyond which replicates are refitted one by one


@dataclass(frozen=True)
class Replication:
    """The variance is Σ scale × (θ_r − θ)² over the keys. Several keys may share one set of weights."""

    keys: Ints
    scale: Floats
    of_key: Ints  # which set of weights each key has
    sets: int
    weights: Callable[[slice], Floats]  # (sets, rows)

    def evaluate(self, rows: int, statistic: Callable[[Floats], Floats]) -> Floats:
        step = max(8, CHUNK // max(rows, 1))
        chunks = [slice(start, start + step) for start in range(0, max(self.sets, 1), step)]
        return np.concatenate([statistic(self.weights(chunk)) for chunk in chunks])[self.of_key]

    def estimate(self, value: Floats, replicated: Floats) -> Estimate:
        """Centred on the full-sample estimate."""
        return Estimate(value, self.keys, self.scale, replicated - value, replicated=True)


def given_replicates(weights: Floats, scale: Floats) -> Replication:
    each = np.arange(len(weights))
    return Replication(CLUSTERS + each, scale, each, len(each), weights.__getitem__)


def jackknife(cell: Cell, lonely_scale: float) -> Replication:
    """Leave out one PSU, and scale its stratum's others by n/(n − 1). Each counts (n − 1)/n."""
    from scipy.sparse import csr_array

    links, psus, rows = cell.links, cell.psus, len(cell.rows.case)
    assert psus is not None
    starts = run_starts(links.stratum)
    stratum = np.searchsorted(links.stratum[starts], psus.stratum)
    n = links.stratum_psus[starts]
    inside, link_set = np.unique(psus.of_link, return_inverse=True)
    # After the cell's own PSUs comes one set a stratum: all its PSUs outside the cell give the same weights.
    set_stratum = np.concatenate([stratum[inside], np.arange(len(starts))])
    of_key = len(inside) + stratum
    of_key[inside] = np.arange(len(inside))
    one_psu = links.weight / psus.copies[psus.of_link]
    left_out = csr_array((one_psu, (link_set, links.row)), shape=(len(set_stratum), rows))
    by_stratum = csr_array((links.weight, (run_index(starts, len(links.row)), links.row)), shape=(len(starts), rows))

    def weights(chunk: slice) -> Floats:
        stratum_weight = by_stratum[set_stratum[chunk]].toarray()
        growth = (n / np.maximum(n - 1, 1))[set_stratum[chunk], None]
        return cell.rows.weight - stratum_weight + growth * (stratum_weight - left_out[chunk].toarray())

    scale = psus.copies * np.where(n > 1, (n - 1) / n, lonely_scale)[stratum]
    return Replication(CLUSTERS + psus.key, scale, of_key, len(set_stratum), weights)


def refit(
    fit: Fit, estimator: Estimator, cell: Cell, targets: list[Target], reported: Combinations | None, weights: Floats
) -> Floats:
    """For each set of weights, the targets' attributable cases and then the reported coefficients. NaN if none."""
    assert isinstance(fit.likelihood, Glm)
    parameters, converged = _newton_together(fit.likelihood, fit, weights)
    predictor = parameters @ fit.basis.z.T
    results = np.zeros((len(weights), len(targets)))
    for column, target in enumerate(targets):
        for counterfactual, share in target.shares.items():
            log_ratio = parameters @ fit.basis.rotate(fit.model.differences[counterfactual]).T
            counted, remaining = estimator.cases(fit.likelihood, predictor, log_ratio)
            results[:, column] += share * np.einsum("ij,ij->i", weights, counted - remaining)
        exposed = cell.exposed[target.needs_exposed_cases]
        if exposed.any():
            converged &= weights @ (exposed & cell.rows.case) > 0
    if reported:
        results = np.column_stack([results, parameters @ reported.rotated(fit.basis).T])
    for replicate in np.flatnonzero(~(converged & np.isfinite(results).all(axis=1))):
        results[replicate] = _refit_alone(fit, estimator, cell, targets, reported, weights[replicate])
    return results


def _newton_together(glm: Glm, fit: Fit, weights: Floats) -> tuple[Floats, Mask]:
    """Plain Newton steps from the full-sample fit, for all replicates at once. Hard ones are left unconverged."""
    z = fit.basis.z
    size = z.shape[1]
    parameters = np.tile(fit.parameters, (len(weights), 1))
    converged = np.zeros(len(weights), dtype=bool)
    if z.size * size > MOST_PRODUCTS:
        return parameters, converged
    lower = np.tril_indices(size)
    products = z[:, lower[0]] * z[:, lower[1]]
    floor = 1e-9 * np.trace(fit.at.information) / size
    reach = np.abs(z[glm.used]).max(axis=0)
    active, risk = np.arange(len(weights)), fit.at.fitted
    for _ in range(10):
        weight = weights[active]
        information = np.zeros((len(active), size, size))
        information[:, lower[0], lower[1]] = (weight * (risk * glm.log_slope(risk))) @ products
        curvatures, axes = np.linalg.eigh(information)
        along = np.einsum("rij,ri->rj", axes, (weight * (glm.case - risk)) @ z) / curvatures
        step = np.einsum("rij,rj->ri", axes, along)
        longest = np.abs(step) @ reach
        sound = (curvatures[:, 0] > floor) & (longest < 30)
        parameters[active[sound]] += step[sound]
        converged[active[sound & (longest < CONVERGED)]] = True
        active = active[sound & (longest >= CONVERGED)]
        if not active.size:
            break
        risk = glm.risk(parameters[active] @ z.T + glm.offset)
    return parameters, converged


def _refit_alone(
    fit: Fit, estimator: Estimator, cell: Cell, targets: list[Target], reported: Combinations | None, weight: Floats
) -> Floats:
    """The model that the cell ended with, in the limit if need be."""
    kept = fit.basis.kept
    differences = {key: difference[:, kept] for key, difference in fit.model.differences.items()}
    model = ModelMatrix(fit.model.formula, [fit.model.terms[term] for term in kept], fit.model.x[:, kept], differences)
    again = fit_limit(replace(fit.likelihood, weight=weight), model)
    results = np.full(len(targets) + (len(reported.of_terms) if reported else 0), np.nan)
    if not isinstance(again, Fit):
        return results
    for column, target in enumerate(targets):
        if not obstacle(target, again, cell.rows.case, cell.exposed, present=weight > 0):
            results[column] = estimator.attributable(again, target.shares).total
    if reported:
        reported = replace(reported, of_terms=reported.of_terms[:, kept])
        identified = again.basis.spans(reported.of_terms, reported.of_intercept)
        results[len(targets) :] = np.where(identified, reported.rotated(again.basis) @ again.parameters, np.nan)
    return results
