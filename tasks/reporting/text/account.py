"""What happened in a run: who was left out, and which cells fell back, to which model, and why."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from pafflow.tasks.reporting.html.tables import PageTable, key_columns, make_table, text_column
from pafflow.tasks.reporting.text.words import capital, counted, series
from pafflow.tasks.reporting.view import Labels, Row, View

# The tables of counts say these already.
_SAID_ELSEWHERE = ("attributable cases are among", "counts are yearly averages")


@dataclass(frozen=True)
class People:
    analyses: list[str]
    lines: list[tuple[str, str]]


def count_people(views: Sequence[View]) -> list[People]:
    """Analyses of the same people share a list."""
    alike: dict[tuple[tuple[str, int], ...], list[str]] = defaultdict(list)
    for view in views:
        alike[tuple(view.table("people").select("group", "n").iter_rows())].append(view.analysis.name)
    return [People(names, [(_who(group), _how_many(n)) for group, n in counts]) for counts, names in alike.items()]


def _how_many(n: int | None) -> str:
    return "suppressed" if n is None else f"{n:,}"


def _who(group: str) -> str:
    said = {"outside `where`": "outside the population studied", "missing `by` value": "missing subgroup"}
    return capital(group) if group in ("read", "analysed") else f"Left out: {said.get(group, group)}"


def fits(view: View) -> Counter[str]:
    """How many cells ended with each kind of fit: model, fallback, limit, none or suppressed."""
    used = {row.labels: row["fit"] for row in view.rows_of("models") if row["status"] == "used"}
    cells: dict[Labels, list[Row]] = defaultdict(list)
    for row in view.rows:
        if not row.is_total:
            cells[row.labels].append(row)
    return Counter(
        "suppressed"
        if rows[0].is_suppressed
        else "none"
        if all(row["paf"] is None for row in rows)
        else used.get(labels, "none")
        for labels, rows in cells.items()
    )


def describe_fits(view: View) -> str:
    counts = fits(view)
    outcomes = {
        "model": "used the model as given",
        "fallback": "fell back to a simpler model",
        "limit": "used the limit of the full model",
        "none": "had no estimate",
        "suppressed": "had too few cases to publish",
    }
    if len(counts) == 1:
        who = f"All {counts.total():,} subgroups" if counts.total() > 1 else "The fit"
        return f"{who} {outcomes[next(iter(counts))]}."
    parts = [f"{counts[kind]:,} {outcome}" for kind, outcome in outcomes.items() if counts[kind]]
    return f"Of {counted(counts.total(), 'subgroup')}, {series(parts)}."


def _general_notes(view: View) -> set[str]:
    """What every estimate's note says, and the run's notes too."""
    each = [set((row["note"] or "").split("; ")) for row in view.rows if row["paf"] is not None]
    shared = set.intersection(*each) if each else set()
    return {part for part in shared if any(note.endswith(f": {part}.") for note in view.results.notes)}


def note_tables(views: Sequence[View]) -> list[PageTable]:
    """Every row with a note of its own. Notes on a whole analysis are among the run's notes."""
    general = {view.analysis.name: _general_notes(view) for view in views}

    def note(view: View, row: Row) -> str:
        own = (part for part in (row["note"] or "").split("; ") if part not in general[view.analysis.name])
        return "; ".join(part for part in own if not part.startswith(_SAID_ELSEWHERE))

    def status(_: View, row: Row) -> str:
        return row.why_empty if row["paf"] is None else row["status"]

    rows = [(view, row) for view in views for row in view.rows if note(view, row)]
    columns = [
        *key_columns(views),
        text_column("Status", status, "remark"),
        text_column("Model used", lambda _, row: None if row.is_suppressed else row["model"], "text wide"),
        text_column("Why, and other notes", note, "text wide"),
    ]
    meaning = (
        "Separation means that the model has no finite estimate, as when a group has no cases. In the limit of a "
        "model, such people are fitted exactly and stay in the totals."
    )
    notes = [meaning] * any("separation" in (row["note"] or "") for _, row in rows)
    return [make_table("Fallbacks and notes", columns, rows, notes)] if rows else []
