"""The files for people: `report.html` and `results.xlsx`."""

from collections.abc import Mapping
from html import escape
from pathlib import Path

from pafflow.tasks.reporting.terminal import heading, short_table
from pafflow.tasks.reporting.workbook import write_workbook
from pafflow.tasks.results import Results


def write_report(results: Results, folder: Path, changes: list[str] | None = None) -> None:
    body = _section(results) + "".join(f"<p>{escape(line)}</p>" for line in changes or [])
    (folder / "report.html").write_bytes(f'<!doctype html><meta charset="utf-8">{body}'.encode())
    write_workbook(results, folder / "results.xlsx", [("Title", heading(results))])


def write_overview(studies: Mapping[str, Results], path: Path) -> None:
    body = "".join(f'{_section(each)}<a href="{escape(key)}/report.html">Report</a>' for key, each in studies.items())
    path.write_bytes(f'<!doctype html><meta charset="utf-8">{body}'.encode())


def _section(results: Results) -> str:
    rows = short_table(results, len(results.estimates))
    table = "".join("<tr>" + "".join(f"<td>{escape(text)}</td>" for text in row) + "</tr>" for row in rows)
    return f"<h1>{escape(heading(results))}</h1><table>{table}</table>"
