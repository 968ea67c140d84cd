"""Shortcuts for the tests of published ratios, and synthetic files in the shapes of CDC WONDER's exports."""

import csv

import polars as pl

import pafflow

SUMMARY = {"type": "summary", "prevalence": "p", "se": "se"}
FOOTER = ["---", "Dataset: Synthetic deaths, 2016", "Query Parameters:", "Show Totals: True", "---", "Caveats:"]
FOOTER += [f"{number}. A caveat, of which exports have many; see the help" for number in range(1, 40)]


def published(data, risks, **keys):
    frame = pl.DataFrame(data) if isinstance(data, dict) else data
    return pafflow.estimate(frame, **{"model": None, "risks": risks, "exposure": "x", "design": "cohort"} | keys)


def quarter_exposed(*groups, **keys):
    """400 people in each group. With a ratio of 5, Levin's formula gives 1/2."""
    cells = [(group, x, n) for group in groups for x, n in ((1, 100), (0, 300))]
    table = pl.DataFrame(cells, schema=["g", "x", "n"], orient="row")
    return published(table, **{"risks": [{"exposure": "x", "rr": "5 (4-6.25)"}], "by": "g", "count": "n"} | keys)


def burden(folder, columns, **keys):
    pl.DataFrame(columns).write_csv(folder / "deaths.csv")
    return {"path": folder / "deaths.csv", "count": "deaths", **keys}


def wonder(path, header, rows, delimiter="\t", padded=False, footer=FOOTER):
    """Each row starts with its `Notes`. A spreadsheet pads the footer and drops the quotes."""
    with path.open("w", newline="", encoding="utf-8-sig" if padded else "utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_MINIMAL if padded else csv.QUOTE_NONNUMERIC)
        writer.writerows([["Notes", *header], *rows, *([line, *[""] * len(header) * padded] for line in footer)])
    return path
