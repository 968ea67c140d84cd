"""People's times and events: checked in SQL, then coded for the likelihood."""

from dataclasses import replace

import numpy as np

from pafflow.errors import PafflowError
from pafflow.tasks.formula.plan import Plan
from pafflow.tasks.sampling.outcome import case_condition
from pafflow.tasks.sampling.patterns import Patterns
from pafflow.tasks.sampling.sample import Sample
from pafflow.tasks.statistics.arrays import Floats, run_index, run_starts
from pafflow.tasks.survival.cox import COMPETING, ENTRY, EXIT, STRATUM

ROUNDING = 1e-12  # times this close, as a share of their size, are tied: 0.1 + 0.2 is 0.3
MOST_STEPS = 5e10  # replicates × patterns × event times, with competing events


def check_rows(sample: Sample, plan: Plan) -> None:
    design, carried, name = sample.design, plan.carried, sample.columns.name

    def refuse(alias: str, fault: str, fix: str) -> None:
        sample.refuse_first(alias, f"({fault}) AND {design.where} AND {design.weight} > 0 AND {design.count} > 0", fix)

    if plan.analysis.case is None:
        fix = "An event is 1, and censoring 0. Otherwise say which value marks an event: R's 1 and 2 need `case = 2`."
        refuse(plan.outcome, f"{plan.outcome}::VARCHAR NOT IN ('0.0', '-0.0', '1.0')", fix)
    event, _ = case_condition(sample, plan.outcome, plan.analysis.case)
    for time in (carried[role] for role in (ENTRY, EXIT) if role in carried):
        refuse(time, f"{time} < 0", "A time cannot be negative. If it means unknown, make it NULL in [variables].")
    if entry := carried.get(ENTRY):
        end, fix = carried[EXIT], "Correct it, or leave such rows out with `where`."
        refuse(end, f"{end} < {entry} * (1 - {ROUNDING})", f"That is before its entry, `{name(entry)}`. {fix}")
        refuse(
            end,
            f"{end} <= {entry} * (1 + 10 * {ROUNDING}) AND ({event} OR {carried.get(COMPETING, 0)} = 1)",
            f"That is an event at its entry, `{name(entry)}`, and people are at risk only after they enter. "
            "If times are rounded, add half a unit to such exits in [variables]; or leave them out with `where`.",
        )
    if other := carried.get(COMPETING):
        refuse(other, f"{other} NOT IN (0, 1)", "It must be 1 for a competing event, and otherwise 0.")
        fix = f"`{name(plan.outcome)}` marks an event there too. Follow-up ends at the first: mark that one alone."
        refuse(other, f"{other} = 1 AND {event}", fix)


def code_follow_up(patterns: Patterns) -> Patterns:
    """Every pattern gets an entry, an exit, one number for its stratum, and a mark for a competing event."""
    carried, size = patterns.carried, len(patterns.carried[EXIT])
    given = [carried[role] for role in (ENTRY, EXIT) if role in carried]
    times = _tie(np.concatenate(given), np.array(patterns.plan.analysis.times)).reshape(-1, size)
    stratum = np.zeros(size, dtype=np.intp)
    for role in (role for role in carried if role.startswith(STRATUM)):
        level = np.unique(carried[role], return_inverse=True)[1]
        stratum = np.unique(stratum * size + level, return_inverse=True)[1]
    coded = {
        ENTRY: times[0] if ENTRY in carried else np.full(size, -np.inf),  # so that an event at time 0 counts
        EXIT: times[-1],
        STRATUM: stratum.astype(float),
        COMPETING: carried.get(COMPETING, np.zeros(size)),
    }
    return replace(patterns, carried=coded)


def _tie(times: Floats, wanted: Floats) -> Floats:
    """Times that differ by rounding alone become one: the one of `wanted`, if there is such."""
    distinct, place = np.unique(np.append(times, wanted), return_inverse=True)
    apart = np.diff(distinct, prepend=-np.inf) > ROUNDING * distinct
    tied, run = distinct[apart], apart.cumsum() - 1
    tied[run[place[len(times) :]]] = wanted
    return tied[run[place[: len(times)]]]


def check_work(patterns: Patterns) -> None:
    """With competing events each replicate goes through every pattern and event time."""
    links, analysis, carried = patterns.links, patterns.plan.analysis, patterns.carried
    if not (analysis.times and carried[COMPETING].any() and (patterns.psu_groups or patterns.replicates)):
        return
    steps, covariates = 0, same_covariates(patterns)
    for rows in np.split(np.arange(len(links.cell)), run_starts(links.cell)[1:]):
        events = carried[EXIT][links.covariate[rows][links.is_case[rows]]]
        sets = len(patterns.replicates.scale) if patterns.replicates else 0
        sets += len(np.unique(patterns.psu_groups.of_link[rows])) if patterns.psu_groups else 0
        kinds = len(np.unique(covariates[links.covariate[rows]]))
        steps += sets * kinds * len(np.unique(events[events <= max(analysis.times)]))
    if steps * (1 + len(patterns.plan.counterfactuals)) > MOST_STEPS:
        raise PafflowError(
            "with competing events, refitting for every replicate would take too long. Round the times or the "
            'continuous covariates or, if the design allows it, use variance = "taylor".'
        )


def same_covariates(patterns: Patterns) -> np.ndarray:
    """For each pattern, the first that differs from it in follow-up alone. SQL sorted them by their covariates."""
    covariates = patterns.covariates
    changed = [new for changes in covariates.counterfactuals for new in changes.values()]
    starts = run_starts(*(each.values for each in covariates.variables.values()), *changed)  # type: ignore[arg-type]
    return starts[run_index(starts, len(patterns.carried[EXIT]))]
