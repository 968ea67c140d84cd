"""The step `load`: read, once, everything that the analyses need."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pafflow.config.analysis import Analysis
from pafflow.errors import PafflowError
from pafflow.tasks.dataset.load import categorical_columns, column_names
from pafflow.tasks.designs import study_for
from pafflow.tasks.designs.study import Study
from pafflow.tasks.files.request import Input
from pafflow.tasks.formula.aliases import Columns
from pafflow.tasks.formula.plan import Plan
from pafflow.tasks.sampling.loader import Loader
from pafflow.tasks.sampling.replicate_weights import ReplicateWeights, check_replicates, replicate_columns
from pafflow.tasks.sampling.sample import Sample, design_columns
from pafflow.tasks.variances import VARIANCES


@dataclass(frozen=True)
class Source:
    study: Study
    plans: list[Plan]
    sample: Sample
    phase_one: Sample | None  # where it is a file of its own
    replicates: ReplicateWeights | None
    loader: Loader

    @property
    def inputs(self) -> list[Input]:
        loaded = (self.loader.loaded[name] for name in self.loader.config.tables if name in self.loader.loaded)
        return list(dict.fromkeys(each for table in loaded for each in table.inputs))

    @property
    def notes(self) -> list[str]:
        return [
            note for each in (*self.loader.loaded.values(), self.sample, self.phase_one) if each for note in each.notes
        ]


@contextmanager
def within(analysis: str) -> Iterator[None]:
    """Say which analysis a mistake is in."""
    try:
        yield
    except PafflowError as error:
        raise PafflowError(f"analysis `{analysis}`: {error}") from None


def load_source(loader: Loader, plan: Callable[[Analysis, Columns, Loader], Plan]) -> Source:
    config = loader.config
    study = study_for(config.design)
    declared = categorical_columns(loader.frame) - {name.lower() for name in config.variables}
    sampling, columns, plans = study.sampling, Columns(categories=declared), []
    for analysis in config.analysis:
        with within(analysis.name):
            plans.append(plan(analysis, columns, loader))

    def read(name: str, columns: Columns) -> Sample:
        design = design_columns(config.tables[name], sampling, columns)
        loaded = loader.load(name, columns.requests, config.variables)
        return Sample(loader.connection, loaded, columns, design, sampling)

    weights = []
    if sampling.replicates and any(VARIANCES[each.variance].needs_replicate_weights for each in config.analysis):
        names = replicate_columns(sampling.replicates, column_names(config.data, loader.frame))
        weights = [columns.alias(name, "number", "design.replicates.columns") for name in names]
    sample = read("people", columns)
    replicates = check_replicates(sample, sampling.replicates, weights) if sampling.replicates and weights else None

    phase_one = None
    if "phase_one" in config.tables:
        phase_one = read("phase_one", columns.only({alias for each in plans for alias in [each.outcome, *each.by]}))
    return Source(study, plans, sample, phase_one, replicates, loader)
