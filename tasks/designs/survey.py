"""Surveys, and cohorts as surveys with one stratum and unit weights."""

import numpy as np

from pafflow.config.design import Cohort, Survey
from pafflow.tasks.designs.study import Sampling, Study
from pafflow.tasks.statistics.arrays import Floats


class SurveyStudy(Study):
    def __init__(self, design: Survey) -> None:
        sampling = Sampling(
            weight=design.weight,
            strata=design.strata,
            psu=design.psu,
            lonely_psu=design.lonely_psu,
            replicates=design.replicates,
            fpc=design.fpc,
            year=design.year,
            averages_years=True,
        )
        super().__init__(design, sampling)
        self.df = design.df

    def lacks_variance(self, psus: float, strata: int) -> bool:
        return psus == 1 and self.sampling.replicates is None

    def degrees_of_freedom(self, psus_less_strata: Floats, replicate_rank: int | None) -> Floats:
        if self.df is not None:
            return np.full(len(psus_less_strata), self.df)
        return psus_less_strata if replicate_rank is None else np.full(len(psus_less_strata), replicate_rank - 1.0)


class CohortStudy(Study):
    def __init__(self, design: Cohort) -> None:
        super().__init__(design, Sampling(psu=design.cluster, psu_key="cluster"))

    def degrees_of_freedom(self, psus_less_strata: Floats, replicate_rank: int | None) -> Floats:
        return psus_less_strata
