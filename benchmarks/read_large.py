"""A cohort analysis of synthetic Stata and SAS files of 1 GB, as whole processes. R's haven writes the SAS files.

python benchmarks/read_large.py [--gigabytes 1] [--only dta]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import run_pafflow

MOST_SECONDS, MOST_GB = 60, 2
WIDTHS = (300, 20)  # a survey, of which little is needed; and a registry, with millions of rows
CONFIG = """
[data]
path = "{name}"

[design]
type = "cohort"

[[analysis]]
name = "a"
model = "y ~ x + age + sex + C(race)"
exposure = "x"
by = ["region"]
"""


def write_stata(path: Path, rows: int, columns: int) -> None:
    random = np.random.default_rng(1)
    x = random.random(rows) < 0.3
    used = {"x": x, "y": random.random(rows) < 0.1 + 0.1 * x, "age": random.integers(18, 90, rows)}
    used |= {name: random.integers(1, 1 + levels, rows) for name, levels in (("sex", 2), ("race", 5), ("region", 9))}
    others = dict.fromkeys((f"q{at}" for at in range(columns - len(used))), random.integers(1, 5, rows))
    pd.DataFrame(others | used, dtype=float).to_stata(path, version=118, write_index=False)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=1)
    parser.add_argument("--only", choices=["dta"], help="leave out SAS, which needs R")
    options, missed = parser.parse_args(), False
    for columns in WIDTHS:
        with tempfile.TemporaryDirectory() as scratch:
            rows, paths = int(options.gigabytes * 1e9 / 8 / columns), [Path(scratch) / "a.dta"]
            write_stata(paths[0], rows, columns)
            if not options.only and shutil.which("Rscript"):
                convert = "invisible(haven::write_sas(haven::read_dta('a.dta'), 'a.sas7bdat'))"
                subprocess.run(["Rscript", "-e", convert], cwd=scratch, check=True)
                paths.append(Path(scratch) / "a.sas7bdat")
            for path in paths:
                config = path.with_name(f"{path.suffix[1:]}.toml")
                config.write_text(CONFIG.format(name=path.name), encoding="utf-8")
                cost = run_pafflow(config, "--direct", PAFFLOW_CACHE=str(Path(scratch) / "cache"))
                about = f"{path.suffix}, {rows:,} rows by {columns} columns, {path.stat().st_size / 1e9:.2f} GB"
                print(f"Synthetic {about}: {cost} (targets: {MOST_SECONDS} s, {MOST_GB} GB)", flush=True)
                missed |= cost.seconds > MOST_SECONDS or cost.gigabytes > MOST_GB
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
