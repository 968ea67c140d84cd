"""Synthetic samples for the coverage study, from populations whose PAFs are known exactly.

Each function draws many independent samples into one table, told apart by the column `sample`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

Z = np.array([0, 0, 1, 1, 2, 2])  # a confounder with three equally common levels
X = np.array([0, 1, 0, 1, 0, 1])
MODEL = "y ~ x + z"


@dataclass(frozen=True)
class Simulation:
    draw: Callable[[np.random.Generator, int], pl.DataFrame]
    truth: dict[str | None, float]  # by the row's group
    keys: dict[str, Any] = field(default_factory=dict)  # for pafflow.estimate


def shares(exposed: float) -> np.ndarray:
    """Of the six kinds of people. Exposure is more common at higher z."""
    chance = exposed * (0.6 + 0.4 * Z)
    return np.where(X, chance, 1 - chance) / 3


def risks(prevalence: float, exposed: float, ratio: float) -> np.ndarray:
    relative = ratio**X * np.exp(0.15 * Z)
    risk = prevalence * relative / (shares(exposed) @ relative)
    assert risk.max() < 1
    return risk


def true_paf(cases: np.ndarray, ratio: float) -> float:
    return float(cases @ X / cases.sum() * (1 - 1 / ratio))


def _cluster_effects(rng: np.random.Generator, samples: int, clusters: int) -> np.ndarray:
    """From −1 to 1, for each cluster's unexposed and exposed people. Without clusters, 0."""
    return rng.uniform(-1, 1, (samples, clusters, 2)) if clusters else np.zeros((samples, 1, 2))


def _people(
    rng: np.random.Generator, effects: np.ndarray, n: int, spread: float, share: np.ndarray, risk: np.ndarray
) -> pl.DataFrame:
    """`spread` is the SD of the log weights. Clusters move the risk by up to 30% either way."""
    samples, clusters, _ = effects.shape
    size = samples * n
    oversampled = np.exp(0.3 * Z * (spread > 0))
    kind = rng.choice(6, size, p=share * oversampled / (share @ oversampled))
    sample, psu = np.repeat(np.arange(samples), n), np.arange(size) % n % clusters
    chance = risk[kind] * (1 + min(0.3, 1 / risk.max() - 1) * effects[sample, psu, X[kind]])
    # Rounded, so that the jackknife can pool people of one weight.
    weight = np.exp(rng.normal(0, spread, size).round(1)) / oversampled[kind]
    design = {"sample": sample, "psu": psu, "stratum": psu // 2, "w": weight}
    return pl.DataFrame(design | {"x": X[kind], "z": Z[kind], "y": (rng.random(size) < chance).astype(int)})


def survey(
    n: int, prevalence: float = 0.2, clusters: int = 0, spread: float = 0.7, exposed: float = 0.1, ratio: float = 2.0
) -> Simulation:
    share, risk = shares(exposed), risks(prevalence, exposed, ratio)
    design: dict[str, Any] = {"type": "survey", "weight": "w", "strata": "sample"}
    if clusters:
        design |= {"strata": ["sample", "stratum"], "psu": "psu"}
    return Simulation(
        lambda rng, samples: _people(rng, _cluster_effects(rng, samples, clusters), n, spread, share, risk),
        {None: true_paf(share * risk, ratio)},
        {"design": design},
    )


def cohort(n: int, clusters: int = 0, exposed: float = 0.2) -> Simulation:
    """Fitted with the logit link, under which the true risks are drawn."""
    share = shares(exposed)
    risk = expit(-2.2 + 0.9 * X + 0.3 * Z)
    truth = 1 - share @ expit(-2.2 + 0.3 * Z) / (share @ risk)
    design = {"type": "cohort", "cluster": ["sample", "psu"] if clusters else []}
    return Simulation(
        lambda rng, samples: _people(rng, _cluster_effects(rng, samples, clusters), n, 0, share, risk),
        {None: truth},
        {"design": design, "link": "logit"},
    )


def many_cells(cells: int, n: int, exposed: float) -> Simulation:
    """A total over like cells."""
    one = survey(cells * n, exposed=exposed)
    return Simulation(
        lambda rng, samples: one.draw(rng, samples).with_columns(group=pl.int_range(pl.len()) % cells),
        {"All": one.truth[None]},
        one.keys | {"by": ["sample", "group"], "rollup": "group"},
    )


def three_levels(n: int) -> Simulation:
    """The exposed are split into two levels. The second is rare and has half the unexposed risk, so often no case."""
    one, rare = survey(n, exposed=0.3), 0.02
    risk = risks(0.2, 0.3, 2.0)

    def draw(rng: np.random.Generator, samples: int) -> pl.DataFrame:
        people = one.draw(rng, samples)
        moved = (rng.random(len(people)) < rare) & (people["x"] == 1).to_numpy()
        y = people["y"].to_numpy() * np.where(moved, rng.random(len(people)) < 0.25, 1)
        return people.with_columns(x=people["x"] + moved, y=y)

    truth = 1 - shares(0.3) @ (risk / 2.0**X) / (shares(0.3) @ (risk * (1 - 0.75 * rare * X)))
    return Simulation(draw, {None: truth}, one.keys | {"model": "y ~ C(x) + z"})


def rare_group(n: int, fallback: list[str]) -> Simulation:
    """The model has a covariate that marks five people on average, who often hold no case. It changes no risk."""
    one = survey(n)
    return Simulation(
        lambda rng, samples: one.draw(rng, samples).with_columns(rare=rng.random(samples * n) < 5 / n),
        one.truth,
        one.keys | {"model": f"{MODEL} + rare", "fallback": fallback},
    )


def age_groups(n: int, clusters: int) -> Simulation:
    """Three groups of n people each, in the same PSUs, with their total, standardised row and contrasts."""
    # Each group's prevalence, share exposed, risk ratio and relative size.
    groups = {"young": (0.1, 0.08, 2.5, 3.0), "middle": (0.25, 0.15, 1.8, 2.0), "old": (0.4, 0.25, 1.3, 1.0)}
    standard = {"young": 0.6, "middle": 0.3, "old": 0.1}
    truth = {g: true_paf(shares(e) * risks(p, e, ratio), ratio) for g, (p, e, ratio, _) in groups.items()}
    sizes = {g: each[3] for g, each in groups.items()}
    pooled: dict[str | None, float] = {
        name: sum(s[g] * groups[g][0] * truth[g] for g in groups) / sum(s[g] * groups[g][0] for g in groups)
        for name, s in (("All", sizes), ("Standardized", standard))
    }

    def draw(rng: np.random.Generator, samples: int) -> pl.DataFrame:
        effects = _cluster_effects(rng, samples, clusters)  # shared, so that the groups covary
        return pl.concat(
            _people(rng, effects, n, 0.7, shares(e), risks(p, e, ratio)).with_columns(
                pl.col("w") * size, group=pl.lit(g)
            )
            for g, (p, e, ratio, size) in groups.items()
        )

    keys = {
        "design": {"type": "survey", "weight": "w", "strata": ["sample", "stratum"], "psu": "psu"},
        "by": ["sample", "group"],
        "rollup": "group",
        "standardize": {"group": standard},
    }
    return Simulation(draw, truth | pooled, keys)


def _counts(counts: np.ndarray, **columns: np.ndarray) -> pl.DataFrame:
    """From (samples, kinds) counts and each kind's values."""
    samples, kinds = counts.shape
    table = {"sample": np.repeat(np.arange(samples), kinds), "n": counts.ravel()}
    return pl.DataFrame(table | {name: np.tile(values, samples) for name, values in columns.items()})


# In the three case-control designs the disease is rare, so that the odds ratio is the risk ratio.
RATIO = 2.5


def _cases_among(people: np.ndarray) -> np.ndarray:
    return people * RATIO**X * np.exp(0.3 * Z) / (people @ (RATIO**X * np.exp(0.3 * Z)))


CONTROLS = shares(0.2)
CASES = _cases_among(CONTROLS)
RARE_TRUTH: dict[str | None, float] = {None: true_paf(CASES, RATIO)}


def case_control(
    cases: int, estimator: str = "bruzzi", frequency_matched: bool = False, exposed: float = 0.2
) -> Simulation:
    """Two controls for each case."""
    controls = shares(exposed)
    ill_shares = _cases_among(controls)

    def draw(rng: np.random.Generator, samples: int) -> pl.DataFrame:
        ill, well = rng.multinomial(cases, ill_shares, samples), rng.multinomial(2 * cases, controls, samples)
        if frequency_matched:
            pools = controls.reshape(3, 2)
            well = rng.multinomial(2 * ill.reshape(-1, 3, 2).sum(axis=2), pools / pools.sum(axis=1, keepdims=True))
        counts = np.hstack([ill, well.reshape(samples, 6)])
        return _counts(counts, y=np.repeat([1, 0], 6), x=np.tile(X, 2), z=np.tile(Z, 2))

    design = {"type": "case-control", "strata": ["z"] * frequency_matched}
    model = "y ~ x + C(z)" if frequency_matched else MODEL
    truth: dict[str | None, float] = {None: true_paf(ill_shares, RATIO)}
    return Simulation(draw, truth, {"design": design, "count": "n", "estimator": estimator, "model": model})


def weighted_case_control(cases: int) -> Simulation:
    """Controls come in pairs from one household, which shares its z, and households with high z are oversampled."""

    def draw(rng: np.random.Generator, samples: int) -> pl.DataFrame:
        size, rate = samples * cases, np.array([1.0, 2.0, 4.0])
        kind, z = rng.choice(6, size, p=CASES), np.repeat(rng.choice(3, size, p=rate / rate.sum()), 2)
        ill = {"x": X[kind], "z": Z[kind], "y": 1, "w": 1.0, "home": np.arange(size)}
        x = (rng.random(2 * size) < 3 * CONTROLS[2 * z + 1]).astype(int)
        well = {"x": x, "z": z, "y": 0, "w": 1 / rate[z], "home": size + np.arange(2 * size) // 2}
        return pl.concat([pl.DataFrame(ill), pl.DataFrame(well)]).with_columns(sample=pl.col("home") % size // cases)

    return Simulation(draw, RARE_TRUTH, {"design": {"type": "case-control", "weight": "w", "cluster": "home"}})


def matched(sets: int) -> Simulation:
    """Each case has two controls with its own z."""

    def draw(rng: np.random.Generator, samples: int) -> pl.DataFrame:
        kind = np.repeat(rng.choice(6, samples * sets, p=CASES), 3)
        place = np.arange(len(kind))
        x = np.where(place % 3 == 0, X[kind], rng.random(len(kind)) < 3 * CONTROLS[2 * Z[kind] + 1])
        return pl.DataFrame({"sample": place // (3 * sets), "set": place // 3, "y": place % 3 == 0, "x": x})

    return Simulation(draw, RARE_TRUTH, {"design": {"type": "matched", "set": "set"}, "model": "y ~ x"})


def two_phase(cases: int) -> Simulation:
    """Phase one has ten times `cases`, twice as many controls, and a guess at x that is right 85% of the time.

    Phase two takes a tenth of it, with equal numbers from both guesses.
    """
    guess, x, z = np.repeat([0, 1], 6), np.tile(X, 2), np.tile(Z, 2)

    def draw(rng: np.random.Generator, samples: int) -> pl.DataFrame:
        parts = []
        for y, share, size in ((1, CASES, cases), (0, CONTROLS, 2 * cases)):
            joint = np.tile(share, 2) * np.where(guess == x, 0.85, 0.15)
            one = rng.multinomial(10 * size, joint, samples).reshape(-1, 6)
            two = np.array([rng.multivariate_hypergeometric(each, min(size // 2, each.sum())) for each in one])
            for sampled, counts in ((1, two), (0, one - two)):
                table = _counts(counts.reshape(samples, 12), guess=guess, x=x, z=z)
                parts.append(table.with_columns(y=y, sampled=sampled))
        return pl.concat(parts)

    design = {"type": "two-phase", "strata": "guess", "phase_two": "sampled = 1"}
    return Simulation(draw, RARE_TRUTH, {"design": design, "count": "n"})
