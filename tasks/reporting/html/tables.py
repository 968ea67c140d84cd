"""The page's tables, as text with a key to sort each cell by."""

import re
import string
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from pafflow.tasks.reporting.text import words
from pafflow.tasks.reporting.text.words import FLAG, Format, capital, clean
from pafflow.tasks.reporting.view import Axis, Labels, Row, View

Cell = tuple[str, float | None]


@dataclass(frozen=True)
class Column:
    heading: str
    style: str  # key, number, limits, text, or lines (one for each term)
    cell: Callable[[View, Row], Cell]


@dataclass(frozen=True)
class PageTable:
    title: str
    columns: list[Column]
    rows: list[tuple[str, list[str], list[float | None]]]  # the row's classes, its texts and their sort keys
    notes: list[str] = field(default_factory=list)


def make_table(title: str, columns: list[Column], rows: Sequence[tuple[View, Row]], notes: list[str]) -> PageTable:
    """Columns that are empty throughout are left out."""
    cells = [[column.cell(view, row) for view, row in rows] for column in columns]
    kept = [place for place, each in enumerate(cells) if any(text for text, _ in each)]
    body = []
    for index, (_, row) in enumerate(rows):
        is_empty = row.values.get("paf", row.values.get("difference")) is None
        style = ("empty" if is_empty else "flagged" if row["flag"] else "") + " total" * row.is_total
        body.append((style.strip(), [cells[at][index][0] for at in kept], [cells[at][index][1] for at in kept]))
    # On a phone the main value comes right after the row's name, and what stands between waits to be asked for.
    main = next((place for place, column in enumerate(columns) if column.style.endswith("main")), 0)
    shown = [
        replace(column, style=column.style + " detail" * (place < main and column.style != "key"))
        for place, column in enumerate(columns)
        if place in kept
    ]
    return PageTable(title, shown, body, [note for note in notes if note])


def text_column(heading: str, text: Callable[[View, Row], str | None], style: str = "text") -> Column:
    return Column(heading, style, lambda view, row: (clean(text(view, row) or ""), None))


def key_columns(views: Sequence[View], scenario: bool = True) -> list[Column]:
    def label(axis: Axis, _: View, row: Row) -> str:
        return axis.show(row.labels[axis.place])

    columns = [text_column("Analysis", lambda view, _: view.analysis.name, "key")] if len(views) > 1 else []
    columns += [text_column(capital(axis.name), partial(label, axis), "key") for axis in views[0].axes]
    if scenario and (len(views) > 1 or len(views[0].scenarios) > 1 or not columns):
        own = any(view.analysis.scenario for view in views)
        heading = "Exposure or scenario" if own else "Exposure"
        columns.append(text_column(heading, lambda view, row: view.scenarios[row["scenario"]].label, "key"))
    return columns


def _number(heading: str, name: str, show: Format) -> Column:
    return Column(heading, "number", lambda _, row: ("", None) if row[name] is None else (show(row[name]), row[name]))


def _estimate(views: Sequence[View], heading: str, name: str, show: Format, main: bool = False) -> list[Column]:
    """A value and its limits. The table's main value says why it is missing, and carries the flag."""
    levels = {view.ci for view in views}

    def value(view: View, row: Row) -> Cell:
        if row[name] is None:
            return "–" if main else "", None
        measure = f"{view.analysis.measure} " if heading == "RR or OR" else ""
        return measure + show(row[name]) + FLAG * (main and bool(row["flag"])), row[name]

    def limits(view: View, row: Row) -> Cell:
        text = words.limits(row[f"{name}_lower"], row[f"{name}_upper"], show)
        return f"({f'{view.ci} ' * (len(levels) > 1)}{text})" if text else "", row[f"{name}_lower"]

    return [Column(heading, "number main" if main else "number", value), Column(_ci(views), "limits", limits)]


def _ci(views: Sequence[View]) -> str:
    return views[0].ci if len({view.ci for view in views}) == 1 else "CI"


def _remarks(rows: Sequence[tuple[View, Row]]) -> tuple[Column, str]:
    """Flags are long and repeat, so rows get letters and the table a key."""
    reasons = sorted({reason for _, row in rows if row["flag"] for reason in row["flag"].split("; ")})
    letters = dict(zip(reasons, string.ascii_letters, strict=False))

    def remark(_: View, row: Row) -> str:
        flags = ", ".join(sorted(letters[reason] for reason in row["flag"].split("; "))) if row["flag"] else ""
        if row.values.get("paf", row.values.get("difference")) is None:
            status = row.why_empty
        else:
            status = "fallback" * (row.values.get("status") == "fallback" and not row.is_total)
        return "; ".join(filter(None, [status, flags]))

    key = "; ".join(f"({letter}) {reason}" for reason, letter in letters.items())
    return text_column("Remarks", remark, "remark"), f"{FLAG} Flagged as unreliable: {key}." if key else ""


def _label_notes(views: Sequence[View]) -> list[str]:
    return [f"The numbers in {axis.column} were read as state FIPS codes." for axis in views[0].axes if axis.holds_fips]


def estimate_tables(views: Sequence[View]) -> list[PageTable]:
    """As Vaish and Khavjou's Tables 1 and 2, or as Mezzetti's Table 1 where cases were oversampled."""
    rows = [(view, row) for view in views for row in view.rows]
    keys, (remarks, flags) = key_columns(views), _remarks(rows)
    design = views[0].design
    measures = " or ".join(sorted({view.analysis.measure for view in views}, reverse=True))
    paf = _estimate(views, "PAF, %", "paf", words.points, main=True)
    sample = [_number("People", "n", words.whole), _number("Cases", "cases", words.whole)]
    exposed = _number("Cases exposed, %", "exposed_among_cases", words.points)
    attributable = _estimate(views, "Attributable cases", "attributable", words.whole, main=True)
    counts = [flags, *_count_notes(views, rows)]
    if not design.samples_population:
        phase_one = _number("Cases in phase one", "weighted_cases", words.whole)
        weighted = [_number("Weighted cases", "weighted_cases", words.whole)] * bool(getattr(design, "weight", None))
        sample += [phase_one] if design.type == "two-phase" else weighted
        notes = [flags, *_label_notes(views), _TERMS]
        columns = [*keys, *_model_columns(views), *paf, _number("SE", "paf_se", words.points), remarks]
        return [
            make_table("Odds ratios and attributable fractions", columns, rows, notes),
            make_table("Attributable cases", [*keys, *sample, exposed, *attributable, remarks], rows, counts),
        ]
    ratio = _estimate(views, measures, "ratio", words.ratio)
    prevalence = _number("Prevalence, %" if design.type == "survey" else "Risk, %", "prevalence", words.points)
    meanings = {"RR": "RR, risk or prevalence ratio.", "OR": "OR, odds ratio."}
    notes = [flags, *_label_notes(views)]
    if any(row["ratio"] is not None for _, row in rows):
        notes += [meanings[measure] for measure in measures.split(" or ")]
    if design.type == "survey":
        sample = [_number("Sample size", "n", words.whole), _number("Cases in sample", "cases", words.whole)]
    population = [_number("Population", "population", words.whole), _number("Cases", "weighted_cases", words.whole)]
    return [
        make_table("Attributable fractions", [*keys, *sample, prevalence, exposed, *ratio, *paf, remarks], rows, notes),
        make_table("Attributable cases", [*keys, *population, *attributable, remarks], rows, counts),
    ]


def _count_notes(views: Sequence[View], rows: Sequence[tuple[View, Row]]) -> list[str]:
    design = views[0].design
    scaled = [view.analysis.name for view in views if view.analysis.scale_to_population]
    notes = ["Attributable cases are among the study’s cases, not the population’s."] * (not design.samples_population)
    if design.type == "two-phase":
        notes.append("People and cases are those of phase two; attributable cases are among phase one’s.")
    if scaled:
        notes.append(f"Counts{f' in {words.series(scaled)}' * (len(views) > 1)} are scaled up for missing values.")
    elif any(row["share_missing"] for _, row in rows):
        notes.append("Counts cover only people with no missing value in the model.")
    if any("yearly averages" in (row["note"] or "") for _, row in rows):
        notes.append("In rows that span several years, counts are yearly averages.")
    if any(view.analysis.standardize for view in views):
        notes.append("Standardised rows have no counts.")
    return notes


_TERMS = (
    "The terms are those of the exposure. A level is set against its variable’s reference level, and a number’s odds "
    "ratio is for one unit. With an interaction, a main term holds at the base level of the other variable."
)


def _model_columns(views: Sequence[View]) -> list[Column]:
    terms: dict[tuple[str, Labels], list[Row]] = defaultdict(list)
    fits: dict[tuple[str, Labels], float] = {}
    for view in views:
        for term in view.rows_of("coefficients"):
            if term["coefficient"] is not None and term["ratio"] is not None:
                terms[view.analysis.name, term.labels].append(term)
        for fit in view.rows_of("models"):
            if fit["status"] == "used" and fit["minus_2_log_likelihood"] is not None:
                fits[view.analysis.name, fit.labels] = fit["minus_2_log_likelihood"]

    def lines(heading: str, style: str, show: Callable[[View, Row], str], key: str | None = None) -> Column:
        def cell(view: View, row: Row) -> Cell:
            scenario = view.scenarios[row["scenario"]]
            if row["paf"] is None or scenario.kind in ("joint", "share"):  # their terms stand in the rows above
                return "", None
            own = [t for t in terms[view.analysis.name, row.labels] if _involves(t["term"], scenario.variables)]
            return "\n".join(clean(show(view, term)) for term in own), own[0][key] if own and key else None

        return Column(heading, f"{style} lines", cell)

    def coefficient(_: View, term: Row) -> str:
        se = "" if term["coefficient_se"] is None else f" ({words.decimal(term['coefficient_se'], 3)})"
        return words.decimal(term["coefficient"], 3) + se

    def limits(view: View, term: Row) -> str:
        text = words.limits(term["ratio_lower"], term["ratio_upper"], words.ratio)
        return f"({f'{view.ci} ' * (_ci(views) == 'CI')}{text})" if text else ""

    def model(_: View, row: Row) -> str:
        return "" if row.is_suppressed else (row["model"] or "").split("~")[-1].strip()

    def deviance(view: View, row: Row) -> Cell:
        value = None if row["paf"] is None else fits.get((view.analysis.name, row.labels))
        return "" if value is None else words.decimal(value, 1), value

    return [
        text_column("Model", model, "text model"),
        Column("−2 log-likelihood", "number", deviance),
        lines("Term", "term", lambda _, term: term["term"]),
        lines("β (SE)", "number", coefficient, "coefficient"),
        lines("OR", "number", lambda _, term: words.ratio(term["ratio"]), "ratio"),
        lines(_ci(views), "limits", limits, "ratio_lower"),
    ]


def _involves(term: str, variables: Sequence[str]) -> bool:
    without_levels = re.sub(r"\[.*?\](?=:|$)", "", term, flags=re.DOTALL)
    return any(
        re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", without_levels, re.IGNORECASE) for name in variables
    )


def contrast_tables(view: View) -> list[PageTable]:
    rows = [(view, row) for row in view.rows_of("contrasts")]
    if not rows:
        return []
    axes = {axis.column.lower(): axis for axis in view.axes}
    remarks, flags = _remarks(rows)
    columns = [
        *key_columns([view]),
        text_column("Compared with", lambda _, row: axes[row["compared"].lower()].describe(row["reference"]), "key"),
        *_estimate([view], "Difference in PAF, points", "difference", words.points, main=True),
        _number("p", "p_value", words.p_value),
        _number("Adjusted p", "p_adjusted", words.p_value),
        remarks,
    ]
    notes = [flags, "Adjusted p allows for the number of comparisons, by Holm’s method. The intervals do not."]
    return [make_table("Comparisons", columns, rows, notes)]
