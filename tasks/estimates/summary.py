"""An analysis's rows, with their numbers, flags and notes, before they become tables."""

from dataclasses import dataclass

import numpy as np

from pafflow.config.schema import Flags
from pafflow.notes import Note
from pafflow.tasks.estimates.flags import flag_rows
from pafflow.tasks.estimates.groups import Group
from pafflow.tasks.estimates.numbers import Numbers, compute_numbers
from pafflow.tasks.estimates.remarks import describe_rows
from pafflow.tasks.fitting.cell_result import CellResult
from pafflow.tasks.results.remarks import Said
from pafflow.tasks.sampling.patterns import Patterns
from pafflow.tasks.statistics.arrays import Mask


@dataclass
class Estimates:
    """The lists have an entry for each group and target, in that order."""

    patterns: Patterns
    results: list[CellResult]
    groups: list[Group]
    numbers: Numbers
    flags: dict[Note, Mask]  # (groups, targets)
    status: list[str]
    model: list[str | None]
    notes: list[list[Note]]

    def said(self) -> list[Said]:
        said = [Said([], notes) for notes in self.notes]
        for flag, applies in self.flags.items():
            for row in np.flatnonzero(np.broadcast_to(applies, self.numbers.n.shape)):
                said[row].flags.append(flag)
        return said


def summarise(patterns: Patterns, results: list[CellResult], groups: list[Group], limits: Flags) -> Estimates:
    numbers = compute_numbers(patterns, results, groups)
    status, model, notes = map(list, zip(*describe_rows(patterns, numbers, results, groups), strict=True))
    return Estimates(
        patterns, results, groups, numbers, flag_rows(limits, numbers, results, groups), status, model, notes
    )
