"""What the report, its figures and the workbook add to the demo's 204 synthetic cells, imports included.

python benchmarks/report_time.py [--repeats N]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pafflow.tasks.demo import lay_out


def seconds(folder: Path, *options: str) -> float:
    """One whole run in a new process."""
    command = [sys.executable, "-m", "pafflow", "run", "synthetic-states.toml", "--out", "out", "--direct", *options]
    environment = {**os.environ, "PAFFLOW_CACHE": str(folder / "cache")}
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        lay_out(folder)
        seconds(folder)  # warms the disk cache
        # In pairs, so that other load on the machine falls on both alike.
        pairs = [(seconds(folder, "--no-report"), seconds(folder)) for _ in range(repeats)]
        sizes = {file: (folder / "out" / file).stat().st_size for file in ("report.html", "results.xlsx")}
    bare, full = map(statistics.median, zip(*pairs, strict=True))
    ratios = [with_report / without for without, with_report in pairs]
    print(f"Medians of {repeats} pairs of runs, on {os.cpu_count()} cores")
    print(f"tables only      {bare:5.2f} s")
    print(f"with the report  {full:5.2f} s")
    print(f"added            {statistics.median(with_report - without for without, with_report in pairs):5.2f} s")
    print(f"ratio            {statistics.median(ratios):5.2f}   ({min(ratios):.2f} to {max(ratios):.2f})")
    for file, size in sizes.items():
        print(f"{file:<16} {size / 1000:5.0f} kB")


if __name__ == "__main__":
    main()
