"""Time and peak memory of attributable deaths from published ratios, on synthetic data, with --direct --no-report.

python benchmarks/published_risks.py

The job is 20 causes by 51 states, 2 sexes and 4 ages, on 480,000 respondents, with all totals. Its 320 ratios are
for two levels of smoking, by cause, sex and age. The target is 10 s and 1 GB.
"""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
from measuring import median, run_pafflow

from pafflow.data import synthetic

CAUSES = [f"cause {number}" for number in range(1, 21)]
CONFIG = """
[data]
path = "people.parquet"
preset = "brfss"

[variables]
fips = "_STATE"

[[analysis]]
name = "smoking"
risks = "risks.csv"
exposure = "smokes"
reference = { smokes = "never" }
by = ["cause", "fips", "male", "age_group"]
rollup = ["cause", "fips", "male", "age_group"]
burden = { path = "deaths.csv", count = "deaths" }
"""


def write_job(folder: Path) -> Path:
    rng, people = np.random.default_rng(1), synthetic.respondents()
    smokes = rng.choice(["never", "former", "current"], len(people), p=[0.55, 0.28, 0.17])
    people.with_columns(smokes=smokes).write_parquet(folder / "people.parquet")

    groups = [f"male = {male} AND age_group = '{ages}'" for male in (0, 1) for ages in synthetic.AGE_GROUPS]
    risks = pl.DataFrame(
        list(product(CAUSES, groups, ["former", "current"])), ["cause", "where", "level"], orient="row"
    )
    rr = rng.uniform(1.2, 12, len(risks))
    risks.with_columns(exposure=pl.lit("smokes"), rr=rr, lower=rr / 1.2, upper=rr * 1.2).write_csv(folder / "risks.csv")

    cells = list(product(CAUSES, synthetic.FIPS.tolist(), (0, 1), synthetic.AGE_GROUPS))
    deaths = pl.DataFrame(cells, ["cause", "fips", "male", "age_group"], orient="row")
    deaths.with_columns(deaths=rng.integers(10, 2000, len(cells))).write_csv(folder / "deaths.csv")
    (folder / "job.toml").write_text(CONFIG)
    return folder / "job.toml"


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        config, out = write_job(Path(scratch)), Path(scratch) / "results"
        cost = median([run_pafflow(config, "--direct", "--no-report", "--out", str(out)) for _ in range(3)])
        rows = len(pl.read_csv(out / "estimates.csv", infer_schema=False))
    print(f"| 20 causes by 408 cells, with all totals ({rows:,} rows): median of 3 | {cost} |")


if __name__ == "__main__":
    main()
