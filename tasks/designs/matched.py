"""Individually matched case-control studies."""

import numpy as np

from pafflow.config.design import Matched
from pafflow.tasks.designs.study import Sampling, Selection, Study
from pafflow.tasks.statistics.arrays import Ints, Mask, run_index, run_starts
from pafflow.tasks.statistics.cell import Cell
from pafflow.tasks.statistics.conditional import Conditional
from pafflow.tasks.statistics.likelihood import Likelihood


class MatchedStudy(Study):
    dropped_terms = "constant within every set, or aliased"

    def __init__(self, design: Matched) -> None:
        super().__init__(design, Sampling(strata=design.set, strata_key="set", blocks=True))

    def select(self, cell: Ints, stratum: Ints, case: Mask) -> Selection:
        starts = run_starts(cell, stratum)
        has = {"a case": np.logical_or.reduceat(case, starts), "a control": np.logical_or.reduceat(~case, starts)}
        notes: dict[int, list[str]] = {}
        for member, present in has.items():
            for index, sets in zip(*np.unique(cell[starts][~present], return_counts=True), strict=True):
                notes.setdefault(int(index), []).append(f"left out {sets:,} set{'s' * int(sets > 1)} without {member}")
        kept = (has["a case"] & has["a control"])[run_index(starts, len(case))]
        return Selection(kept, "in a set without a case or without a control", notes)

    def lacks_variance(self, psus: float, strata: int) -> bool:
        return strata == 1

    def likelihood(self, cell: Cell, link: str) -> Likelihood:
        rows = cell.rows
        return Conditional(rows.case, rows.weight, np.zeros_like(rows.case), rows.block)
