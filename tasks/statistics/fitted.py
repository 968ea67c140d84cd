"""A cell once it is fitted: its totals, ready for any of the variance methods."""

from dataclasses import dataclass

import numpy as np

from pafflow.notes import Note
from pafflow.tasks.statistics.arrays import Floats
from pafflow.tasks.statistics.cell import Cell, Target
from pafflow.tasks.statistics.estimators import Estimator, Total
from pafflow.tasks.statistics.models.coefficients import Combinations, reported_combinations, single_difference
from pafflow.tasks.statistics.models.fit import Attempt, Fit, choose_fit, fit_limit
from pafflow.tasks.statistics.models.likelihood import Likelihood
from pafflow.tasks.statistics.obstacles import Obstacle


@dataclass(frozen=True)
class Fitted:
    """Dictionaries are by target."""

    cell: Cell
    estimator: Estimator
    targets: list[Target]
    fit: Fit | None
    attempts: list[Attempt]
    obstacles: list[Note | None]
    totals: list[list[Total]]  # (targets, TOTALS). Where there is no estimate, no case is attributable
    crude_fits: dict[int, Fit]
    reported: Combinations | None
    ratios: dict[int, int]  # the place of the target's log ratio in `reported`

    @property
    def value(self) -> Floats:
        return np.array([[total.total for total in row] for row in self.totals])


def fit_cell(cell: Cell, likelihood: Likelihood, estimator: Estimator, targets: list[Target]) -> Fitted:
    hopeless = cell.unusable or (None if cell.rows.case.any() else Obstacle.NO_CASES())
    fit, attempts = None, [Attempt(cell.models[0].formula, "model", hopeless, 0, np.nan)]
    if not hopeless:
        fit, attempts = choose_fit(likelihood, cell.models)

    nothing = Total(0.0, np.zeros(len(cell.rows.case)))
    obstacles, totals, crude_fits, differences = [], [], {}, {}
    for index, target in enumerate(targets):
        exposed = cell.exposed[target.counterfactual]
        obstacles.append(hopeless or estimator.obstacle(cell, fit, target))
        attributable = crude = nothing
        if fit and not obstacles[index]:
            attributable = estimator.attributable(fit, target)
            if not np.isfinite(attributable.total):
                obstacles[index], attributable = Obstacle.OVERFLOW(), nothing
        if fit and not obstacles[index] and not target.is_share:
            difference = single_difference(fit, target.counterfactual, exposed)
            if difference is not None:
                differences[index] = difference
            crude_fit = fit_limit(likelihood, cell.crude[target.counterfactual])
            if isinstance(crude_fit, Fit) and not estimator.obstacle(cell, crude_fit, target):
                crude_fits[index] = crude_fit
                crude = estimator.attributable(crude_fit, target)
        totals.append([*estimator.counts(cell, fit, target), attributable, crude])

    reported = reported_combinations(fit, list(differences.values())) if fit else None
    ratios = {target: place for place, target in enumerate(differences, len(reported.names) if reported else 0)}
    return Fitted(cell, estimator, targets, fit, attempts, obstacles, totals, crude_fits, reported, ratios)
