"""What makes a row unreliable, in words. No flag gives a count, which `suppress_below` may need to hide."""

import numpy as np

from pafflow.config.schema import Flags
from pafflow.tasks.estimates.groups import Group
from pafflow.tasks.estimates.numbers import Figures
from pafflow.tasks.fitting.batches import CellResult
from pafflow.tasks.statistics.arrays import Mask
from pafflow.tasks.statistics.estimators import ATTRIBUTABLE

FEW_CASES = 20  # flagged whatever the thresholds
UNEVEN = 0.8  # weights are blamed only if they cost more than a fifth of the cases' worth


def flag_rows(limits: Flags, figures: Figures, results: list[CellResult], groups: list[Group]) -> list[str | None]:
    """One text for each group and target, in that order."""
    columns, counts = figures.columns, figures.case_counts
    # A scenario that changes nobody has a PAF of exactly 0, however few are exposed.
    estimated = figures.estimable & ~((columns["paf"] == 0) & (columns["paf_se"] == 0))
    relevant = np.stack([estimated, estimated & figures.needs_unexposed], axis=-1)
    few = relevant & (counts < [limits.min_exposed_cases, limits.min_unexposed_cases])
    uneven = relevant & (figures.effective_cases < np.minimum(limits.min_effective_cases, UNEVEN * counts))
    cells = [results[group.cells[0]] if group.kind == "cell" else None for group in groups]
    in_limit = np.array([[cell is not None and cell.attempts[-1].kind == "limit"] for cell in cells])
    failed = np.array([np.isnan(group.totals.deviations[..., ATTRIBUTABLE]).any(axis=0) for group in groups])
    reasons: dict[str, Mask] = {
        f"fewer than {FEW_CASES} cases": columns["cases"] < FEW_CASES,
        "few exposed cases": few[..., 0],
        "few unexposed cases": few[..., 1],
        "a few weights dominate": uneven.any(axis=-1),
        "few degrees of freedom": estimated & (figures.design_df < limits.min_df),
        "many people left out": columns["share_missing"] > limits.max_share_missing,
        "fit in the limit": estimated & in_limit,
        "some replicates had no estimate": estimated & failed,
        "many cases in cells without an estimate": figures.estimable
        & (figures.share_not_estimable > limits.max_share_not_estimable),
    }
    table = np.stack([np.broadcast_to(applies, estimated.shape).ravel() for applies in reasons.values()], axis=1)
    return ["; ".join(reason for reason, on in zip(reasons, row, strict=True) if on) or None for row in table.tolist()]
