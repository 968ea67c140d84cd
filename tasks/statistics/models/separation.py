"""The exact test for separation, as a linear program (Albert and Anderson, 1984)."""

import numpy as np

from pafflow.tasks.statistics.arrays import Floats, Mask

STRICT = 1e-7


def strict_inequalities(at_least_zero: Floats, zero: Floats | None = None) -> Mask:
    """Which rows of `at_least_zero @ d ≥ 0` can hold strictly, while `zero @ d = 0`."""
    strict = np.zeros(len(at_least_zero), dtype=bool)
    if zero is not None and len(zero):
        _, lengths, axes = np.linalg.svd(np.linalg.qr(zero, mode="r"))
        at_least_zero = at_least_zero @ axes[np.count_nonzero(lengths > 1e-10 * lengths[0]) :].T
    # A direction that was found can be added to any later one, so its rows need no further constraint.
    while at_least_zero.shape[1] and not strict.all():
        rest = at_least_zero[~strict]
        found = rest @ _best_direction(rest) > STRICT
        if not found.any():
            break
        strict[np.flatnonzero(~strict)[found]] = True
    return strict


def _best_direction(rows: Floats) -> Floats:
    """The d in the unit box that maximises Σ rows @ d, with rows @ d ≥ 0."""
    if rows.shape[1] == 1:
        return np.array([float(rows.min() > -STRICT / 100) - float(rows.max() < STRICT / 100)])
    from scipy.optimize import linprog  # slow to import, and seldom needed

    constraints = np.unique(rows, axis=0)
    program = linprog(
        -constraints.mean(axis=0),
        A_ub=-constraints,
        b_ub=np.zeros(len(constraints)),
        bounds=(-1, 1),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return program.x if program.success else np.zeros(rows.shape[1])
