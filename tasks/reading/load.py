"""From the files of a config to one DuckDB table with the columns that were asked for."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import duckdb

from pafflow.config.data import Data
from pafflow.config.errors import PafflowError
from pafflow.tasks.progress import Progress
from pafflow.tasks.reading.columns import read_columns
from pafflow.tasks.reading.datafile import DataFile, Rows, Workspace, name_key
from pafflow.tasks.reading.files import expand, fingerprint, named_files
from pafflow.tasks.reading.join import join
from pafflow.tasks.reading.outputs import output, refuse_infinite
from pafflow.tasks.reading.plan import Definition, LackingColumn, Plan, Target
from pafflow.tasks.reading.request import Input, Loaded, Request
from pafflow.tasks.reading.source import first_line
from pafflow.tasks.reading.stack import Stacked, brief, stack
from pafflow.tasks.reading.term import Term
from pafflow.tasks.reading.variables import define, find_fault
from pafflow.tasks.reading.years import YEAR, check_years, lacking_in_year


def load(
    connection: duckdb.DuckDBPyConnection,
    data: Data,
    variables: Mapping[str, str],
    requests: Mapping[str, Request],
    *,
    table: str,
    progress: Progress,
    frame: object | None = None,
    cache: bool = True,
) -> Loaded:
    """Create `table`: a row for each row of the files or the frame, and a column for each request."""
    with _workspace(connection, data, progress, cache) as workspace:
        files, joined = _open(workspace, frame)
        inputs = [workspace.input(path) for path in named_files(_files_of(data, frame))]
        _note_copies(files, workspace)
        try:
            numeric = _build(workspace, files, joined, variables, requests, table)
        except LackingColumn as error:
            raise _with_year(error, workspace, variables, table) from None
        for file in (*files, *(file for group in joined for file in group)):
            if isinstance(file, DataFile):
                file.check_unchanged()
    rows = connection.execute(f"SELECT count(*) FROM {table}").fetchall()[0][0]
    return Loaded(table, rows, brief(files), numeric, inputs, list(dict.fromkeys(workspace.notes)))


def list_inputs(data: Data) -> list[Input]:
    """Every file that `load` would read."""
    return [fingerprint(path) for path in named_files(data)]


def column_names(data: Data, frame: object | None = None) -> list[str]:
    """The columns of all files, joined ones too, each once."""
    names: dict[str, str] = {}
    with opened(data, frame) as files:
        for name in (name for file in files for name in file.names if name):
            names.setdefault(name_key(name), name)
    return list(names.values())


@contextmanager
def opened(data: Data, frame: object | None = None) -> Iterator[list[Rows]]:
    """All files, for a look at their headers."""
    with duckdb.connect() as connection, _workspace(connection, data, Progress(), cache=False) as workspace:
        files, joined = _open(workspace, frame)
        yield [*files, *(file for group in joined for file in group)]


@contextmanager
def _workspace(
    connection: duckdb.DuckDBPyConnection, data: Data, progress: Progress, cache: bool
) -> Iterator[Workspace]:
    with (
        tempfile.TemporaryDirectory(prefix="pafflow-reading-", ignore_cleanup_errors=True) as scratch,
        _setting(connection, "preserve_insertion_order", True),
    ):
        try:
            yield Workspace(connection, data, Path(scratch), progress, cache)
        except duckdb.OutOfMemoryException:
            raise PafflowError(
                "Reading the data needs more memory than is allowed. "
                "In [resources], raise `memory_limit` or lower `threads`."
            ) from None


@contextmanager
def _setting(connection: duckdb.DuckDBPyConnection, name: str, value: int) -> Iterator[None]:
    before = connection.execute(f"SELECT current_setting('{name}')").fetchall()[0][0]
    connection.execute(f"SET {name} = {value}")
    try:
        yield
    finally:
        connection.execute(f"SET {name} = {before}")


def _files_of(data: Data, frame: object | None) -> Data:
    return data if frame is None else data.model_copy(update={"path": []})


def _open(workspace: Workspace, frame: object | None) -> tuple[list[Rows], list[list[Rows]]]:
    def files(patterns: Sequence[Path]) -> list[Rows]:
        return [DataFile(path, workspace) for path in expand(patterns, workspace.data.layout)]

    data = workspace.data
    joined = [files([pattern]) for pattern in data.join.paths] if data.join else []
    if frame is not None:
        from pafflow.tasks.reading.frames import Frame

        return [Frame(frame, workspace)], joined
    if not data.path:
        raise PafflowError('[data] needs `path`, the file to read, such as path = "survey.csv".')
    return files(data.path), joined


def _note_copies(files: Sequence[Rows], workspace: Workspace) -> None:
    seen: dict[str, Rows] = {}
    for file in files:
        if isinstance(file, DataFile) and (first := seen.setdefault(workspace.input(file.path).sha256, file)) != file:
            workspace.notes.append(f"{file.name} is a copy of {first.name}, so its people are counted twice.")


def _build(
    workspace: Workspace,
    files: Sequence[Rows],
    joined: Sequence[Sequence[Rows]],
    variables: Mapping[str, str],
    requests: Mapping[str, Request],
    table: str,
) -> frozenset[str]:
    connection, data = workspace.connection, workspace.data
    plan = Plan(connection, variables, files, joined)
    targets = {alias: plan.add(request) for alias, request in requests.items()}
    stacked = join(files, joined, plan.columns, workspace) if joined else stack(files, plan.columns, workspace)
    # A window function sums and breaks ties in the order that threads happen to finish.
    windows = any(definition.expression.has_window for definition in plan.definitions.values())
    threads = 1 if windows else connection.execute("SELECT current_setting('threads')").fetchall()[0][0]
    defined: list[tuple[Definition, Term]] = []
    with workspace.progress.stage(f"Loading {stacked.source}"), _setting(connection, "threads", threads):
        try:
            columns = read_columns(stacked, stacked.columns, data, workspace.notes)
            terms: dict[Target, Term] = dict(zip(plan.columns, columns, strict=True))
            for place, definition in sorted(plan.definitions.items()):
                used = {name: terms.get(target) for name, target in definition.targets.items()}
                terms[place] = define(stacked.steps, definition, used, workspace.notes)
                defined.append((definition, terms[place]))
            numeric = _create(stacked, table, requests, {alias: terms[at] for alias, at in targets.items()}, windows)
            check_years(stacked, plan, terms, data, workspace.notes)
        except (duckdb.InterruptException, duckdb.OutOfMemoryException):
            raise
        except duckdb.Error as error:
            raise find_fault(stacked, defined) or PafflowError(
                f"{stacked.source} cannot be read: {first_line(error)}. If it is damaged, get it again."
            ) from None
    return numeric


def _create(
    stacked: Stacked, table: str, requests: Mapping[str, Request], terms: Mapping[str, Term], windows: bool
) -> frozenset[str]:
    connection = stacked.steps.connection
    outputs = {alias: output(stacked, request, terms[alias]) for alias, request in requests.items()}
    select = [f"{value} AS {alias}" for alias, (value, _) in outputs.items()]
    relation = stacked.steps.relation(select, numbered=windows)
    order = "ORDER BY _file, _row" if windows else ""
    connection.execute(f"CREATE OR REPLACE TABLE {table} AS SELECT {', '.join(select)} FROM {relation} {order}")
    numeric = [alias for alias, (_, is_number) in outputs.items() if is_number]
    if unbounded := [alias for alias in numeric if terms[alias].type not in ("BIGINT", "HUGEINT")]:
        tests = ", ".join(f"bool_or(isinf({alias}))" for alias in unbounded)
        for alias, infinite in zip(
            unbounded, connection.execute(f"SELECT {tests} FROM {table}").fetchall()[0], strict=True
        ):
            if infinite:
                raise refuse_infinite(stacked, requests[alias], outputs[alias][0])
    return frozenset(numeric)


def _with_year(error: LackingColumn, workspace: Workspace, variables: Mapping[str, str], table: str) -> PafflowError:
    """With a preset, users think in years and variables, not in files and columns."""
    if not (workspace.data.preset and error.variable and error.variable != YEAR and YEAR in variables):
        return PafflowError(str(error))
    try:
        _build(workspace, [error.file], [], variables, {YEAR: Request(YEAR, "label", YEAR)}, f"{table}_years")
    except PafflowError:
        return PafflowError(str(error))
    years = workspace.connection.execute(f"SELECT DISTINCT {YEAR} FROM {table}_years ORDER BY 1").fetchall()
    workspace.connection.execute(f"DROP TABLE {table}_years")
    return lacking_in_year(error, [year for (year,) in years if year])
