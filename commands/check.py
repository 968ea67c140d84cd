"""`pafflow check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pafflow.errors import PafflowError

if TYPE_CHECKING:
    from pafflow.commands.overview import Overview, Summary
    from pafflow.config.schema import Config
    from pafflow.tasks.progress import Progress
    from pafflow.tasks.sampling.patterns import Patterns

MOST_CELLS = 30


def check(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML config.")],
    all_cells: Annotated[bool, typer.Option("--all", help="List every cell, not only the smallest.")] = False,
    no_cache: Annotated[bool, typer.Option("--no-cache", help="Neither read nor write the input cache.")] = False,
) -> None:
    """Show each variable's values and each cell's size, and find mistakes, before any fit."""
    from pafflow.config.load import load_config
    from pafflow.escaping import one_line
    from pafflow.tasks.pipeline import prepare
    from pafflow.tasks.runner import Runner
    from pafflow.terminal.progress import TerminalProgress

    def show(lines: list[str]) -> None:
        print("\n".join(map(one_line, lines)), flush=True)

    checked, progress = load_config(config), TerminalProgress()
    # The values come first, since they explain most of the mistakes that `prepare` finds.
    seen = _overview(checked, progress, not no_cache)
    show(_variable_lines(seen))
    with prepare(checked, Runner(progress), cache=not no_cache) as (source, analyses):
        for _, patterns in analyses:
            show(_cell_lines(patterns, all_cells))
        show(["", *(f"Note: {note}" for note in source.notes if note not in seen.warnings)])
    warnings = f", with {len(seen.warnings)} warning{'s' * (len(seen.warnings) > 1)} above" if seen.warnings else ""
    show([f"{config} is ready to run{warnings}."])


def _overview(config: "Config", progress: "Progress", cache: bool) -> "Overview":
    from pafflow.commands.overview import overview
    from pafflow.config.data import PRESET_PREFIX
    from pafflow.config.preset import built_in, read_preset
    from pafflow.tasks.database import open_database
    from pafflow.tasks.designs import study_for
    from pafflow.tasks.files.request import Request
    from pafflow.tasks.formula.aliases import Columns
    from pafflow.tasks.formula.plan import plan_analysis
    from pafflow.tasks.sampling.sample import design_columns
    from pafflow.tasks.sampling.source import within

    data, columns = config.data, Columns()
    for analysis in config.analysis:
        with within(analysis.name):
            plan_analysis(analysis, columns)
    design_columns(data, study_for(config.design).sampling, columns)
    preset = read_preset(data.preset_file or built_in(data.preset, "check")).variables if data.preset else {}
    trusted = [name for name, text in config.variables.items() if preset.get(name) == text]
    own = [name for name in config.variables if name not in trusted and not name.startswith(PRESET_PREFIX)]
    unused = {f"own{at}": Request(name, "key", "variables") for at, name in enumerate(own)}
    with open_database(config.resources) as connection:
        try:
            return overview(connection, data, config.variables, columns.requests | unused, trusted, progress, cache)
        except PafflowError as error:
            seen = overview(connection, data, config.variables, columns.requests, trusted, progress, cache)
            seen.warnings.append(f"A variable that no analysis uses has a mistake. {error}")
            return seen


def _variable_lines(seen: "Overview") -> list[str]:
    kept = f", of whom `where` keeps {seen.kept:,}" if seen.kept != seen.people else ""
    lines = [f"{seen.source}: {seen.people:,} people{kept}. Counts are unweighted."]
    for title, is_column in (("Columns", True), ("Variables", False)):
        summaries = [summary for summary in seen.summaries if summary.is_column == is_column]
        lines += ["", title, *(line for summary in summaries for line in _summary_lines(summary))] if summaries else []
    return [*lines, *([""] if seen.warnings else []), *(f"Warning: {warning}" for warning in seen.warnings)]


def _summary_lines(summary: "Summary") -> list[str]:
    import textwrap

    levels = [f"{value[:60]}{f' = {label[:60]}' if label else ''} ({n:,})" for value, label, n in summary.levels]
    if not summary.distinct:
        values = "no values"
    elif not levels:
        values = f"{summary.range[0]} to {summary.range[1]}, {summary.distinct:,} distinct values"
    else:
        more = summary.distinct - len(levels)
        values = ", ".join(level.replace(" ", "\0") for level in levels) + (f" and {more:,} more" if more else "")
    text = f"  {summary.name}: {values}; {summary.missing:,}\0missing"
    lines = textwrap.wrap(text, 110, subsequent_indent="      ", break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]  # a level stays on one line


def _cell_lines(patterns: "Patterns", all_cells: bool) -> list[str]:
    import numpy as np

    from pafflow.terminal.summary import aligned

    analysis, labels, links = patterns.plan.analysis, patterns.cells.labels, patterns.links
    people, cases = (np.bincount(links.cell, n, len(labels)) for n in (links.n, links.n * links.is_case))
    lines = ["", f"Analysis {analysis.name}: {analysis.model}"]
    lines.append("  " + "; ".join(f"{group}: {n:,.0f}" for group, n in patterns.people.items()))
    shown = np.arange(len(labels))
    if len(labels) > 1:
        sizes = f"{people.min():,.0f} to {people.max():,.0f} people and {cases.min():,.0f} to {cases.max():,.0f} cases"
        lines.append(f"  {len(labels):,} cells, with {sizes}")
    if len(labels) > MOST_CELLS and not all_cells:
        shown = np.argsort(cases, kind="stable")[:MOST_CELLS]
        lines.append(f"  The {MOST_CELLS} with the fewest cases (--all lists every cell):")
    rows = [[*map(str, labels[at]), f"{people[at]:,.0f}", f"{cases[at]:,.0f}"] for at in shown]
    lines += [f"    {line}" for line in aligned([[*analysis.by, "people", "cases"], *rows], right=(-2, -1))]
    return [*lines, *(f"  Note: {note}" for note in patterns.notes)]
