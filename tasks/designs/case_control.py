"""Unmatched and frequency-matched case-control studies."""

from pafflow.config.analysis import Analysis
from pafflow.config.design import CaseControl
from pafflow.config.errors import PafflowError
from pafflow.tasks.designs.study import Sampling, Study


class CaseControlStudy(Study):
    def __init__(self, design: CaseControl) -> None:
        super().__init__(design, Sampling(weight=design.weight, psu=design.cluster, psu_key="cluster", by_outcome=True))
        self.matching_factors = design.strata

    def check(self, analysis: Analysis, models: dict[str, list[str]]) -> None:
        """With the matching factors in the model, matching moves only their coefficients, which no PAF uses."""
        changed = [*analysis.exposure, *(name for scenario in analysis.scenario for name in scenario.set)]
        for factor in self.matching_factors:
            if factor.lower() in map(str.lower, changed):
                raise PafflowError(
                    f"controls were frequency-matched on `{factor}` (design.strata), "
                    "so the study cannot estimate its effect. Choose another exposure."
                )
            for formula, variables in models.items():
                if factor.lower() not in map(str.lower, [*variables, *analysis.by]):
                    raise PafflowError(
                        f"controls were frequency-matched on `{factor}` (design.strata), so it must be in the model, "
                        f"or the odds ratios are biased. Add `C({factor})` to `{formula}`."
                    )
