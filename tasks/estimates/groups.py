"""The rows of the results: cells, their totals (`rollup`) and their standardised averages (`standardize`)."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

from pafflow.config.analysis import US_2000, Analysis
from pafflow.errors import PafflowError, listing
from pafflow.tasks.fitting.cell_result import CellResult
from pafflow.tasks.fitting.tally import Tally, merge
from pafflow.tasks.results.levels import find_level, in_order
from pafflow.tasks.results.schema import ALL, STANDARDIZED, Kind, Labels
from pafflow.tasks.sampling.totals import CellTable
from pafflow.tasks.statistics.estimate import Estimate, add
from pafflow.tasks.statistics.measures import scaled, standard_part


@dataclass(frozen=True)
class Group:
    labels: Labels
    cells: list[int]
    totals: Estimate
    tally: Tally
    kind: Kind = Kind.CELL
    lacking: tuple[str, ...] = ()  # levels of the standard population that have nobody here


def place_in_by(analysis: Analysis, name: str) -> int:
    return [column.lower() for column in analysis.by].index(name.lower())


def with_label(labels: Labels, place: int, label: str) -> Labels:
    return (*labels[:place], label, *labels[place + 1 :])


def check_levels(analysis: Analysis, cells: list[Labels]) -> None:
    """Refuse, before any fit, levels that `rollup`, `standardize` or `compare` could not tell apart or find."""
    for label, names in ((ALL, analysis.rollup), (STANDARDIZED, analysis.standardize)):
        for name in names:
            if any(labels[place_in_by(analysis, name)].lower() == label.lower() for labels in cells):
                raise PafflowError(
                    f"`{name}` has a level `{label}`, which is also the name of the row that pafflow adds. "
                    "If those rows are totals, leave them out with `where`; otherwise rename them in [variables]."
                )
    for name in analysis.standardize:
        standard_shares(analysis, name, cells)
    for name in analysis.compare:
        reference_level(analysis, name, cells)


def standard_shares(analysis: Analysis, name: str, cells: list[Labels]) -> dict[str, float]:
    chosen = analysis.standardize[name]
    standard = US_2000 if chosen == "us2000" else chosen
    assert isinstance(standard, dict)
    if strangers := in_order({labels[place_in_by(analysis, name)] for labels in cells} - set(standard)):
        raise PafflowError(
            f"`standardize` has no weight for `{name}` = {listing(strangers)}. Its levels are {listing(standard)}. "
            f'Recode `{name}`, or give your own weights, as in {{ {name} = {{ "{strangers[0]}" = 0.4, ... }} }}.'
        )
    return {level: weight / sum(standard.values()) for level, weight in standard.items()}


def reference_level(analysis: Analysis, name: str, cells: list[Labels]) -> str:
    levels = in_order(labels[place_in_by(analysis, name)] for labels in cells)
    if name.lower() in map(str.lower, analysis.rollup):
        levels.append(ALL)
    elif analysis.compare[name] == ALL and ALL not in levels:
        raise PafflowError(f"`compare` with `{ALL}` needs the total: add `{name}` to `rollup`.")
    return levels[find_level(analysis.compare[name], levels, "compare", name)]


def build_groups(analysis: Analysis, table: CellTable, results: list[CellResult]) -> list[Group]:
    """In the order of the results: by each column's levels, then All, then Standardized."""
    cells = []
    for index, (labels, result) in enumerate(zip(table.labels, results, strict=True)):
        totals = result.totals
        if analysis.scale_to_population and result.tally.weight:
            totals = totals.map(partial(scaled, factor=1 + table.incomplete_weight[index] / result.tally.weight))
        cells.append(Group(labels, [index], totals, result.tally))

    groups = list(cells)
    rolled_up = sorted({place_in_by(analysis, name) for name in analysis.rollup})
    for places in (each for size in range(len(rolled_up)) for each in combinations(rolled_up, size + 1)):
        members = defaultdict(list)
        for cell in cells:
            members[tuple(ALL if place in places else label for place, label in enumerate(cell.labels))].append(cell)
        groups += [_sum(labels, parts, Kind.TOTAL) for labels, parts in members.items()]
    for name in analysis.standardize:
        groups += _standardize(groups, place_in_by(analysis, name), standard_shares(analysis, name, table.labels))

    levels = [in_order(column) for column in zip(*table.labels, strict=True)]
    ranks = [{label: rank for rank, label in enumerate(dict.fromkeys([*each, ALL, STANDARDIZED]))} for each in levels]
    return sorted(groups, key=lambda group: [rank[label] for rank, label in zip(ranks, group.labels, strict=True)])


def _sum(labels: Labels, parts: list[Group], kind: Kind) -> Group:
    """A cell enters a replicate in which it has no estimate as it would the total: with no attributable cases."""
    totals = add([part.totals.zero_if_failed() for part in parts])
    return Group(labels, [cell for part in parts for cell in part.cells], totals, merge([p.tally for p in parts]), kind)


def _standardize(groups: list[Group], place: int, shares: dict[str, float]) -> list[Group]:
    members = defaultdict(list)
    for group in groups:
        if group.labels[place] in shares:
            members[with_label(group.labels, place, STANDARDIZED)].append(group)
    standardized = []
    for labels, parts in members.items():
        lacking = tuple(level for level in shares if not any(p.labels[place] == level and p.tally.n for p in parts))
        weighted = [
            replace(
                part, totals=part.totals.zero_if_failed().map(partial(standard_part, share=shares[part.labels[place]]))
            )
            for part in parts
        ]
        standardized.append(replace(_sum(labels, weighted, Kind.STANDARDIZED), lacking=lacking))
    return standardized
