"""The last step: from results to their folder."""

from pathlib import Path

from pafflow.tasks.results import PUBLISHED, Results
from pafflow.tasks.storage.folder import replacing
from pafflow.tasks.storage.manifest import MANIFEST, checksum, describe
from pafflow.tasks.storage.ownership import DATABASE, files_in
from pafflow.tasks.storage.tables import as_csv, write_database


def write_results(results: Results, out: Path, *, report: bool, previous: Path | None = None) -> None:
    """Write the folder whole or not at all. The caller holds the claim on `out`.

    The report says what has changed since the results in `previous`.
    """
    renamed: list[str] = []
    with replacing(out, renamed) as draft:
        for name in PUBLISHED:
            (draft / f"{name}.csv").write_bytes(as_csv(getattr(results, name)))
        write_database(results.unsuppressed, draft / DATABASE)
        if report:
            _write_report(results, draft, out, previous)
        files = {path.relative_to(draft).as_posix(): checksum(path) for path in files_in(draft)}
        (draft / MANIFEST).write_bytes(describe(results.config, results.inputs, out, files).as_json())
    results.notes.extend(f"A file that you had changed or added was in the way, and is now {name}." for name in renamed)


def _write_report(results: Results, draft: Path, out: Path, previous: Path | None) -> None:
    from pafflow.tasks.reporting.report import write_report
    from pafflow.tasks.storage.changes import changes_since

    write_report(results, draft, changes_since(previous, results, out) if previous else None)
