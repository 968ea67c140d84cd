"""The one variance routine.

Every method is put in the same form: an estimate with a list of deviations, whose variance is Σ scale × deviation².
A deviation belongs to a source of sampling error (a PSU, a stratum, a replicate), named by its key. Estimates that
share a key covary, so sums, ratios and differences across cells need no covariance matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pafflow.tasks.statistics.arrays import Floats, Ints, run_starts, run_sums

# Keys below STRATA belong to one cell alone.
STRATA, CLUSTERS = 1 << 61, 1 << 62
TINY = 1e-40


def own_keys(cell: int, count: int) -> Ints:
    return (cell << 32) + np.arange(count)


@dataclass(frozen=True)
class Estimate:
    value: Floats  # any shape
    keys: Ints  # (sources,), sorted
    scale: Floats  # (sources,)
    deviations: Floats  # (sources, *shape); NaN marks a replicate without an estimate
    replicated: bool = False  # deviations are real changes in the value, not linearized ones

    def map(self, function: Callable[[Floats], Floats]) -> "Estimate":
        """A smooth function of the value. It must broadcast over a leading axis."""
        value = function(self.value)
        deviations: Floats
        if self.replicated:
            deviations = function(self.value + self.deviations) - value
        else:  # the delta method: a complex step gives the derivative along each deviation, exact to rounding
            deviations = function(self.value + self.deviations * (TINY * 1j)).imag / TINY
        return replace(self, value=value, deviations=deviations)

    def zero_if_failed(self) -> "Estimate":
        """Where a replicate has no estimate, take its value as 0."""
        if not self.replicated:
            return self
        return replace(self, deviations=np.where(np.isnan(self.deviations), -self.value, self.deviations))

    def variance(self) -> Floats:
        return _scaled_up(_moments(self.scale, self.deviations), self.replicated)

    def standard_error(self) -> Floats:
        return np.sqrt(self.variance())

    def covariance(self) -> Floats:
        """Between the elements of a vector."""
        kept = ~np.isnan(self.deviations)
        deviations = np.where(kept, self.deviations, 0.0)
        products = (deviations.T * self.scale) @ deviations
        return products if kept.all() else products * self.scale.sum() / ((kept.T * self.scale) @ kept)


def add(estimates: Sequence[Estimate]) -> Estimate:
    if len(estimates) == 1:
        return estimates[0]
    keys = np.concatenate([estimate.keys for estimate in estimates])
    order = np.argsort(keys, kind="stable")
    starts = run_starts(keys[order])
    return Estimate(
        value=np.sum([estimate.value for estimate in estimates], axis=0),
        keys=keys[order[starts]],
        scale=np.concatenate([estimate.scale for estimate in estimates])[order[starts]],
        deviations=run_sums(np.concatenate([estimate.deviations for estimate in estimates])[order], starts),
        replicated=any(estimate.replicated for estimate in estimates),
    )


def variances_of_differences(estimates: Sequence[Estimate], reference: Estimate) -> list[Floats]:
    """Of each estimate less the reference, at a cost that does not grow with the reference's sources."""
    whole = _moments(reference.scale, reference.deviations)
    variances = []
    for estimate in estimates:
        place = np.searchsorted(reference.keys, estimate.keys)
        shared = place < len(reference.keys)
        shared[shared] = reference.keys[place[shared]] == estimate.keys[shared]
        theirs = reference.deviations[place[shared]]
        deviations = estimate.deviations.copy()
        deviations[shared] -= theirs
        elsewhere = whole - _moments(estimate.scale[shared], theirs)
        variances.append(_scaled_up(_moments(estimate.scale, deviations) + elsewhere, estimate.replicated))
    return variances


def _moments(scale: Floats, deviations: Floats) -> Floats:
    """Σ scale × deviation², and the total |scale| of the sources with and without a deviation."""
    flat = deviations.reshape(len(scale), int(np.prod(deviations.shape[1:])))
    lost = ~np.isfinite(flat)
    size = np.abs(scale)
    return np.reshape([scale @ np.where(lost, 0.0, flat) ** 2, size @ ~lost, size @ lost], (3, *deviations.shape[1:]))


def _scaled_up(moments: Floats, replicated: bool) -> Floats:
    """Replicates without an estimate are left out, and the rest are scaled up for them. Any other gap is fatal."""
    squares, kept, lost = moments
    return np.maximum(squares, 0.0) * np.where(
        lost > 0, 1 + lost / np.where((kept > 0) & replicated, kept, np.nan), 1.0
    )
