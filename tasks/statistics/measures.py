"""The reported figures, as functions of totals with shape (..., targets, TOTALS)."""

import numpy as np

from pafflow.tasks.statistics.arrays import Floats
from pafflow.tasks.statistics.estimators import ATTRIBUTABLE, CASES, CRUDE_ATTRIBUTABLE, EXPOSED_CASES, POPULATION

# Each is a ratio of two totals. Attributable cases are taken per person, so that the population is held fixed.
MEASURES = {
    "prevalence": (CASES, POPULATION),
    "exposed_among_cases": (EXPOSED_CASES, CASES),
    "paf": (ATTRIBUTABLE, CASES),
    "attributable": (ATTRIBUTABLE, POPULATION),
    "crude_paf": (CRUDE_ATTRIBUTABLE, CASES),
}
NUMERATORS, DENOMINATORS = np.array(list(MEASURES.values())).T


def measures(totals: Floats) -> Floats:
    return totals[..., NUMERATORS] / totals[..., DENOMINATORS]


def paf(totals: Floats) -> Floats:
    return totals[..., ATTRIBUTABLE] / totals[..., CASES]


def scaled(totals: Floats, factor: float) -> Floats:
    return totals * factor


def standard_part(totals: Floats, share: float) -> Floats:
    """A group's part in a standard population of one person. Its own population is an estimate too."""
    return share * totals / totals[..., [POPULATION]]
