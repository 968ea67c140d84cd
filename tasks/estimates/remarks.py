"""Each row's status, model and note: which model it used, and why."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pafflow.errors import listing
from pafflow.tasks.estimates.groups import Group
from pafflow.tasks.estimates.numbers import Figures
from pafflow.tasks.fitting.batches import CellResult
from pafflow.tasks.results.schema import STANDARDIZED
from pafflow.tasks.sampling.patterns import Patterns


def describe_rows(
    patterns: Patterns, figures: Figures, results: list[CellResult], groups: list[Group]
) -> Iterator[tuple[str, str | None, str | None]]:
    """The status, model and note of each group and target, in that order."""
    for row, group in enumerate(groups):
        cells = [results[cell] for cell in group.cells]
        for target in range(len(patterns.plan.targets)):
            used = [cell for cell in cells if not cell.obstacles[target]]
            models = {cell.attempts[-1].formula for cell in used}
            if group.kind == "cell":
                notes = _cell_notes(cells[0], target)
            else:
                notes = _total_notes(group, used, figures.share_not_estimable[row, target])
            notes += _sets_left_out(patterns, group)
            if figures.estimable[row, target]:
                plain = len(used) == len(cells) and all(len(cell.attempts) == 1 for cell in used)
                status, model = "ok" if plain else "fallback", models.pop() if len(models) == 1 else "several"
                notes += dict.fromkeys(note for cell in cells for note in cell.notes)
                notes += _outside_range(patterns, used, target) + _figure_notes(patterns, figures, group, row, target)
            else:
                status, model = "not_estimable", None
            yield status, model, "; ".join([*notes, *patterns.notes]) or None


def _cell_notes(cell: CellResult, target: int) -> list[str]:
    failures = [attempt for attempt in cell.attempts if attempt.failure]
    if obstacle := cell.obstacles[target]:
        if not cell.tally.n:
            return ["nobody here can be analysed"]
        return [f"{obstacle} ({failures[0].failure})" if failures and failures[0].failure != obstacle else obstacle]
    notes = []
    if failures:
        kind = cell.attempts[-1].kind
        used = "used the limit of the full model" if kind == "limit" else f"used fallback {len(failures)}"
        notes.append(f"the model failed ({failures[0].failure}): {used}")
    by_reason = defaultdict(list)
    for term, reason in cell.coefficients.dropped.items():
        by_reason[reason].append(term)
    return notes + [f"dropped as {reason}: {listing(terms, 6)}" for reason, terms in by_reason.items()]


def _total_notes(group: Group, used: list[CellResult], share_not_estimable: float) -> list[str]:
    if group.lacking:
        return [f"not standardised, as it has nobody in {listing(group.lacking)}"]
    if not used:
        return ["none of its cells has an estimate"]
    cells, notes = len(group.cells), []
    if fell_back := sum(len(cell.attempts) > 1 for cell in used):
        notes.append(f"{fell_back:,} of {cells:,} cells fell back")
    if len(used) < cells:
        notes.append(
            f"{cells - len(used):,} of {cells:,} cells, with {share_not_estimable:.1%} of the cases, have no estimate "
            "and enter with none attributable"
        )
    return notes


def _sets_left_out(patterns: Patterns, group: Group) -> list[str]:
    counts = {why: int(of_cells[group.cells].sum()) for why, of_cells in patterns.left_out.items()}
    return [f"left out {sets:,} set{'s' * (sets > 1)} {why}" for why, sets in counts.items() if sets]


def _outside_range(patterns: Patterns, cells: list[CellResult], target: int) -> list[str]:
    counterfactual = patterns.plan.targets[target].counterfactual
    names = {name for cell in cells for name in patterns.covariates.outside_range(counterfactual, cell.patterns)}
    return [f"takes {listing(sorted(names))} outside the observed range"] if names else []


def _figure_notes(patterns: Patterns, figures: Figures, group: Group, row: int, target: int) -> list[str]:
    analysis, columns, notes = patterns.plan.analysis, figures.columns, []
    if figures.without_variance[row]:
        notes.append("no SE or limits: everyone here is in one cluster or set")
    elif columns["df"][row, target] <= 0:
        notes.append("no limits: 0 degrees of freedom")
    elif np.isnan(columns["paf_lower"][row, target]):
        notes.append("no limits: the variance could not be estimated")
    elif np.isinf(columns["paf_lower"][row, target]):
        notes.append("the interval has no finite lower limit")
    elif analysis.interval == "logit" and analysis.variance != "bonferroni" and columns["paf"][row, target] <= 0:
        notes.append("log interval, as the logit interval needs a PAF above 0")
    pooled, present = figures.years[row]
    if pooled > 1 and group.kind != STANDARDIZED:
        gaps = f", though it has nobody in {pooled - present} of them" if present < pooled else ""
        notes.append(f"counts are yearly averages over {pooled} years{gaps}")
    if not patterns.study.samples_population:
        notes.append("attributable cases are among the study's cases")
    return notes
