"""Attributable cases, A = Y − Y₀ = Σ w c (1 − 1/RR), by Bruzzi's and by Greenland and Drescher's estimator."""

from dataclasses import dataclass

import numpy as np

from pafflow.tasks.statistics.arrays import Floats, Mask, expit, log_expit
from pafflow.tasks.statistics.cell import Target
from pafflow.tasks.statistics.models.fit import Fit
from pafflow.tasks.statistics.models.glm import Glm
from pafflow.tasks.statistics.models.likelihood import Likelihood

# The totals that are kept for each cell and target. Every reported figure is a function of their sums.
POPULATION, CASES, EXPOSED_CASES, ATTRIBUTABLE, CRUDE_ATTRIBUTABLE = range(5)
TOTALS = 5


@dataclass(frozen=True)
class Total:
    """Σ weight × value over a cell's rows, where the values may depend on a fit."""

    total: float
    values: Floats  # (rows,)
    fit: Fit | None = None
    gradient: Floats | None = None  # of the total in the fit's parameters

    def influence(self) -> Floats:
        """The change in the total per unit of weight added to each row, the fit included."""
        if self.fit is None or self.gradient is None:
            return self.values
        return self.values + self.fit.influence @ self.gradient


@dataclass(frozen=True)
class Estimator:
    fitted_cases: bool  # c is the fitted risk (Greenland-Drescher), not the outcome (Bruzzi)
    logit_risks: bool  # RR is a ratio of logistic risks; otherwise exp((x − x*)β) stands for it

    def cases(self, likelihood: Likelihood, predictor: Floats, log_ratio: Floats) -> tuple[Floats, Floats]:
        """c and c/RR. The arrays may have a leading axis of replicates.

        RR is taken on the log scale: a spline can put a risk, or its counterfactual, below the smallest number.
        """
        if self.logit_risks:
            log_ratio = log_expit(predictor) - log_expit(predictor - log_ratio)
        if not self.fitted_cases:
            return 1.0 * likelihood.case, np.where(likelihood.case, np.exp(-log_ratio), 0.0)
        assert isinstance(likelihood, Glm)
        log_risk = likelihood.log_risk(predictor + likelihood.offset)
        return np.exp(log_risk), np.exp(log_risk - log_ratio)

    def attributable(self, fit: Fit, shares: dict[int, float]) -> Total:
        """Σ share × A over counterfactuals, with its gradient."""
        z, weight = fit.basis.z, fit.at.weight
        predictor = z @ fit.parameters
        values, gradient = np.zeros(len(z)), np.zeros(len(fit.parameters))
        for counterfactual, share in shares.items():
            difference = fit.basis.rotate(fit.model.differences[counterfactual])
            log_ratio = difference @ fit.parameters
            counted, remaining = self.cases(fit.likelihood, predictor, log_ratio)
            values += share * np.where(weight > 0, counted - remaining, 0.0)
            pull = share * weight * remaining
            if self.logit_risks:  # the gradient of log RR is (1 − risk) z − (1 − risk*) z*
                well, well_otherwise = expit(-predictor), expit(log_ratio - predictor)
                gradient += (pull * (well - well_otherwise)) @ z + (pull * well_otherwise) @ difference
            else:
                gradient += pull @ difference
        if self.fitted_cases:
            gradient += _risk_gradient(fit, values)
        return Total(float(fit.at.weight @ values), values, fit, gradient)


def observed(weight: Floats, counted: Mask) -> Total:
    values = counted.astype(float)
    return Total(float(weight @ values), values)


def fitted_cases(fit: Fit, among: Mask | bool = True) -> Total:
    values = fit.at.fitted * among
    return Total(float(fit.at.weight @ values), values, fit, _risk_gradient(fit, values))


def _risk_gradient(fit: Fit, values: Floats) -> Floats:
    """The gradient of a total through the fitted risk, which is a factor of its values."""
    assert isinstance(fit.likelihood, Glm)
    return (fit.at.weight * values * fit.likelihood.log_slope(fit.at.fitted)) @ fit.basis.z


def obstacle(target: Target, fit: Fit | None, case: Mask, exposed: Mask, present: Mask) -> str:
    """Why the target has no estimate among the rows `present`; empty if it has one."""
    if not (case & present).any():
        return "no cases"
    if not any(target.shares.values()):
        return ""
    changed = exposed[target.needs_exposed_cases] & present
    if target.may_change_nothing and not changed.any():
        return ""
    if not (changed & case).any():
        return "no exposed cases"
    if fit is not None and all(fit.identifies(counterfactual) for counterfactual in target.shares):
        return ""
    if not (case & present & ~changed).any():
        return "no unexposed cases"
    if fit is None:
        return "no model could be fitted"
    if fit.in_limit:
        return "separation leaves the exposure's effect without an estimate"
    return "the exposure is aliased with a covariate, or a level of it is absent"
