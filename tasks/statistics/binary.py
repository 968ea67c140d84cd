"""For a binary outcome: A = Y − Y₀ = Σ w c (1 − 1/RR), by Bruzzi's and by Greenland and Drescher's estimator."""

from dataclasses import dataclass

import numpy as np

from pafflow.tasks.statistics.arrays import Floats, Mask, expit, log_expit
from pafflow.tasks.statistics.cell import Cell, Target
from pafflow.tasks.statistics.estimators import Estimator, Total, observed
from pafflow.tasks.statistics.models.fit import Fit
from pafflow.tasks.statistics.models.glm import Glm
from pafflow.tasks.statistics.models.likelihood import Likelihood


@dataclass(frozen=True)
class BinaryEstimator(Estimator):
    fitted_cases: bool  # c is the fitted risk (Greenland-Drescher), not the outcome (Bruzzi)
    logit_risks: bool  # RR is a ratio of logistic risks; otherwise exp((x − x*)β) stands for it
    samples_population: bool

    def counts(self, cell: Cell, fit: Fit | None, target: Target) -> list[Total]:
        """With oversampled cases, they stand for the population."""
        case, exposed = cell.rows.case, cell.exposed[target.counterfactual]
        weight = fit.likelihood.weight if fit else cell.rows.weight
        return [observed(weight, counted) for counted in (case | self.samples_population, case, case & exposed)]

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

    def attributable(self, fit: Fit, target: Target) -> Total:
        """Σ share × A over counterfactuals, with its gradient."""
        z, weight = fit.basis.z, fit.at.weight
        predictor = z @ fit.parameters
        values, gradient = np.zeros(len(z)), np.zeros(len(fit.parameters))
        for counterfactual, share in target.shares.items():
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

    def together(self, fit: Fit, cell: Cell, targets: list[Target], parameters: Floats, weights: Floats) -> Floats:
        predictor = parameters @ fit.basis.z.T
        results = np.zeros((2, len(targets), len(weights)))
        results[0] = weights @ cell.rows.case
        for column, target in enumerate(targets):
            for counterfactual, share in target.shares.items():
                log_ratio = parameters @ fit.basis.rotate(fit.model.differences[counterfactual]).T
                counted, remaining = self.cases(fit.likelihood, predictor, log_ratio)
                results[1, column] += share * np.einsum("ij,ij->i", weights, counted - remaining)
            if (exposed := cell.exposed[target.needs_exposed_cases]).any():
                results[1, column, weights @ (exposed & cell.rows.case) <= 0] = np.nan
        return results.reshape(-1, len(weights)).T


def fitted_cases(fit: Fit, among: Mask | bool = True) -> Total:
    values = fit.at.fitted * among
    return Total(float(fit.at.weight @ values), values, fit, _risk_gradient(fit, values))


def _risk_gradient(fit: Fit, values: Floats) -> Floats:
    """The gradient of a total through the fitted risk, which is a factor of its values."""
    assert isinstance(fit.likelihood, Glm)
    return (fit.at.weight * values * fit.likelihood.log_slope(fit.at.fitted)) @ fit.basis.z
