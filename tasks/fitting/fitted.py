"""A cell once it is fitted: its totals, ready for any of the variance methods."""

from dataclasses import dataclass

import numpy as np

from pafflow.config.analysis import Analysis
from pafflow.tasks.designs.study import Study
from pafflow.tasks.statistics.arrays import Floats
from pafflow.tasks.statistics.cell import Cell, Target
from pafflow.tasks.statistics.estimators import Estimator, Total, obstacle
from pafflow.tasks.statistics.models.coefficients import Combinations, reported_combinations, single_difference
from pafflow.tasks.statistics.models.fit import Attempt, Fit, choose_fit, fit_limit


@dataclass(frozen=True)
class Method:
    """All that a worker needs besides its cells."""

    study: Study
    analysis: Analysis
    targets: list[Target]
    replicate_scale: Floats | None = None

    @property
    def estimator(self) -> Estimator:
        return self.study.estimator(self.analysis)

    @property
    def lonely_scale(self) -> float:
        return float(self.study.sampling.lonely_psu != "certainty")


@dataclass(frozen=True)
class Fitted:
    """Dictionaries are by target."""

    cell: Cell
    fit: Fit | None
    attempts: list[Attempt]
    obstacles: list[str]
    totals: list[list[Total]]  # (targets, TOTALS). Where there is no estimate, no case is attributable
    crude_fits: dict[int, Fit]
    reported: Combinations | None
    ratios: dict[int, int]  # the place of the target's log ratio in `reported`

    @property
    def value(self) -> Floats:
        return np.array([[total.total for total in row] for row in self.totals])


def fit_cell(method: Method, cell: Cell) -> Fitted:
    rows, estimator = cell.rows, method.estimator
    likelihood = method.study.likelihood(cell, str(method.analysis.link))
    hopeless = cell.unusable or ("" if rows.case.any() else "no cases")
    fit, attempts = None, [Attempt(cell.models[0].formula, "model", hopeless, 0, np.nan)]
    if not hopeless:
        fit, attempts = choose_fit(likelihood, cell.models)

    everyone = np.ones(len(rows.case), dtype=bool)
    nothing = Total(0.0, np.zeros(len(rows.case)))
    obstacles, totals, crude_fits, differences = [], [], {}, {}
    for index, target in enumerate(method.targets):
        exposed = cell.exposed[target.counterfactual]
        obstacles.append(hopeless or obstacle(target, fit, rows.case, cell.exposed, everyone))
        attributable = crude = nothing
        if fit and not obstacles[index]:
            attributable = estimator.attributable(fit, target.shares)
            if not np.isfinite(attributable.total):
                obstacles[index], attributable = "the model's counterfactual risks overflow", nothing
        if fit and not obstacles[index] and not target.is_share:
            difference = single_difference(fit, target.counterfactual, exposed)
            if difference is not None:
                differences[index] = difference
            crude_fit = fit_limit(likelihood, cell.crude[target.counterfactual])
            if isinstance(crude_fit, Fit) and not obstacle(target, crude_fit, rows.case, cell.exposed, everyone):
                crude_fits[index] = crude_fit
                crude = estimator.attributable(crude_fit, target.shares)
        totals.append([*method.study.counts(cell, fit, exposed), attributable, crude])

    reported = reported_combinations(fit, list(differences.values())) if fit else None
    ratios = {target: place for place, target in enumerate(differences, len(reported.names) if reported else 0)}
    return Fitted(cell, fit, attempts, obstacles, totals, crude_fits, reported, ratios)
