"""Over how many years a row's counts are averaged. Each year's weights stand for the whole population."""

from collections import defaultdict
from typing import NamedTuple

from pafflow.tasks.estimates.groups import Group
from pafflow.tasks.sampling.totals import CellTable


class Years(NamedTuple):
    pooled: int
    present: int  # those in which the row has anyone to analyse


def count_years(cells: CellTable, groups: list[Group]) -> list[Years]:
    """All years of the data, unless a `by` column divides the years up, as `year` or a period does.

    A thin cell that drew nobody in one year still stands for that year, so its own years would be too few.
    """
    everyones = frozenset().union(*cells.years)
    spans = [everyones] * len(cells.labels)
    for column in zip(*cells.labels, strict=True):
        of_level: dict[str, frozenset[object]] = defaultdict(frozenset)
        for level, years in zip(column, cells.years, strict=True):
            of_level[level] |= years
        if sum(map(len, of_level.values())) == len(everyones):
            spans = [span & of_level[level] for span, level in zip(spans, column, strict=True)]
    return [
        Years(
            *(
                max(len(frozenset().union(*(years[cell] for cell in group.cells))), 1)
                for years in (spans, cells.analysed_years)
            )
        )
        for group in groups
    ]
