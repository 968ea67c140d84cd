"""brfss.toml on a synthetic zipped transport file of CDC's size, as a whole process.

python benchmarks/read_brfss.py [--rows 490000] [--keep FOLDER] [--against COMMIT]
"""

import argparse
import shutil
import struct
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from measuring import checked_out, median, ratio, run_pafflow

COLUMNS = 330
MOST_SECONDS, MOST_GB = 20, 2
TURNS = 5
STATES = [code for code in range(1, 57) if code not in (3, 7, 14, 43, 52)] + [66, 72]
BLOCK_ROWS = 10_000


def respondents(rows: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    state, age = np.sort(random.choice(STATES, rows)), np.minimum(random.integers(18, 90, rows), 80)
    diabetes = random.random(rows) < 0.003 * age
    hypertension = random.random(rows) < 0.0065 * age * np.where(diabetes, 1.7, 1)
    return {
        "_STATE": state,
        "_PSU": 2013_000_001 + np.arange(rows) - np.searchsorted(state, state),
        "_STSTR": state * 10_000 + 1011 + 10 * random.integers(0, 25, rows),
        "_LLCPWT": random.lognormal(5.5, 1.1, rows),
        "SEX": random.integers(1, 3, rows),
        "_AGE80": age,
        "_RACEGR3": random.choice([1, 2, 3, 4, 5, 9], rows, p=[0.76, 0.08, 0.05, 0.02, 0.07, 0.02]),
        "DIABETE3": np.where(diabetes, 1, 3),
        "_RFHYPE5": np.where(hypertension, 2, 1),
    }


def ibm(values: np.ndarray) -> np.ndarray:
    """Positive numbers as IBM floats."""
    fraction, twos = np.frexp(values.astype(float))
    sixteens = -(-twos // 4)
    digits = np.ldexp(fraction, twos - 4 * sixteens + 56).astype(np.uint64)
    return digits | ((sixteens + 64).astype(np.uint64) << np.uint64(56))


def transport_header(names: list[str]) -> bytes:
    def card(kind: str, numbers: str = "0" * 30) -> bytes:
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers}  ".encode()

    def about(name: str, kind: str) -> bytes:
        stamp = "01JAN24:00:00:00"
        return f"{'SAS':8}{name:8}{kind:8}{'9.4':40}{stamp}{stamp:80}".encode()

    fields = b"".join(
        struct.pack(">4h8s48s8x8s4xi52x", 1, 0, 8, at + 1, f"{name:8}".encode(), b" " * 48, b" " * 8, 8 * at)
        for at, name in enumerate(names)
    )
    start = card("LIBRARY") + about("SAS", "SASLIB") + card("MEMBER", f"{160:020}{140:010}") + card("DSCRPTR")
    start += about("LLCP2013", "SASDATA") + card("NAMESTR", f"{len(names):010}{0:020}")
    return start + fields + b" " * (-len(fields) % 80) + card("OBS")


def write_zip(path: Path, rows: int) -> None:
    random = np.random.default_rng(2013)
    used = respondents(rows, random)
    names = [f"Q{at}" for at in range(COLUMNS - len(used))] + list(used)
    # Like CDC's, the other columns are mostly skipped questions and a few small codes.
    answers = np.append(ibm(np.arange(1, 5)), np.uint64(ord(".") << 56))
    asked = random.random(COLUMNS - len(used)) < 0.4
    others = answers[np.where(asked, random.choice(4, (BLOCK_ROWS, len(asked)), p=[0.6, 0.3, 0.07, 0.03]), 4)]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:  # noqa: SIM117
        with archive.open("LLCP2013.XPT ", "w", force_zip64=True) as file:
            file.write(transport_header(names))
            for start in range(0, rows, BLOCK_ROWS):
                block = np.column_stack([ibm(values[start : start + BLOCK_ROWS]) for values in used.values()])
                file.write(np.hstack([others[: len(block)], block]).astype(">u8").tobytes())
            file.write(b" " * (-rows * 8 * COLUMNS % 80))


def compare(config: Path, commit: str, scratch: Path) -> None:
    """Cold runs of both versions, in turn."""
    versions = {"this": {}, "other": checked_out(commit, scratch)}
    costs = {name: [] for name in versions}
    for turn in range(TURNS):
        for name, settings in versions.items():
            out, cache = (str(scratch / f"{name}-{turn}-{kind}") for kind in ("out", "cache"))
            costs[name].append(run_pafflow(config, "--direct", "--out", out, PAFFLOW_CACHE=cache, **settings))
    this, that = map(median, costs.values())
    print(f"cold, medians of {TURNS}: {this} against {commit}'s {that}, a ratio of {ratio(*costs.values()):.2f}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=490_000)
    parser.add_argument("--keep", type=Path, help="keep the synthetic zip in this folder, and reuse it")
    parser.add_argument("--against", metavar="COMMIT", help="also time cold runs of this commit, in turns")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)) / f"synthetic-{options.rows}"
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(Path(__file__).with_name("brfss.toml"), folder)
        path = folder / "LLCP2013XPT.ZIP"
        if not path.exists():
            write_zip(path, options.rows)
        size = f"{path.stat().st_size / 1e6:.0f} MB zipped, {options.rows * 8 * COLUMNS / 1e9:.2f} GB unpacked"
        print(f"Synthetic BRFSS: {options.rows:,} rows, {COLUMNS} columns, {size}")
        figures = {
            cache: run_pafflow(folder / "brfss.toml", "--direct", PAFFLOW_CACHE=str(Path(scratch) / "cache"))
            for cache in ("cold", "warm")
        }
        if options.against:
            compare(folder / "brfss.toml", options.against, Path(scratch))
    for cache, cost in figures.items():
        print(f"{cache} cache: {cost} (targets: {MOST_SECONDS} s, {MOST_GB} GB)")
    return int(figures["cold"].seconds > MOST_SECONDS or figures["cold"].gigabytes > MOST_GB)


if __name__ == "__main__":
    sys.exit(main())
