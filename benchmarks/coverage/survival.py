"""How often 95% intervals hold the true PAF of a Cox model, overall and by a time, in synthetic samples.

python benchmarks/coverage/survival.py [--samples N]    prints the table of docs/coverage.md

Hazards are constant, and the exposure doubles the event's. People are censored between times 2 and 15.
"""

import argparse
from typing import Any

import numpy as np
import polars as pl
from designs import JUDGED, analyse, judged, markdown, summarise
from scipy.special import log_ndtr
from simulations import Simulation, X, Z, shares

RATIO, TIMES, FIRST, LAST = 2.0, (5, 10), 2, 15
SHARES = shares(0.25)
CORRELATION = 0.03  # within a cluster's exposed, and within its unexposed


def hazards(x: np.ndarray, competing: bool) -> tuple[np.ndarray, np.ndarray]:
    """Of the event and of the competing one, for each kind of person."""
    return 0.018 * RATIO**x * np.exp(0.3 * Z), competing * 0.03 * 1.5**x * np.exp(0.2 * Z)


def true_pafs(competing: bool) -> dict[str | None, float]:
    def risks(x: np.ndarray, time: float) -> np.ndarray:
        own, other = hazards(x, competing)
        return own / (own + other) * -np.expm1(-(own + other) * time)

    own, other = hazards(X, competing)
    rate = own + other
    events = SHARES * own / rate * (1 - (np.exp(-rate * FIRST) - np.exp(-rate * LAST)) / (rate * (LAST - FIRST)))
    by_time = {str(time): 1 - SHARES @ risks(0 * X, time) / (SHARES @ risks(X, time)) for time in TIMES}
    return {"overall": events @ X / events.sum() * (1 - 1 / RATIO), **by_time}


def followed(
    n: int, clusters: int = 0, weights: bool = False, competing: bool = False, late: bool = False
) -> Simulation:
    """Clusters act through a Gaussian copula, which leaves the population's hazards proportional."""

    def draw(rng: np.random.Generator, samples: int) -> pl.DataFrame:
        size, oversampled = samples * n, np.exp(0.3 * Z * weights)
        kind = rng.choice(6, size, p=SHARES * oversampled / (SHARES @ oversampled))
        sample, psu = np.repeat(np.arange(samples), n), np.arange(size) % n % max(clusters, 1)
        shared = rng.normal(size=(2, samples, max(clusters, 1), 2))[:, sample, psu, X[kind]]
        rho = CORRELATION * (clusters > 0)
        waits = -log_ndtr(np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.normal(size=(2, size)))
        with np.errstate(divide="ignore"):
            ends = np.vstack([waits / np.array(hazards(X, competing))[:, kind], rng.uniform(FIRST, LAST, size)])
        entry = late * rng.uniform(-3, 3, size).clip(0)
        weight = np.exp(rng.normal(0, 0.7 * weights, size)) / oversampled[kind]
        design = {"sample": sample, "psu": psu, "stratum": psu // 2, "w": weight, "x": X[kind], "z": Z[kind]}
        events = {"died": ends.argmin(axis=0) == 0, "other": ends.argmin(axis=0) == 1}
        return pl.DataFrame(design | events | {"entry": entry, "exit": entry + ends.min(axis=0)})

    design: dict[str, Any] = {"type": "cohort", "cluster": ["sample", "psu"] * (clusters > 0)}
    if weights:
        design = {"type": "survey", "weight": "w", "strata": ["sample", "stratum"], "psu": "psu"}
    keys = {"model": f"Surv({'entry, ' * late}exit, died) ~ x + z", "design": design, "times": list(TIMES)}
    return Simulation(draw, true_pafs(competing), keys | {"competing": "other" if competing else None})


DESIGNS = {
    "cohort, n = 300": followed(300),
    "cohort, n = 1,500": followed(1500),
    "cohort, delayed entry, n = 1,500": followed(1500, late=True),
    "cohort, competing events, n = 1,500": followed(1500, competing=True),
    "cohort, 50 clusters, n = 1,500": followed(1500, clusters=50),
    "survey, 60 PSUs, competing events, n = 3,000": followed(3000, clusters=60, weights=True, competing=True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--samples", type=int, default=1200)
    samples, rows = parser.parse_args().samples, []
    for name, simulation in DESIGNS.items():
        table = pl.concat(results.estimates for results in analyse(name, simulation, samples, at_once=100))
        for when, truth in simulation.truth.items():
            s = summarise(table.filter(follow_up=when), truth)
            rows.append([name, str(when), f"{truth:.3f}", f"{s['exposed']:.0f}", *judged(s)])
    print(markdown(["rows", "`follow_up`", "true PAF", "exposed events", *JUDGED], rows))


if __name__ == "__main__":
    main()
