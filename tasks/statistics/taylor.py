"""Variances from influence values: Taylor linearization for surveys, and the sandwich over matched sets."""

from dataclasses import replace

import numpy as np

from pafflow.tasks.statistics.arrays import Floats, run_starts, run_sums
from pafflow.tasks.statistics.cell import Cell
from pafflow.tasks.statistics.variance import CLUSTERS, STRATA, Estimate, own_keys


def taylor(cell: Cell, value: Floats, influence: Floats, lonely_scale: float) -> Estimate:
    """Σ over strata of n/(n − 1) Σ (z − z̄)², written as n/(n − 1) Σ z² − (Σ z)²/(n − 1).

    z is a PSU's total of weight × influence. PSUs outside the cell have z = 0, and count in n.
    `influence` is (rows, *value.shape). A stratum's only PSU adds `lonely_scale` × z².
    """
    links = cell.links
    by_link = influence.reshape(len(influence), value.size)[links.row]
    totals = by_link * links.weight[:, None]
    others = links.stratum_psus - 1
    psu_scale = np.where(others > 0, links.stratum_psus / np.maximum(others, 1), lonely_scale)
    stratum_scale = np.where(others > 0, -1 / np.maximum(others, 1), 0.0)

    alone = links.cluster < 0  # pooled one-person PSUs: their Σ z² is influence² × Σ w²
    strata = run_starts(links.stratum)
    clusters = run_starts(links.cluster[~alone])
    parts = [
        (own_keys(cell.index, int(alone.sum())), psu_scale[alone], (by_link * np.sqrt(links.squares)[:, None])[alone]),
        (STRATA + links.stratum[strata], stratum_scale[strata], run_sums(totals, strata)),
        (CLUSTERS + links.cluster[~alone][clusters], psu_scale[~alone][clusters], run_sums(totals[~alone], clusters)),
    ]
    keys, scale, deviations = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return Estimate(value, keys, scale, deviations.reshape(len(keys), *value.shape))


def sandwich(cell: Cell, value: Floats, influence: Floats) -> Estimate:
    """G/(G − 1) Σ z² over the G matched sets. The z of a PAF or a coefficient sum to 0, so they need no centring."""
    starts = run_starts(cell.rows.block)
    sets = len(starts)
    totals = run_sums(influence.reshape(len(influence), value.size) * cell.rows.weight[:, None], starts)
    scale = np.full(sets, sets / max(sets - 1, 1))
    return Estimate(value, own_keys(cell.index, sets), scale, totals.reshape(sets, *value.shape))


def compress(totals: Estimate) -> Estimate:
    """Replace the sources that are a cell's own by a few with the same covariance within each target."""
    own = int(np.searchsorted(totals.keys, STRATA))
    width = totals.value.shape[-1]
    if totals.replicated or own <= width:
        return totals
    scaled = totals.deviations[:own] * np.sqrt(totals.scale[:own])[:, None, None]
    factors = np.swapaxes(np.linalg.qr(scaled.swapaxes(0, 1), mode="r"), 0, 1)
    return replace(
        totals,
        keys=np.concatenate([totals.keys[:width], totals.keys[own:]]),
        scale=np.concatenate([np.ones(width), totals.scale[own:]]),
        deviations=np.concatenate([factors, totals.deviations[own:]]),
    )
