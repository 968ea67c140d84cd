"""204 state-by-age cells in pafflow, in R's survey package and in svy, as whole processes, side by side.

python benchmarks/peers.py                  on the demo's synthetic survey
python benchmarks/peers.py LLCP2016.parquet on BRFSS 2016, as Parquet with CDC's column names

pafflow does the whole job from the raw file. The peers get a recoded file, and only fit the models.
Keep svy in an environment of its own, and name it with --svy: it brings pyarrow, which slows pafflow's start.
"""

import argparse
import os
import shutil
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import duckdb
from measuring import Cost, measure, median, ratio, run_pafflow

from pafflow.data import synthetic
from pafflow.sql import literal

HERE = Path(__file__).parent
VARIABLES = {
    "state": "_STATE",
    "diabetes": "CASE WHEN DIABETE3 = 1 THEN 1 WHEN DIABETE3 IN (2, 3, 4) THEN 0 END",
    "age": "_AGE80",
    "age_group": "CASE WHEN age < 45 THEN '18-44' WHEN age < 65 THEN '45-64' WHEN age < 75 THEN '65-74' "
    "WHEN age >= 75 THEN '75+' END",
    "male": "CASE SEX WHEN 1 THEN 1 WHEN 2 THEN 0 END",
    "black": "(nullif(_RACEGR3, 9) = 2)::INTEGER",
    "hisp": "(nullif(_RACEGR3, 9) = 5)::INTEGER",
    "othr": "(nullif(_RACEGR3, 9) IN (3, 4))::INTEGER",
}
CONFIG = """
[data]
path = "survey.parquet"
where = "_STATE <= 56"
[variables]
{variables}
[design]
type = "survey"
weight = "_LLCPWT"
strata = "_STSTR"
psu = "{psu}"
[[analysis]]
name = "cells"
model = "disease ~ diabetes + male + age + black + hisp + othr"
exposure = "diabetes"
by = ["state", "age_group"]
fallback = ["- black"]
"""


def prepare(folder: Path, brfss: Path | None) -> None:
    raw = folder / "survey.parquet"
    if brfss:
        shutil.copyfile(brfss, raw)
    else:
        synthetic.respondents().write_parquet(raw)
    variables = {"disease": "(_MICHD = 1)::INTEGER" if brfss else "nullif(_RFHYPE5, 9) - 1", **VARIABLES}
    lines = "\n".join(f'{name} = "{sql}"' for name, sql in variables.items())
    config = CONFIG.format(variables=lines, psu="SEQNO" if brfss else "_PSU")
    (folder / "cells.toml").write_text(config)
    (folder / "rollup.toml").write_text(config + 'rollup = ["state", "age_group"]\n')
    columns = ", ".join(f"{sql} AS {name}" for name, sql in variables.items())
    recoded = duckdb.sql(
        f"SELECT {columns}, _STSTR AS stratum, _LLCPWT AS w FROM {literal(str(raw))} WHERE _STATE <= 56"
    )
    recoded.write_csv(str(folder / "recoded.csv"))
    recoded.write_parquet(str(folder / "recoded.parquet"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("brfss", type=Path, nargs="?")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--svy", default=sys.executable, metavar="PYTHON", help="a Python that has svy")
    options = parser.parse_args()
    os.environ.pop("PREFECT_API_URL", None)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prepare(folder, options.brfss)
        settings = {"PREFECT_HOME": str(folder / "prefect"), "PAFFLOW_CACHE": str(folder / "cache")}

        def pafflow(config: str, *flags: str) -> Cost:
            return run_pafflow(folder / config, *flags, "--out", tempfile.mkdtemp(dir=folder), **settings)

        programs = {
            "pafflow run": lambda: pafflow("cells.toml"),
            "  --direct": lambda: pafflow("cells.toml", "--direct"),
            "  --direct --no-report": lambda: pafflow("cells.toml", "--direct", "--no-report"),
            "  the same, with roll-ups": lambda: pafflow("rollup.toml", "--direct", "--no-report"),
        }
        if options.svy != sys.executable or find_spec("svy"):
            programs["svy"] = lambda: measure(options.svy, HERE / "peer_svy.py", folder / "recoded.parquet")
        if shutil.which("Rscript"):
            programs["R survey"] = lambda: measure("Rscript", HERE / "peer_survey.R", folder / "recoded.csv")
        # In turns, so that other load on the machine falls on all alike.
        # The first warms the disk cache, and builds Prefect's database.
        turns = [[program() for program in programs.values()] for _ in range(options.repeats + 1)][1:]
    costs = dict(zip(programs, map(list, zip(*turns, strict=True)), strict=True))
    base = "svy" if "svy" in costs else "pafflow run"
    for name, runs in costs.items():
        (outcome,) = (line for line in runs[0].output.splitlines() if "cells:" in line)
        print(f"{name:<27}{median(runs)}   {ratio(runs, costs[base]):5.2f} × the time of {base}   {outcome[:64]}")
    for peer in {"svy", "R survey"} - set(costs):
        print(f"{peer} is not installed")


if __name__ == "__main__":
    main()
