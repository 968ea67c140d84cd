"""Collinearity: which terms a cell can estimate, and a well-conditioned basis for them."""

from dataclasses import dataclass

import numpy as np

from pafflow.tasks.statistics.arrays import Floats, Ints, Mask, run_index, run_starts, run_sums

ALIASED = 1e-10  # of a centred column's length
ROUNDING = 1e-14  # of its raw length: all that is left of a column like 2013000001 plus noise
IN_SPAN = 1e-6


@dataclass(frozen=True)
class Basis:
    """z = [1, (x[:, kept] − mean) @ rotation] has orthogonal columns over the rows in use."""

    z: Floats  # (rows, parameters), 0 in rows that are not in use
    kept: Ints
    dropped: Ints
    mean: Floats | None  # (terms,); None where sets absorb the intercept
    rotation: Floats  # (kept, kept)
    aliases: Floats  # (kept, dropped): each dropped column in terms of the kept ones
    spread: Floats  # (terms,): each column's root mean square, after centring

    def rotate(self, combinations: Floats, intercept: Floats | float = 0.0) -> Floats:
        """Linear combinations of the terms' coefficients, (m, terms), as combinations of the parameters."""
        rotated = self._centre(combinations, intercept)[:, self.kept] @ self.rotation
        if self.mean is None:
            return rotated
        return np.column_stack([np.broadcast_to(intercept, len(rotated)), rotated])

    def spans(self, combinations: Floats, intercept: Floats | float = 0.0) -> Mask:
        """Whether each combination lies in the span of the rows in use, and so can be estimated."""
        if not self.dropped.size:
            return np.ones(len(combinations), dtype=bool)
        centred = self._centre(combinations, intercept)
        kept, dropped = centred[:, self.kept], centred[:, self.dropped]
        size = np.abs(kept / self.spread[self.kept]).sum(axis=1, keepdims=True) * self.spread[self.dropped]
        return np.all(np.abs(dropped - kept @ self.aliases) <= IN_SPAN * (size + np.abs(dropped)), axis=1)

    def _centre(self, combinations: Floats, intercept: Floats | float) -> Floats:
        if self.mean is None or not np.any(intercept):
            return combinations
        return combinations - np.reshape(intercept, (-1, 1)) * self.mean


def orthogonal_basis(x: Floats, used: Mask, sets: Ints | None = None) -> Basis:
    """Keep each term that the earlier ones do not determine. `sets` each have an intercept of their own."""
    raw = x[used]
    count = max(len(raw), 1)
    starts = run_starts(np.zeros(len(raw), dtype=np.intp) if sets is None else sets[used])
    group = run_index(starts, len(raw))
    # Taking off the first row before the mean leaves a constant column exactly 0.
    shifted = raw - raw[starts][group]
    means = run_sums(shifted, starts) / np.bincount(group)[:, None]
    centred = shifted - means[group]
    length = np.sqrt(np.einsum("ij,ij->j", centred, centred))
    noise = ALIASED * length + ROUNDING * np.sqrt(np.einsum("ij,ij->j", raw, raw))

    kept = np.flatnonzero(length > noise)
    while True:
        triangle = np.linalg.qr(centred[:, kept], mode="r") if kept.size else np.empty((0, 0))
        left = np.zeros(kept.size)
        left[: len(triangle)] = np.abs(np.diag(triangle))
        aliased = np.flatnonzero(left <= noise[kept])
        if not aliased.size:
            break
        kept = np.delete(kept, aliased[0])

    dropped = np.delete(np.arange(x.shape[1]), kept)
    rotation = np.linalg.inv(triangle) * np.sqrt(count)
    columns = centred[:, kept] @ rotation
    aliases = rotation @ (columns.T @ centred[:, dropped]) / count * (length > noise)[dropped]
    has_intercept = sets is None
    z = np.zeros((len(x), has_intercept + kept.size))
    z[used] = np.column_stack([np.ones(len(raw)), columns]) if has_intercept else columns
    mean = (raw[starts] + means).sum(axis=0) if has_intercept else None
    return Basis(z, kept, dropped, mean, rotation, aliases, length / np.sqrt(count))
