"""The order of the steps: load, patterns, fit, estimate. It serves Prefect, `--direct` and the Python API."""

from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from pafflow.config.schema import Config
from pafflow.tasks.database import open_database
from pafflow.tasks.dataset import load
from pafflow.tasks.designs import study_for
from pafflow.tasks.estimates.assemble import Tables, make_tables
from pafflow.tasks.estimates.frames import by_columns
from pafflow.tasks.estimates.groups import check_levels
from pafflow.tasks.files.request import Input
from pafflow.tasks.fitting.batches import CellResult, batches, fit_batch
from pafflow.tasks.fitting.fitted import Method
from pafflow.tasks.formula.plan import Plan
from pafflow.tasks.results.schema import PUBLISHED, Results
from pafflow.tasks.runner import Runner
from pafflow.tasks.sampling.patterns import Patterns, tabulate
from pafflow.tasks.sampling.source import Source, load_source, phase_one_data, within


def analyse(config: Config, runner: Runner, *, frame: object = None, cache: bool = True) -> Results:
    by = by_columns(config.analysis)
    with _loaded(config, runner, frame, cache) as source:
        parts = []
        for plan in source.plans:
            patterns = _patterns(source, plan, runner)
            cells = _fit(patterns, runner)
            with runner.progress.stage(f"Estimating {plan.analysis.name}"):
                parts.append(runner.step("estimate", make_tables, patterns, cells, config.flags, by))
            del patterns, cells  # before the next analysis makes its own
    return _combine(parts, config, source)


@contextmanager
def prepare(config: Config, runner: Runner, *, cache: bool = True) -> Iterator[tuple[Source, Iterator[Patterns]]]:
    """Everything short of fitting: the loaded people, and each analysis's patterns, checked as they are taken."""
    by_columns(config.analysis)
    with _loaded(config, runner, None, cache) as source:
        yield source, (_patterns(source, plan, runner) for plan in source.plans)


def list_inputs(config: Config) -> list[Input]:
    """Every file that a run would read, with its checksum."""
    tables = [config.data, phase_one_data(config.data, study_for(config.design).sampling)]
    return list(dict.fromkeys(each for data in tables if data for each in load.list_inputs(data)))


@contextmanager
def _loaded(config: Config, runner: Runner, frame: object, cache: bool) -> Iterator[Source]:
    with open_database(config.resources) as connection:
        yield runner.step("load", load_source, connection, config, runner.progress, frame, cache)


def _patterns(source: Source, plan: Plan, runner: Runner) -> Patterns:
    with runner.progress.stage(f"Counting patterns for {plan.analysis.name}"), within(plan.analysis.name):
        patterns = runner.step("patterns", tabulate, source, plan)
        check_levels(plan.analysis, patterns.cells.labels)
    return patterns


def _fit(patterns: Patterns, runner: Runner) -> list[CellResult]:
    analysis, count = patterns.plan.analysis, len(patterns.cells.labels)
    scale = patterns.replicates.scale if patterns.replicates else None
    method = Method(patterns.study, analysis, patterns.plan.targets, scale)
    cells: list[CellResult] = []
    with runner.progress.stage(f"Fitting {analysis.name}: {count:,} cell{'s' * (count > 1)}", count) as advance:
        for results in runner.map("fit", fit_batch, batches(method, patterns.each_cell())):
            cells += results
            advance(len(results))
    return cells


def _combine(parts: list[Tables], config: Config, source: Source) -> Results:
    unsuppressed = {name: pl.concat(part.unsuppressed[name] for part in parts) for name in parts[0].unsuppressed}
    return Results(
        **{name: pl.concat(part.published[name] for part in parts) for name in PUBLISHED},
        people=unsuppressed["people"],
        unsuppressed=unsuppressed,
        notes=[*source.notes, *(note for part in parts for note in part.notes)],
        config=config,
        inputs=source.inputs,
        folder=None,
    )
