"""The step `load`: read, once, everything that the analyses need."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from duckdb import DuckDBPyConnection

from pafflow.config.data import Data
from pafflow.config.schema import Config
from pafflow.errors import PafflowError
from pafflow.tasks.dataset.load import categorical_columns, column_names, load
from pafflow.tasks.designs import study_for
from pafflow.tasks.designs.study import Sampling, Study
from pafflow.tasks.files.request import Input
from pafflow.tasks.formula.aliases import Columns
from pafflow.tasks.formula.plan import Plan, plan_analysis
from pafflow.tasks.progress import Progress
from pafflow.tasks.sampling.replicate_weights import ReplicateWeights, check_replicates, replicate_columns
from pafflow.tasks.sampling.sample import Sample, design_columns


@dataclass(frozen=True)
class Source:
    study: Study
    plans: list[Plan]
    sample: Sample
    phase_one: Sample | None  # where it is a file of its own
    replicates: ReplicateWeights | None
    definitions: dict[str, str]  # the config's variables

    @property
    def inputs(self) -> list[Input]:
        return list(dict.fromkeys(each for sample in self._samples for each in sample.loaded.inputs))

    @property
    def notes(self) -> list[str]:
        return [note for sample in self._samples for note in [*sample.loaded.notes, *sample.notes]]

    @property
    def _samples(self) -> list[Sample]:
        return [self.sample, self.phase_one] if self.phase_one else [self.sample]


@contextmanager
def within(analysis: str) -> Iterator[None]:
    """Say which analysis a mistake is in."""
    try:
        yield
    except PafflowError as error:
        raise PafflowError(f"analysis `{analysis}`: {error}") from None


def load_source(
    connection: DuckDBPyConnection, config: Config, progress: Progress, frame: object, cache: bool
) -> Source:
    study = study_for(config.design)
    declared = categorical_columns(frame) - {name.lower() for name in config.variables}
    sampling, columns, plans = study.sampling, Columns(categories=declared), []
    for analysis in config.analysis:
        with within(analysis.name):
            plans.append(plan_analysis(analysis, columns))

    def read(data: Data, columns: Columns, table: str, frame: object = None) -> Sample:
        design = design_columns(data, sampling, columns)
        requests = columns.requests
        loaded = load(
            connection, data, config.variables, requests, table=table, progress=progress, frame=frame, cache=cache
        )
        return Sample(connection, loaded, columns, design, sampling)

    weights = []
    if sampling.replicates and any(analysis.variance == "replicates" for analysis in config.analysis):
        names = replicate_columns(sampling.replicates, column_names(config.data, frame))
        weights = [columns.alias(name, "number", "design.replicates.columns") for name in names]
    sample = read(config.data, columns, "people", frame)
    replicates = check_replicates(sample, sampling.replicates, weights) if sampling.replicates and weights else None

    phase_one = None
    if data := phase_one_data(config.data, sampling):
        wanted = {alias for plan in plans for alias in [plan.outcome, *plan.by]}
        phase_one = read(data, columns.only(wanted), "phase_one")
    return Source(study, plans, sample, phase_one, replicates, config.variables)


def phase_one_data(data: Data, sampling: Sampling) -> Data | None:
    if sampling.phase_one is None:
        return None
    return Data.model_validate({**sampling.phase_one.model_dump(), "where": data.where, "missing": data.missing})
