"""Cox models on synthetic cohorts, with --direct --no-report: time and peak memory, and R's coxph beside them.

python benchmarks/survival.py            50,000 and 500,000 people, and 50,000 with competing events
python benchmarks/survival.py --large    also 5 million people
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measuring import Cost, measure, run_pafflow

MODEL = "Surv(days, died) ~ x + age + bmi + pressure + income + male + smokes + drinks + active + married"
CONFIG = f"""
[data]
path = "cohort.parquet"
[design]
type = "cohort"
[[analysis]]
name = "deaths"
model = "{MODEL}"
exposure = "x"
times = [730, 1461, 2191, 2922, 3652]
"""


def cohort(people: int, competing: bool) -> pl.DataFrame:
    """Followed in days for up to ten years. Nobody shares their covariates. 6% die, or 16% and 11% of two causes."""
    rng = np.random.default_rng(1)
    columns = {name: rng.normal(size=people) for name in ("age", "bmi", "pressure", "income")}
    columns |= {name: rng.integers(0, 2, people) for name in ("male", "smokes", "drinks", "active", "married")}
    x = (rng.random(people) < 0.2 + 0.1 * columns["male"]).astype(int)
    ratio = np.exp(0.6 * x + 0.5 * columns["age"] + 0.1 * sum(columns.values()))
    death, other = rng.exponential(size=(2, people)) * (32_000 if competing else 96_500) / [ratio, np.sqrt(ratio)]
    days = np.min([death, other if competing else death, rng.uniform(1_800, 7_000, people).clip(max=3_653)], axis=0)
    ends = {"days": np.ceil(days), "died": 1 * (days == death), "other": 1 * (days == other)}
    return pl.DataFrame(columns | ends | {"x": x})


def run(folder: Path, people: int, competing: bool = False) -> Cost:
    data = cohort(people, competing)
    data.write_parquet(folder / "cohort.parquet")
    (folder / "cox.toml").write_text(CONFIG + 'competing = "other"\n' * competing)
    cost = run_pafflow(folder / "cox.toml", "--direct", "--no-report", "--no-cache")
    others = f" and {data['other'].sum():,} competing" * competing
    print(f"{people:,} people, {data['died'].sum():,} events{others}: {cost}", flush=True)
    return cost


def beside_r(folder: Path, ours: Cost) -> None:
    pl.read_parquet(folder / "cohort.parquet").write_csv(folder / "cohort.csv")
    cost = measure("Rscript", Path(__file__).parent / "peer_coxph.R", folder / "cohort.csv", MODEL)
    seconds, coefficient, se = map(float, cost.output.split())
    own = pl.read_csv(folder / "cox-results" / "coefficients.csv").row(0, named=True)
    print(f"  R's coxph(robust = TRUE), the fit alone: {seconds:.2f} s, {cost.gigabytes:.2f} GB")
    print(f"  pafflow's whole run takes {ours.seconds / seconds:.2f} × that time")
    print(f"  log HR (SE): {own['coefficient']:.6f} ({own['coefficient_se']:.6f}); in R {coefficient:.6f} ({se:.6f})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--large", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small, main_job = run(folder, 50_000), run(folder, 500_000)
        print(f"  {main_job.seconds / small.seconds:.1f} × the time for ten times the people")
        if shutil.which("Rscript"):
            beside_r(folder, main_job)
        else:
            print("  R is not installed")
        if options.large:
            print(f"  {run(folder, 5_000_000).seconds / main_job.seconds:.1f} × the time for ten times the people")
        run(folder, 50_000, competing=True)


if __name__ == "__main__":
    main()
