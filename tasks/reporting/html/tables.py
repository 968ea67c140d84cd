"""The page's tables, as text with a key to sort each cell by."""

import re
import string
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from pafflow.notes import worded
from pafflow.tasks.reporting.rows import Remarked, Row, TermRow
from pafflow.tasks.reporting.view import Axis, View
from pafflow.tasks.results import words
from pafflow.tasks.results.remarks import Remark
from pafflow.tasks.results.schema import Labels
from pafflow.tasks.results.words import FLAG, Format, capital, clean

Cell = tuple[str, float | None]


@dataclass(frozen=True)
class Column:
    heading: str
    style: str  # key, number, limits, text, or lines (one for each term)
    cell: Callable[[View, Any], Cell]  # of an estimate or a contrast


@dataclass(frozen=True)
class PageTable:
    title: str
    columns: list[Column]
    rows: list[tuple[str, list[str], list[float | None]]]  # the row's classes, its texts and their sort keys
    notes: list[str] = field(default_factory=list)


def make_table(title: str, columns: list[Column], rows: Sequence[tuple[View, Remarked]], notes: list[str]) -> PageTable:
    """Columns that are empty throughout are left out."""
    cells = [[column.cell(view, row) for view, row in rows] for column in columns]
    kept = [place for place, each in enumerate(cells) if any(text for text, _ in each)]
    body = []
    for index, (_, row) in enumerate(rows):
        style = ("empty" if row.is_empty else "flagged" if row.flag else "") + " total" * row.is_total
        body.append((style.strip(), [cells[at][index][0] for at in kept], [cells[at][index][1] for at in kept]))
    # On a phone the main value comes right after the row's name, and what stands between waits to be asked for.
    main = next((place for place, column in enumerate(columns) if column.style.endswith("main")), 0)
    shown = [
        replace(column, style=column.style + " detail" * (place < main and column.style != "key"))
        for place, column in enumerate(columns)
        if place in kept
    ]
    return PageTable(title, shown, body, [note for note in notes if note])


def text_column(heading: str, text: Callable[[View, Any], str | None], style: str = "text") -> Column:
    return Column(heading, style, lambda view, row: (clean(text(view, row) or ""), None))


def key_columns(views: Sequence[View], scenario: bool = True) -> list[Column]:
    def label(axis: Axis, _: View, row: Row) -> str:
        return axis.show(row.labels[axis.place])

    columns = [text_column("Analysis", lambda view, _: view.analysis.name, "key")] if len(views) > 1 else []
    columns += [text_column(capital(axis.name), partial(label, axis), "key") for axis in views[0].axes]
    if scenario and (len(views) > 1 or len(views[0].scenarios) > 1 or not columns):
        own = any(view.analysis.scenario for view in views)
        heading = "Exposure or scenario" if own else "Exposure"
        columns.append(text_column(heading, lambda view, row: row.subject.label, "key"))
    return columns


def _number(heading: str, name: str, show: Format, style: str = "number") -> Column:
    def cell(_: View, row: Remarked) -> Cell:
        value = getattr(row, name)
        return "" if value is None else show(value), value

    return Column(heading, style, cell)


def _estimate(views: Sequence[View], heading: str, name: str, show: Format, main: bool = False) -> list[Column]:
    """A value and its limits. The table's main value says why it is missing, and carries the flag."""
    levels, measures = {view.ci for view in views}, {view.analysis.measure for view in views}

    def value(view: View, row: Row) -> Cell:
        if (number := getattr(row, name)) is None:
            return "–" if main else "", None
        measure = f"{view.analysis.measure} " * (name == "ratio" and len(measures) > 1)
        return measure + show(number) + FLAG * (main and bool(row.flag)), number

    def limits(view: View, row: Row) -> Cell:
        lower, upper = getattr(row, f"{name}_lower"), getattr(row, f"{name}_upper")
        text = words.limits(lower, upper, show)
        return f"({f'{view.ci} ' * (len(levels) > 1)}{text})" if text else "", lower

    return [Column(heading, "number main" if main else "number", value), Column(_ci(views), "limits", limits)]


def _ci(views: Sequence[View]) -> str:
    return views[0].ci if len({view.ci for view in views}) == 1 else "CI"


def _remarks(rows: Sequence[tuple[View, Remarked]]) -> tuple[Column, str]:
    """Flags are long and repeat, so rows get letters and the table a key."""
    reasons = sorted({str(flag) for _, row in rows for flag in row.flags})
    letters = {reason: string.ascii_lowercase[at] if at < 26 else str(at) for at, reason in enumerate(reasons)}

    def remark(_: View, row: Remarked) -> str:
        fell_back = isinstance(row, Row) and row.status == "fallback" and not row.is_total
        status = row.why_empty if row.is_empty else "fallback" * fell_back
        return "; ".join(filter(None, [status, ", ".join(sorted(letters[str(flag)] for flag in row.flags))]))

    key = "; ".join(f"({letter}) {reason}" for reason, letter in letters.items())
    return text_column("Remarks", remark, "remark"), f"{FLAG} Flagged as unreliable: {key}." if key else ""


def _label_notes(views: Sequence[View]) -> list[str]:
    return [f"The numbers in {axis.column} were read as state FIPS codes." for axis in views[0].axes if axis.holds_fips]


def estimate_tables(views: Sequence[View]) -> list[PageTable]:
    """As Vaish and Khavjou's Tables 1 and 2, or as Mezzetti's Table 1 where cases were oversampled."""
    rows = [(view, row) for view in views for row in view.rows]
    keys, (remarks, flags) = key_columns(views), _remarks(rows)
    study = views[0].study
    measures = " or ".join(sorted({view.analysis.measure for view in views}, reverse=True))
    paf = _estimate(views, "PAF, %", "paf", words.points, main=True)
    sample = [_number("People", "n", words.whole), _number("Cases", "cases", words.whole)]
    exposed = _number("Cases exposed, %", "exposed_among_cases", words.points)
    attributable = _estimate(views, "Attributable cases", "attributable", words.whole, main=True)
    counts = [flags, *_count_notes(views, rows)]
    if not study.samples_population:
        phase_one = _number("Cases in phase one", "weighted_cases", words.whole)
        weighted = [_number("Weighted cases", "weighted_cases", words.whole)] * bool(study.sampling.weight)
        sample += [phase_one] if study.sampling.has_phases else weighted
        notes = [flags, *_label_notes(views), _TERMS]
        columns = [*keys, *_model_columns(views), *paf, _number("SE", "paf_se", words.points), remarks]
        return [
            make_table("Odds ratios and attributable fractions", columns, rows, notes),
            make_table("Attributable cases", [*keys, *sample, exposed, *attributable, remarks], rows, counts),
        ]
    ratio = _estimate(views, measures, "ratio", words.ratio)
    prevalence = _number("Prevalence, %" if study.is_survey else "Risk, %", "prevalence", words.points)
    meanings = {"RR": "RR, risk or prevalence ratio.", "OR": "OR, odds ratio."}
    notes = [flags, *_label_notes(views)]
    if any(row.ratio is not None for _, row in rows):
        notes += [meanings[measure] for measure in measures.split(" or ")]
    if study.is_survey:
        sample = [_number("Sample size", "n", words.whole), _number("Cases in sample", "cases", words.whole)]
    population = [_number("Population", "population", words.whole), _number("Cases", "weighted_cases", words.whole)]
    return [
        make_table("Attributable fractions", [*keys, *sample, prevalence, exposed, *ratio, *paf, remarks], rows, notes),
        make_table("Attributable cases", [*keys, *population, *attributable, remarks], rows, counts),
    ]


def _count_notes(views: Sequence[View], rows: Sequence[tuple[View, Row]]) -> list[str]:
    study = views[0].study
    scaled = [view.analysis.name for view in views if view.analysis.scale_to_population]
    notes = ["Attributable cases are among the study’s cases, not the population’s."] * (not study.samples_population)
    if study.sampling.has_phases:
        notes.append("People and cases are those of phase two; attributable cases are among phase one’s.")
    if scaled:
        notes.append(f"Counts{f' in {words.series(scaled)}' * (len(views) > 1)} are scaled up for missing values.")
    if any(row.share_missing for view, row in rows if view.analysis.name not in scaled):
        notes.append(f"{'Other counts' if scaled else 'Counts'} cover only people with no missing value in the model.")
    if any(view.is_yearly for view in views):
        notes.append("In rows that span several years, counts are yearly averages.")
    if any(view.analysis.standardize for view in views):
        notes.append("Standardised rows have no counts.")
    return notes


_TERMS = (
    "The terms are those of the exposure. A level is set against its variable’s reference level, and a number’s odds "
    "ratio is for one unit. With an interaction, a main term holds at the base level of the other variable."
)


def _model_columns(views: Sequence[View]) -> list[Column]:
    terms: dict[tuple[str, Labels], list[TermRow]] = defaultdict(list)
    for view in views:
        for term in view.terms:
            terms[view.analysis.name, term.labels].append(term)

    def lines(heading: str, style: str, show: Callable[[View, TermRow], str], key: str | None = None) -> Column:
        def cell(view: View, row: Row) -> Cell:
            scenario = row.subject
            if row.paf is None or scenario.kind in ("joint", "share"):  # their terms stand in the rows above
                return "", None
            own = [t for t in terms[view.analysis.name, row.labels] if _involves(t.term, scenario.variables)]
            return "\n".join(clean(show(view, term)) for term in own), getattr(own[0], key) if own and key else None

        return Column(heading, f"{style} lines", cell)

    def coefficient(_: View, term: TermRow) -> str:
        se = "" if term.coefficient_se is None else f" ({words.decimal(term.coefficient_se, 3)})"
        return words.decimal(term.coefficient, 3) + se

    def limits(view: View, term: TermRow) -> str:
        text = words.limits(term.ratio_lower, term.ratio_upper, words.ratio)
        return f"({f'{view.ci} ' * (_ci(views) == 'CI')}{text})" if text else ""

    def model(_: View, row: Row) -> str:
        return "" if row.suppressed else (row.model or "").split("~")[-1].strip()

    def deviance(view: View, row: Row) -> Cell:
        value = None if row.is_empty or row.is_total else view.fits[row.labels].minus_2_log_likelihood
        return "" if value is None else words.decimal(value, 1), value

    return [
        text_column("Model", model, "text model"),
        Column("−2 log-likelihood", "number", deviance),
        lines("Term", "term", _term),
        lines("β (SE)", "number", coefficient, "coefficient"),
        lines("OR", "number", lambda _, term: words.ratio(term.ratio), "ratio"),
        lines(_ci(views), "limits", limits, "ratio_lower"),
    ]


def _term(view: View, term: TermRow) -> str:
    return re.sub(r"([^:\[\]]+)\[(.*?)\](?=:|$)", lambda part: f"{part[1]}[{view.label(part[1], part[2])}]", term.term)


def _involves(term: str, variables: Sequence[str]) -> bool:
    without_levels = re.sub(r"\[.*?\](?=:|$)", "", term, flags=re.DOTALL)
    return any(
        re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", without_levels, re.IGNORECASE) for name in variables
    )


def contrast_tables(view: View) -> list[PageTable]:
    rows = [(view, row) for row in view.contrasts]
    if not rows:
        return []
    axes = {axis.column.lower(): axis for axis in view.axes}
    remarks, flags = _remarks(rows)
    columns = [
        *key_columns([view]),
        text_column("Compared with", lambda _, row: axes[row.compared.lower()].describe(row.reference), "key"),
        *_estimate([view], "Difference in PAF, points", "difference", words.points, main=True),
        _number("p", "p_value", words.p_value),
        _number("Adjusted p", "p_adjusted", words.p_value),
        remarks,
    ]
    notes = [
        flags,
        "Adjusted p allows for the number of unflagged comparisons, by Holm’s method. The intervals do not.",
    ]
    return [make_table("Comparisons", columns, rows, notes)]


def note_tables(views: Sequence[View]) -> list[PageTable]:
    """Every row with a note of its own. The tables of counts, and the run's notes, have those that all rows share."""

    def note(view: View, row: Row) -> str | None:
        elsewhere = [*view.general_notes, *row.noted(Remark.AMONG_STUDY_CASES, Remark.YEARLY)]
        return worded(note for note in row.notes if note not in elsewhere)

    rows = [(view, row) for view in views for row in view.rows if note(view, row)]
    columns = [
        *key_columns(views),
        text_column("Status", lambda _, row: row.why_empty if row.is_empty else row.status, "remark"),
        text_column("Model used", lambda _, row: row.model, "text wide"),
        text_column("Why, and other notes", note, "text wide"),
    ]
    meaning = (
        "Separation means that the model has no finite estimate, as when a group has no cases. In the limit of a "
        "model, such people are fitted exactly and stay in the totals."
    )
    failed = any(row.noted(Remark.USED_FALLBACK, Remark.USED_LIMIT, Remark.BECAUSE) for _, row in rows)
    return [make_table("Fallbacks and notes", columns, rows, [meaning] * failed)] if rows else []
