"""What `pafflow check` shows of each column and variable: its levels or range, and codes that look unrecoded."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import duckdb

from pafflow.config.data import Data
from pafflow.errors import listing
from pafflow.tasks.dataset.evaluation import Evaluated, evaluate
from pafflow.tasks.dataset.load import open_files
from pafflow.tasks.dataset.term import Term
from pafflow.tasks.dataset.years import years_are_named
from pafflow.tasks.files.request import Request
from pafflow.tasks.files.workspace import open_workspace
from pafflow.tasks.progress import Progress

MOST_LEVELS = 60  # beyond them, text is shown in part
MOST_CODES = 15  # beyond them, numbers without labels are shown as a range
_NO_ANSWER = {digit * int("1" * length) for digit in (7, 9) for length in range(1, 7)}  # 7, 9, 77, 99, ...


@dataclass(frozen=True)
class Summary:
    name: str
    is_column: bool
    missing: int
    distinct: int
    levels: list[tuple[str, str, int]]  # value, label and people; empty where the range stands for them
    range: tuple[str, str]


@dataclass(frozen=True)
class Overview:
    source: str
    people: int
    kept: int  # by `where`; the summaries are of these people, or of all if there are none
    summaries: list[Summary]
    warnings: list[str]


def overview(
    connection: duckdb.DuckDBPyConnection,
    data: Data,
    variables: Mapping[str, str],
    requests: Mapping[str, Request],
    trusted: Collection[str],
    progress: Progress,
    cache: bool,
) -> Overview:
    """`trusted` names the variables whose recoding needs no warning: those of a preset."""
    with open_workspace(connection, data, progress, cache) as workspace:
        files, joined = open_files(workspace)
        with years_are_named(workspace, variables), evaluate(workspace, files, joined, variables, requests) as ready:
            plan, steps = ready.plan, ready.stacked.steps
            asked = {request.text.lower(): ready.answers[alias] for alias, request in requests.items()}
            count = asked.get((data.count or "").lower())
            weight = f"coalesce(TRY_CAST({count.value} AS BIGINT), 0)" if count else "1"
            tests = [f"TRY_CAST({ready.terms[place].value} AS BOOLEAN)" for place in plan.asked(data.where)] or ["true"]
            people, kept = steps.fetch([f"sum({weight})", f"coalesce(sum({weight}) FILTER ({tests[0]}), 0)"])[0]
            where = tests[0] if kept else "true"
            labels = {
                name: file.header.labels.get(file.header.columns[position], {})
                for file in (*(file for group in joined for file in group), *reversed(files))
                for name in plan.columns
                if (position := file.position(name)) is not None
            }
            summaries = [_summary(ready, ready.terms[name], True, labels[name], weight, where) for name in plan.columns]
            summaries += [
                _summary(ready, ready.terms[place], False, {}, weight, where)
                for place in sorted(filter(plan.is_variable, plan.definitions))
            ]
            warnings = _code_warnings(ready, requests, trusted, where)
    return Overview(ready.stacked.source, people, kept, summaries, [*dict.fromkeys([*workspace.notes, *warnings])])


def _summary(ready: Evaluated, term: Term, is_column: bool, labels: dict[str, str], weight: str, where: str) -> Summary:
    steps, value, text = ready.stacked.steps, term.value, term.text
    select = [f"coalesce(sum({weight}) FILTER ({value} IS NULL), 0)", f"count(DISTINCT {text})"]
    select += [f"arg_min({text}, {value})", f"arg_max({text}, {value})"]
    missing, distinct, least, greatest = steps.fetch(select, f"WHERE {where}")[0]
    levels = []
    if term.kind == "text" or distinct <= (MOST_LEVELS if labels else MOST_CODES):
        rest = f"WHERE {where} AND {value} IS NOT NULL GROUP BY 1 ORDER BY min({value}), 1 LIMIT {MOST_LEVELS}"
        levels = [(level, labels.get(level, ""), n) for level, n in steps.fetch([text, f"sum({weight})"], rest)]
    return Summary(term.name, is_column, missing, distinct, levels, (least, greatest))


def no_answer_codes(values: list[float]) -> list[int]:
    """Of a column's sorted values: 7, 9, 77, 99 and the like, where a gap sets them apart from the rest."""
    rest = list(values)
    while rest and rest[-1] in _NO_ANSWER:
        rest.pop()
    codes = [value for value in values[len(rest) :] if rest and value > rest[-1] + 1]
    low = [value for value in rest if value < 18]
    if low and set(low) <= {7, 9} and len(rest) - len(low) > MOST_CODES:  # as in BRFSS's AGE of adults
        codes = low + codes
    return [int(code) for code in codes]


def _code_warnings(
    ready: Evaluated, requests: Mapping[str, Request], trusted: Collection[str], where: str
) -> list[str]:
    steps, warnings = ready.stacked.steps, []

    def codes_of(term: Term) -> list[int]:
        if term.kind != "number":
            return []
        rest = f"WHERE {where} AND {term.value} IS NOT NULL GROUP BY 1 ORDER BY 1"
        return no_answer_codes([value for (value,) in steps.fetch([term.value], rest)])

    warned = {name.lower() for name in trusted}
    for alias, request in requests.items():
        term = ready.answers[alias]
        is_analysed = request.kind in ("value", "label") and not request.sql
        if is_analysed and term.name.lower() not in warned and (codes := codes_of(term)):
            warned.add(term.name.lower())
            warnings.append(
                f"`{term.name}` holds {listing(codes)}, far from its other values. Surveys use such codes for "
                f"don't know and refused. If so, make them missing: CASE WHEN x NOT IN ({listing(codes)}) THEN x END."
            )
    for place, definition in sorted(ready.plan.definitions.items()):
        if not ready.plan.is_variable(place) or definition.name.lower() in warned:
            continue
        for column in (ready.terms[target] for target in definition.targets.values() if isinstance(target, str)):
            if codes := codes_of(column):
                rest = f"WHERE {where} AND {column.value} IN ({', '.join(map(str, codes))}) GROUP BY 1"
                rest += f" HAVING count({ready.terms[place].value}) = count(*) ORDER BY 1"
                if kept := [code for (code,) in steps.fetch([column.value], rest)]:
                    warnings.append(
                        f"`{definition.name}` has a value where `{column.name}` is {listing(kept)}. Surveys use such "
                        "codes for don't know and refused. If so, list only the real codes in a CASE without ELSE."
                    )
    return warnings
