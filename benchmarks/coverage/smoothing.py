"""How often smoothed intervals hold the true PAF, in synthetic surveys of thin cells.

python benchmarks/coverage/smoothing.py [--samples 20] [--seed 1] [--spreads 0 0.15 0.4] [KIND ...]

Each sample draws new states. A cell's log ratios depart from the shared ones by normal amounts with the SD `spread`,
half of whose variance is its state's. Coverage is that of the unflagged rows.
"""

import argparse
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import polars as pl
from polars import col
from scipy.special import ndtr

import pafflow

STANDARD = {"0": 0.5, "1": 0.3, "2": 0.2}  # the groups are ages, or years
RISK = np.array([0.03, 0.06, 0.1])  # by group, of the unexposed
TREND = np.array([0.15, 0, -0.15])  # by group, in the log ratio
ROWS = ("cells", "states", "standardised", "all states", "contrasts")
LABELS = ["state", "group", "scenario"]


@dataclass(frozen=True)
class Kind:
    values: tuple[float, ...] = (0, 1)  # of the exposure x
    shares: tuple[float, ...] = (0.8, 0.2)
    log_ratios: tuple[float, ...] = (0, 0.7)
    linear: bool = False  # the slope departs, and not each level
    second: bool = False  # the confounder z is an exposure too, and its ratio departs
    states: int = 30
    people: int = 900  # in the median state
    psus: int = 0  # in each stratum, if people are clustered
    psus_span_states: bool = False
    non_cases: float = 1.0  # the share of them that is sampled
    unusual: float = 0.0  # added to the log ratio of state 0
    keys: dict[str, Any] = field(default_factory=dict)
    design: dict[str, Any] = field(default_factory=dict)


DOSES = tuple(np.arange(13) / 4)
CAP = {"name": "cap", "set": {"x": "least(x, 1)"}, "reach": 0.5}
KINDS = {
    "binary": Kind(),
    "three levels": Kind(
        (0, 1, 2), (0.55, 0.3, 0.15), (0, 0.4, 0.9), keys={"model": "y ~ C(x) + z", "reference": {"x": 0}}
    ),
    "continuous, with a scenario": Kind(
        DOSES,
        tuple(0.8 ** np.arange(13)),
        tuple(0.35 * dose for dose in DOSES),
        linear=True,
        keys={"reference": {"x": 0}, "scenario": [CAP]},
    ),
    "two exposures, with shares": Kind(second=True, keys={"exposure": ["x", "z"], "partition": "average"}),
    "PSUs within states": Kind(psus=20),
    "PSUs across states": Kind(psus=2, psus_span_states=True, states=12, people=2000),
    "cases oversampled": Kind(people=1500, non_cases=0.3),
    "years": Kind(design={"year": "group"}, keys={"standardize": {}, "compare": {"group": 0}}),
    "years, smoothed together": Kind(
        design={"year": "group"}, keys={"standardize": {}, "compare": {"group": 0}, "smooth": ["state", "group"]}
    ),
    "very thin cells, 75% exposed": Kind(shares=(0.3, 0.7), log_ratios=(0, 0.4), states=70, people=500),
    "six states": Kind(states=6, people=2500),
    "one unusual state": Kind(unusual=0.7),
}


def draw(kind: Kind, spread: float, rng: np.random.Generator) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A sample, and each cell's expected people, cases, and cases left in each scenario."""
    states, x, z = kind.states, np.array(kind.values)[:, None], np.arange(2)

    def departures(count: int) -> np.ndarray:
        return spread * (rng.normal(size=(states, 1, count)) + rng.normal(size=(states, 3, count))) / np.sqrt(2)

    # Arrays are (states, groups, x, z).
    moved = departures(1) * x.T / 1.5 if kind.linear else departures(len(x)) * (x.T > 0)
    moved += TREND[:, None] * (x.T / 1.5 if kind.linear else x.T > 0)
    moved[0] += kind.unusual * (x.T > 0)
    ratio = np.exp(kind.log_ratios + moved)[..., None] * np.exp(0.5 + kind.second * departures(1)[..., None]) ** z
    risk = np.minimum(ratio * (RISK * rng.lognormal(0, 0.2, (states, 1)))[..., None, None], 0.9)
    mix = np.array(kind.shares)[:, None] * np.exp((x > 0) * (rng.normal(0, 0.3, (states, 3, 1, 1)) + 0.5 * z) - 0.5 * z)
    mix /= mix.sum(axis=(2, 3), keepdims=True)
    size = (kind.people * rng.lognormal(0, 0.6, states)).astype(int)
    weight = rng.lognormal(5, 0.5, states)

    state = np.repeat(np.arange(states), size)
    group = rng.integers(3, size=len(state))
    stratum = rng.integers(20, size=len(state)) if kind.psus_span_states else state
    psu = stratum * kind.psus + rng.integers(kind.psus, size=len(state)) if kind.psus else np.arange(len(state))
    # A PSU moves its people's exposure, risk and ratio, and leaves their averages alone.
    shift = rng.normal(size=(3, psu.max() + 1))[:, psu]
    rank = ndtr(0.25 * shift[0] + np.sqrt(1 - 0.25**2) * rng.normal(size=len(state)))
    level, second = np.divmod((rank[:, None] > mix.reshape(states, 3, -1).cumsum(axis=2)[state, group]).sum(axis=1), 2)
    own = risk[state, group, level, second]
    if kind.psus:
        own *= (1 + 0.2 * np.sign(shift[1])) * (1 + 0.35 * np.sign(shift[2]) * (level > 0))
    people = {"state": state, "group": group, "stratum": stratum, "psu": psu, "x": x[level, 0], "z": second}
    people |= {"w": weight[state] * rng.lognormal(0, 0.6, len(state)), "y": 1 * (rng.random(len(state)) < own)}

    worlds = {"x": risk[:, :, :1]}
    if kind.linear:
        worlds["cap"] = (risk + risk[:, :, np.minimum(np.arange(len(x)), DOSES.index(1))]) / 2
    if kind.second:
        worlds |= {"z": risk[..., :1], "x+z": risk[:, :, :1, :1]}
        for one, other in ("xz", "zx"):
            worlds[f"average:{one}"] = (worlds[one] + risk - worlds[other] + worlds["x+z"]) / 2
    cells = pl.DataFrame(list(product(range(states), range(3))), ["state", "group"], orient="row").cast(pl.String)
    cells = cells.with_columns(people=np.repeat(size * weight, 3), risk=(mix * risk).sum(axis=(2, 3)).ravel())
    truths = [
        cells.with_columns(scenario=pl.lit(name), left=(mix * world).sum(axis=(2, 3)).ravel())
        for name, world in worlds.items()
    ]
    chance = np.where(people["y"], 1, kind.non_cases)
    sample = pl.DataFrame(people | {"w": people["w"] / chance}).filter(rng.random(len(state)) < chance)
    return sample, pl.concat(truths)


def true_pafs(cells: pl.DataFrame) -> pl.DataFrame:
    """Of cells, totals and each state's standardised row."""
    everyone = pl.lit("All")
    standard = {"group": pl.lit("Standardized"), "people": col("group").replace_strict(STANDARD)}
    changes = [{}, {"group": everyone}, {"state": everyone}, {"state": everyone, "group": everyone}, standard]
    paf = 1 - (col("people") * col("left")).sum() / (col("people") * col("risk")).sum()
    return pl.concat(cells.with_columns(**each) for each in changes).group_by(LABELS).agg(truth=paf)


def one_sample(kind: Kind, spread: float, rng: np.random.Generator) -> pl.DataFrame:
    sample, cells = draw(kind, spread, rng)
    by = ["state", "group"]
    keys = {"model": "y ~ x + z", "exposure": "x", "by": by, "smooth": "state"}
    keys |= {"rollup": by, "standardize": {"group": STANDARD}, "compare": {"state": "All"}}
    design = {"type": "survey", "weight": "w", "strata": "stratum", **({"psu": "psu"} if kind.psus else {})}
    results = pafflow.estimate(sample, design=design | kind.design, **keys | kind.keys)

    truth = true_pafs(cells)
    row = (
        pl.when(col("state") == "All")
        .then(pl.lit("all states"))
        .otherwise(col("group").replace_strict({"All": "states", "Standardized": "standardised"}, default="cells"))
    )
    rows = results.estimates.join(truth, on=LABELS).select(
        "state",
        "flag",
        row=row,
        held=col("truth").is_between(col("paf_lower"), col("paf_upper")),
        error=(col("paf") - col("truth")).abs(),
        direct_error=(col("direct_paf") - col("truth")).abs(),
    )
    (compared,) = results.contrasts["compared"].unique()
    others = ["reference" if name == compared else name for name in LABELS]
    contrasts = results.contrasts.join(truth, on=LABELS).join(truth, left_on=others, right_on=LABELS)
    held = (col("truth") - col("truth_right")).is_between(col("difference_lower"), col("difference_upper"))
    rows = pl.concat([rows, contrasts.select("state", "flag", row=pl.lit("contrasts"), held=held)], how="diagonal")
    return rows.filter(col("state") == "0") if kind.unusual else rows


def summarise(rows: pl.DataFrame) -> list[str]:
    cells = rows.filter(row="cells")
    both = cells.drop_nulls(["error", "direct_error"])
    shown = rows.filter(col("flag").is_null(), col("held").is_not_null())
    held = dict(shown.group_by("row").agg(col("held").mean()).iter_rows())
    return [
        f"{both['error'].sum() / both['direct_error'].sum():.2f}",
        f"{len(shown.filter(row='cells')) / len(cells):.0%}",
        *(f"{held[row]:.1%}" if row in held else "" for row in ROWS),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"of: {'; '.join(KINDS)}")
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--spreads", type=float, nargs="+", default=[0, 0.15, 0.4])
    options = parser.parse_args()
    header = ["kind", "spread", "error ÷ direct", "unflagged cells", *ROWS]
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for name, spread in product(options.kinds or KINDS, options.spreads):
        rng = np.random.default_rng([options.seed, list(KINDS).index(name), round(100 * spread)])
        rows = pl.concat(one_sample(KINDS[name], spread, rng) for _ in range(options.samples))
        print(f"| {name} | {spread:g} | {' | '.join(summarise(rows))} |", flush=True)


if __name__ == "__main__":
    main()
