"""A year or a file must never drop out of a pooled analysis unseen."""

from collections.abc import Mapping, Sequence

from pafflow.config.data import Data
from pafflow.config.errors import PafflowError, listing
from pafflow.tasks.reading.plan import LackingColumn, Plan, Target
from pafflow.tasks.reading.stack import Stacked
from pafflow.tasks.reading.term import Term

YEAR = "year"


def lacking_in_year(error: LackingColumn, years: Sequence[str]) -> PafflowError:
    if not error.wanted:
        return PafflowError(f"{error}\nThat file holds {listing(years)}, so `{error.variable}` is not available then.")
    return PafflowError(
        f"`{error.variable}` is not available in {listing(years)}: {error.file.name} has no column {error.wanted}. "
        f"Leave that year's file out of `path`, or define `{error.variable}` yourself in [variables]."
    )


def check_years(stacked: Stacked, plan: Plan, terms: Mapping[Target, Term], data: Data, notes: list[str]) -> None:
    """Files that were pooled beforehand have a column for every year, empty where it was not asked."""
    years = [place for place, definition in plan.definitions.items() if definition.name.lower() == YEAR]
    if not (data.preset and years):
        if len(stacked.files) > 1:
            _note_empty_files(stacked, [terms[name] for name in plan.columns], notes)
        return
    read = [
        terms[place]
        for place, definition in sorted(plan.definitions.items())
        if plan.is_variable(place) and any(isinstance(target, str) for target in definition.targets.values())
    ]
    where = [terms[place] for place in plan.asked(data.where)]
    year = terms[max(years)].text
    kept = "".join(f" AND CAST({term.value} AS BOOLEAN)" for term in where)
    rest = f"WHERE {year} IS NOT NULL{kept} GROUP BY 1 ORDER BY 1"
    counts = stacked.steps.fetch([year, *(f"count({term.value})" for term in read)], rest)
    for at, term in enumerate(read, 1):
        if empty := [row[0] for row in counts if not row[at]]:
            raise PafflowError(
                f"`{term.name}` is not available in {listing(empty)}: it is missing for everybody then, "
                f'in {stacked.source}. Leave the year out, as with where = "year <> {empty[0]}", or the variable.'
            )


def _note_empty_files(stacked: Stacked, columns: Sequence[Term], notes: list[str]) -> None:
    counts = stacked.steps.fetch(["_file", *(f"count({term.value})" for term in columns)], "GROUP BY 1 ORDER BY 1")
    for file, *values in counts:
        rows = stacked.files[file]
        empty = [term for term, count in zip(columns, values, strict=True) if not count]
        if names := [f"`{term.name}`" for term in empty if rows.position(term.name) is not None]:
            notes.append(f"In {rows.name}, every value of {listing(names)} is missing.")
