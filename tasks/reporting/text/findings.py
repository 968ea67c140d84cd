"""The finding in plain sentences. Every number is a row of the tables: nothing is averaged or added here."""

from collections.abc import Iterator
from dataclasses import dataclass

from markupsafe import Markup, escape

from pafflow.tasks.reporting.rows import Row, Subject
from pafflow.tasks.reporting.view import Axis, View
from pafflow.tasks.results import words
from pafflow.tasks.results.remarks import Remark
from pafflow.tasks.results.schema import ALL, STANDARDIZED
from pafflow.tasks.results.words import about, counted, percent, series

MOST_SCENARIOS = 10
MOST_NAMED = 3


@dataclass(frozen=True)
class Finding:
    analysis: str
    lead: Markup
    details: list[Markup]


def _say(template: str, *values: object) -> Markup:
    """The values are escaped, unless they are markup themselves."""
    return Markup(template).format(*values)


def find(view: View) -> Finding:
    main, *others = view.leading
    details = [*_standardized(view, main), *_rankings(view, main), *_comparisons(view, main)]
    details += [_headline(view, scenario) for scenario in others[:MOST_SCENARIOS]]
    if others[MOST_SCENARIOS:]:
        details.append(_say("The tables have {} more.", counted(len(others) - MOST_SCENARIOS, "scenario")))
    details += [*_shares(view, main), *_reliability(view, main)]
    if overstated := [note for row in view.rows for note in row.noted(Remark.COMMON_OUTCOME)]:
        details.insert(0, _say('<span class="caution">{}.</span>', words.capital(str(overstated[0]))))
    return Finding(view.analysis.name, _headline(view, main), details)


def _headline(view: View, scenario: Subject) -> Markup:
    rows = view.of(scenario)
    cells = [row for row in rows if not row.is_total]
    row = view.overall(scenario) or (cells[0] if len(cells) == 1 else None)
    if row is None:
        return _spread(view, scenario, cells)
    where = view.describe(row.labels)
    opening = _say("For {}, ", where) if where else Markup()
    if row.paf is None:
        why = row.notes[0] if row.suppressed else ": ".join(map(str, [row.why_empty, *row.notes[:1]]))
        return _say("{}{} {} is {}.", opening, "the" if where else "The", _share(view, scenario), why)
    return Markup(" ").join([_statement(view, scenario, row, opening), *_cautions(view, row)])


def _cause(view: View, scenario: Subject) -> Markup:
    if scenario.kind == "own":
        return _say("the scenario “{}”", scenario.name)
    references = {name.lower(): level for name, level in view.analysis.reference.items()}
    names = [
        _say("<i>{}</i>", words.spoken(name))
        + (f" (against {words.level_text(references[name.lower()])})" if name.lower() in references else "")
        for name in scenario.variables
    ]
    return Markup(series(names)) + (" together" if scenario.kind == "joint" else "")


def _cases(view: View) -> Markup:
    return _say("cases of <i>{}</i>", view.outcome) if view.outcome else Markup("cases")


def _share(view: View, scenario: Subject) -> Markup:
    verb = "prevented under" if scenario.kind == "own" else "attributable to"
    return _say("share of {} {} {}", _cases(view), verb, _cause(view, scenario))


def _interval(view: View, row: Row) -> str:
    limits = words.limits(row.paf_lower, row.paf_upper, percent)
    return f"{view.ci} {limits}" if limits else "no interval"


def _statement(view: View, scenario: Subject, row: Row, opening: Markup) -> Markup:
    cases, cause, interval = _cases(view), _cause(view, scenario), _interval(view, row)
    size = _say("<b>{}</b>", percent(abs(row.share)))
    if row.share < 0:
        change = "under" if scenario.kind == "own" else "without"
        template = "{}{} estimate is {} more {} {} {}: the attributable fraction is negative, {} ({})."
        text = _say(
            template, opening, "the" if opening else "The", size, cases, change, cause, percent(row.share), interval
        )
    else:
        verb = "would be prevented under" if scenario.kind == "own" else "are attributable to"
        template = "{}{} estimated {} of {} ({}) {} {}."
        text = _say(template, opening, "an" if opening else "An", size, cases, interval, verb, cause)
    count = _count(view, row)
    return text + _say(" That is {}.", count) if count else text


def _count(view: View, row: Row) -> Markup:
    if row.attributable is None or row.weighted_cases is None:
        return Markup()
    limits = words.limits(row.attributable_lower, row.attributable_upper, about)
    if view.study.counts_population:
        among = f"{about(row.weighted_cases)} cases"
    else:
        weighted = "weighted " if view.study.sampling.weight else ""
        among = f"the study’s {words.whole(row.weighted_cases)} {weighted}cases"
    yearly = " a year" if row.noted(Remark.YEARLY) else ""
    size = about(abs(row.attributable))
    if row.attributable < 0:
        lower, upper = (None if end is None else -end for end in (row.attributable_upper, row.attributable_lower))
        limits = words.limits(lower, upper, about)
        return _say("about <b>{}</b> more cases{} on top of {}{}", size, f" ({limits})" * bool(limits), among, yearly)
    return _say("about <b>{}</b>{} of {}{}", size, f" ({limits})" * bool(limits), among, yearly)


def _cautions(view: View, row: Row) -> Iterator[Markup]:
    if row.paf_lower is not None and row.paf_upper is not None and row.paf_lower < 0 < row.paf_upper:
        yield Markup("The interval includes zero.")
    if row.flag:
        yield _say('<span class="caution">Flagged as unreliable: {}.</span>', row.flag)
    for note in row.noted(Remark.OUTSIDE_RANGE):
        yield _say('<span class="caution">This {}.</span>', str(note))


def _spread(view: View, scenario: Subject, cells: list[Row]) -> Markup:
    """Without a total there is no overall PAF, so the cells are described."""
    estimated = [row for row in cells if row.paf is not None]
    sound = [row for row in estimated if row.is_sound]
    groups = f"{counted(len(cells), 'subgroup')} by {series(axis.name for axis in view.axes)}"
    share = _share(view, scenario)
    if not estimated:
        why = series(sorted({row.why_empty for row in cells}), "or")
        return _say("There is no estimate of the {}: each of the {} is {}.", share, groups, why)
    shown = sound or estimated
    low, high = (pick(shown, key=lambda row: row.share) for pick in (min, max))
    if len(shown) == 1:
        text = _say("The {} is <b>{}</b> ({})", share, percent(low.share), _interval(view, low))
        text += _say(" for {}, the only one of {}", view.describe(low.labels), groups)
    else:
        text = _say("The {} ranges from <b>{}</b> to <b>{}</b>", share, percent(low.share), percent(high.share))
        text += f" across the {groups}" if len(shown) == len(cells) else f" across {len(shown):,} of the {groups}"
    if len(shown) < len(cells):
        text += f"{': those' * (len(shown) > 1)} with an estimate{' and no flag' * bool(sound)}"
    if sound:
        return text + "."
    every = "Every one is" if len(shown) > 1 else "It is"
    return text + _say('. <span class="caution">{} flagged as unreliable.</span>', every)


def _standardized(view: View, scenario: Subject) -> Iterator[Markup]:
    for axis in view.axes:
        if STANDARDIZED in axis.totals and all(ALL in other.totals for other in view.axes if other is not axis):
            row = view.row(scenario, tuple(STANDARDIZED if other is axis else ALL for other in view.axes))
            if row is not None and row.paf is not None:
                text = _say(
                    "Standardised for {}, the share is {} ({}).", axis.name, percent(row.share), _interval(view, row)
                )
                yield Markup(" ").join([text, *_cautions(view, row)])


def _margin(view: View, scenario: Subject, axis: Axis) -> list[Row]:
    """The row of each level of one column, with the others totalled. Empty if they cannot be."""
    if not all(other.totals for other in view.axes if other is not axis):
        return []
    labels = (tuple(level if other is axis else other.totals[0] for other in view.axes) for level in axis.levels)
    return [row for each in labels if (row := view.row(scenario, each))]


def _rankings(view: View, scenario: Subject) -> Iterator[Markup]:
    if len(view.axes) == 1 or not view.overall(scenario):
        yield from _ranking(view, view.axes, [row for row in view.of(scenario) if not row.is_total])
    if len(view.axes) > 1:
        for axis in view.axes:
            yield from _ranking(view, [axis], _margin(view, scenario, axis))


def _ranking(view: View, axes: list[Axis], rows: list[Row]) -> Iterator[Markup]:
    sound = sorted((row for row in rows if row.is_sound), key=lambda row: -row.share)
    flagged = [row for row in rows if row.paf is not None and row.flag]
    if len(sound) < 2:
        if flagged and len(sound) + len(flagged) > 1:
            yield _say("Too few estimates by {} are free of flags to rank them.", series(axis.name for axis in axes))
        return
    top, bottom = sound[0], sound[-1]
    if top.share != bottom.share:
        others = [axis.name for axis in view.axes if axis not in axes]
        scope = [f"with {series(others)} combined"] * bool(others and not view.overall(view.leading[0]))
        scope += [f"of the {len(sound):,} with an estimate and no flag"] * (len(sound) < len(rows))
        among = words.capital(", ".join([*scope, "the"]))
        text = _say(
            "{} share is highest for <b>{}</b>: {}", among, view.describe(top.labels), _with_interval(view, top)
        )
        if not view.overall(view.leading[0]) and (count := _count(view, top)):
            text += ", or " + count
        text += f". It is lowest for {view.describe(bottom.labels)}: {_with_interval(view, bottom)}."
        overlap = any(_overlap(top, row) for row in sound[1:]) or any(_overlap(row, bottom) for row in sound[:-1])
        # A test of the only two levels says more than their intervals do.
        tested = len(rows) == 2 and any(axis.column.lower() in map(str.lower, view.analysis.compare) for axis in axes)
        if overlap and not tested:
            text += " Intervals overlap, so the order is uncertain."
        yield text
    if higher := [row for row in flagged if row.share > top.share]:
        peak = max(higher, key=lambda row: row.share)
        are = counted(len(higher), "flagged estimate") + (" are" if higher[1:] else " is")
        size = "up to " * (len(higher) > 1) + percent(peak.share)
        yield _say("{} higher, but too unreliable to rank: {} for {}.", are, size, view.describe(peak.labels))


def _with_interval(view: View, row: Row) -> str:
    return f"{percent(row.share)} ({_interval(view, row)})"


def _overlap(higher: Row, lower: Row) -> bool:
    return higher.paf_lower is None or lower.paf_upper is None or lower.paf_upper > higher.paf_lower


def _shares(view: View, main: Subject) -> Iterator[Markup]:
    if main.kind != "joint":
        return
    rows = [(each, view.overall(each)) for each in view.scenarios.values() if each.kind == "share"]
    parts = [
        f"{words.spoken(each.variables[0])} {_with_interval(view, row)}{' (flagged)' * bool(row.flag)}"
        for each, row in rows
        if row is not None and row.paf is not None
    ]
    text = Markup("A case can have several causes, so the separate shares do not add up to the joint one.")
    yield text + f" Split so that they do, they are {series(parts)}." if parts and len(parts) == len(rows) else text


def _comparisons(view: View, scenario: Subject) -> Iterator[Markup]:
    tests = [row for row in view.contrasts if row.subject == scenario and row.p_adjusted is not None]
    alpha = round(1 - view.analysis.level, 12)
    for axis in view.axes:
        family = [row for row in tests if row.compared.lower() == axis.column.lower()]
        if not family:
            continue
        clear = sorted(
            (row for row in family if (row.p_adjusted or 0) < alpha), key=lambda row: -abs(row.difference or 0)
        )
        reference = family[0].reference
        total = f"the same group in every {axis.name} combined" if view.axes[1:] else "the total"
        against = total if reference in axis.totals else axis.describe(reference)
        some = f"{len(clear) or 'none'} of {len(family):,} comparisons {'show' if clear[1:] else 'shows'} a"
        only = f"the one comparison shows {'a' if clear else 'no'}"
        text = f"Against {against}, {some if family[1:] else only} clear difference (adjusted p below {alpha:g})"
        named = [
            f"{view.describe(row.labels)}, {words.points(abs(row.difference or 0))} points "
            f"{'higher' if (row.difference or 0) > 0 else 'lower'}{' (flagged)' * bool(row.flag)}"
            for row in clear[:MOST_NAMED]
        ]
        joint = ". The largest: " if clear[MOST_NAMED:] else ": " * bool(clear)
        yield escape(f"{text}{joint}{'; '.join(named)}.")


def _reliability(view: View, scenario: Subject) -> Iterator[Markup]:
    cells = [row for row in view.of(scenario) if not row.is_total]
    overall = view.overall(scenario)
    counts = {
        "flagged as unreliable": sum(row.paf is not None and bool(row.flag) for row in cells),
        "not estimable": sum(row.paf is None and not row.suppressed for row in cells),
        "suppressed": sum(row.suppressed for row in cells),
    }
    parts = [f"{count:,} {'is' if count == 1 else 'are'} {what}" for what, count in counts.items() if count]
    which = f"{len(cells):,} " + (f"subgroup estimates for {scenario.label}" if view.leading[1:] else "subgroups")
    sentences = [f"Of the {which}, {series(parts)}."] if parts and len(cells) > 1 else []
    if overall is None and len(cells) > 1:
        sentences.append("This analysis has no overall total, and its shares cannot be averaged into one.")
    elif overall is not None and overall.paf is not None:
        if overall.noted(Remark.CELLS_WITHOUT_ESTIMATE):
            sentences.append("Subgroups that are not estimable enter the total with no attributable cases.")
        if overall.share_missing and overall.share_missing >= 0.005:
            done = "are scaled up for" if view.analysis.scale_to_population else "leave out"
            sentences.append(f"Counts {done} people with missing values ({percent(overall.share_missing)} of all).")
    if sentences:
        yield escape(" ".join(sentences))
