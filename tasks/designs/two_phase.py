"""Two-phase case-control studies, with a retrospective or a prospective phase one."""

import numpy as np

from pafflow.config.design import TwoPhase
from pafflow.tasks.designs.study import Sampling, Study
from pafflow.tasks.statistics.arrays import Floats, Mask
from pafflow.tasks.statistics.cell import Cell
from pafflow.tasks.statistics.estimators import Total, fitted_cases
from pafflow.tasks.statistics.models import two_phase
from pafflow.tasks.statistics.models.fit import Fit
from pafflow.tasks.statistics.models.likelihood import Likelihood

RARE = 0.1  # the risk above which an odds ratio is too far from the risk ratio


class TwoPhaseStudy(Study):
    def __init__(self, design: TwoPhase) -> None:
        sampling = Sampling(strata=design.strata, blocks=True, phase_two=design.phase_two, phase_one=design.phase_one)
        super().__init__(design, sampling)
        self.prospective = design.prospective

    def likelihood(self, cell: Cell, link: str) -> Likelihood:
        rows = cell.rows
        return two_phase.TwoPhaseLogistic(
            rows.case, rows.weight, np.zeros_like(rows.case), rows.block, _phase_one(cell)
        )

    def counts(self, cell: Cell, fit: Fit | None, exposed: Mask) -> list[Total]:
        """The cases are phase one's, and only the model says how many of them are exposed."""
        nothing = np.zeros(len(exposed))
        cases = Total(_phase_one(cell)[:, 1].sum(), nothing)
        return [cases, cases, fitted_cases(fit, exposed) if fit else Total(np.nan, nothing)]

    def intercept_correction(self, cell: Cell) -> tuple[float, float]:
        controls, cases = _phase_one(cell).sum(axis=0)
        return (0.0, 0.0) if self.prospective else (-np.log(cases / controls), -1 / cases - 1 / controls)

    def notes(self, cell: Cell) -> list[str]:
        controls, cases = _phase_one(cell).sum(axis=0)
        if self.prospective and cases > RARE * (cases + controls):
            return [
                f"the risk in phase one is over {RARE:.0%}, so the odds ratio overstates the risk ratio and the PAF"
            ]
        return []


def _phase_one(cell: Cell) -> Floats:
    assert cell.phase_one is not None
    return cell.phase_one
