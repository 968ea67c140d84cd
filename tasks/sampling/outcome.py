"""Which value of the outcome marks a case."""

from pafflow.config.base import Level
from pafflow.errors import PafflowError, listing, spell
from pafflow.sql import literal
from pafflow.tasks.results.levels import find_level
from pafflow.tasks.sampling.sample import Sample


def case_condition(sample: Sample, outcome: str, case: Level | None) -> tuple[str, list[str]]:
    """The SQL for being a case, and any warning about it."""
    name = sample.columns.name(outcome)
    values = [value for (value,) in sample.rows("outcomes", weighted=sample.weighted, outcome=outcome)]
    if not values:
        raise PafflowError(f"{sample.loaded.source}: the outcome `{name}` is missing for everyone in the population.")
    if case is None:
        if not set(values) <= {0, 1}:
            raise PafflowError(
                f"{sample.loaded.source}: the outcome `{name}` has the values {listing(values)}, not 1 and 0. "
                f"Say which one marks a case, as in `case = {_as_toml(values[0])}`, or recode it in [variables]."
            )
        return f"({outcome} = 1)", []
    value = values[find_level(case, values, "case", name)]
    others = [other for other in values if other != value]
    notes = [f"`{name}` values {listing(others)} all count as non-cases: recode any that mean unknown as NULL"]
    constant = literal(value) if isinstance(value, str) else f"{literal(repr(value))}::DOUBLE"
    return f"({outcome} = {constant})", notes if len(others) > 1 else []


def _as_toml(value: float | str) -> str:
    return f'"{value}"' if isinstance(value, str) else spell(value)
