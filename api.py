"""`pafflow.run` and `pafflow.estimate`. They import lazily, so that `import pafflow` is quick."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pafflow.tasks.results.schema import Results


def run(
    config: str | PathLike[str], out: str | PathLike[str] | None = None, *, direct: bool = False, report: bool = True
) -> "Results":
    """Run a config file as `pafflow run` does, write the folder `out`, and return the tables as polars frames."""
    from pafflow.flows.run import Session
    from pafflow.tasks.progress import Progress
    from pafflow.tasks.storage.folder import default_folder

    path = Path(config)
    folder = default_folder(path) if out is None else Path(out)
    with Session(Progress(), direct=direct) as session:
        return session.run(path, folder, report=report)


def estimate(
    data: Any,
    *,
    model: str,
    exposure: str | list[str] | None = None,
    design: str | dict[str, Any] | None = None,
    by: str | list[str] | None = None,
    **keys: Any,
) -> "Results":
    """Estimate PAFs from a polars or pandas frame, or from files, and return the tables. Nothing is written.

    `design` is a design's type, or its table as a dict. The other keywords are the config's keys: those of
    `[[analysis]]` and `[data]`, and `variables`, `flags` and `resources`.
    """
    from pafflow.config.data import Data
    from pafflow.config.load import build_config
    from pafflow.tasks.pipeline import analyse
    from pafflow.tasks.runner import Runner

    is_path = isinstance(data, str | PathLike | list)
    given = {"name": "paf", "model": model, "exposure": exposure, "by": by, **keys}
    analysis = {key: value for key, value in given.items() if value is not None}
    table: dict[str, Any] = {key: analysis.pop(key) for key in ("variables", "flags", "resources") if key in analysis}
    table["data"] = {key: analysis.pop(key) for key in Data.model_fields if key in analysis}
    if is_path:
        table["data"]["path"] = data
    if design is not None:
        table["design"] = {"type": design} if isinstance(design, str) else design
    config = build_config({**table, "analysis": [analysis]}, Path.cwd(), "pafflow.estimate")
    return analyse(config, Runner(), frame=None if is_path else data)
