"""The time and peak memory of whole processes, for all of the benchmarks."""

import os
import shutil
import statistics
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

# A child's peak memory starts at its parent's, so a small process stands between it and the benchmark.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.gigabytes:.2f} GB"


def measure(*command: str | Path, **settings: str) -> Cost:
    launch = [sys.executable, "-c", LAUNCHER, *map(str, command)]
    settings["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package is compiled
    done = subprocess.run(launch, env=os.environ | settings, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(launch[3:])} failed:\n{done.stderr}")
    *output, last = done.stdout.splitlines()
    seconds, peak = map(float, last.split())
    return Cost(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, "\n".join(output))


def run_pafflow(config: Path, *flags: str, **settings: str) -> Cost:
    """The results go beside the config, unless the flags say otherwise."""
    return measure(sys.executable, "-m", "pafflow", "run", config, *flags, **settings)


def median(costs: list[Cost]) -> Cost:
    return Cost(statistics.median(c.seconds for c in costs), max(c.gigabytes for c in costs), costs[0].output)


def ratio(these: list[Cost], those: list[Cost]) -> float:
    """The median ratio of times within a turn."""
    return statistics.median(this.seconds / that.seconds for this, that in zip(these, those, strict=True))


def checked_out(commit: str, scratch: Path) -> dict[str, str]:
    """The settings with which `run_pafflow` runs another commit of this repository."""
    archive = scratch / "other.zip"
    subprocess.run(["git", "archive", "--output", archive, commit], cwd=Path(__file__).parents[1], check=True)
    shutil.unpack_archive(archive, scratch / "other" / "pafflow")
    subprocess.run([sys.executable, "-m", "compileall", "-q", scratch / "other"], check=True)
    return {"PYTHONPATH": str(scratch / "other")}
