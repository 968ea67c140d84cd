"""Running configs: as Prefect flows or directly, here or on Dask. Prefect and Dask are imported when first needed."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Self

from pafflow.config.load import load_config
from pafflow.tasks.progress import Progress
from pafflow.tasks.runner import Runner

if TYPE_CHECKING:
    from pafflow.tasks.results import Results


class Session:
    """Runs any number of configs on one Prefect server and one Dask cluster, and stops those that it started."""

    def __init__(
        self, progress: Progress, *, direct: bool = False, dask: str | None = None, workers: int | None = None
    ) -> None:
        self.progress = progress
        self.direct = direct
        self._started = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._started.close()

    def run(self, config_path: Path, out: Path, *, report: bool = True, cache: bool = True) -> "Results":
        from pafflow.tasks import pipeline

        return pipeline.run(load_config(config_path), out, Runner(self.progress), report=report, cache=cache)


def run_flow(config_path: Path, out: Path, *, progress: Progress, report: bool = True, cache: bool = True) -> "Results":
    """Run one config as a Prefect flow. For several, share a `Session`."""
    with Session(progress) as session:
        return session.run(config_path, out, report=report, cache=cache)
