"""The numbers of `estimates.csv`, for all of an analysis's rows at once."""

from dataclasses import dataclass

import numpy as np

from pafflow.tasks.estimates.groups import Group
from pafflow.tasks.estimates.years import Years, count_years
from pafflow.tasks.fitting.batches import CellResult
from pafflow.tasks.results.schema import STANDARDIZED
from pafflow.tasks.sampling.patterns import Patterns
from pafflow.tasks.statistics import approximations
from pafflow.tasks.statistics.arrays import Floats, Mask
from pafflow.tasks.statistics.estimators import CASES, POPULATION
from pafflow.tasks.statistics.intervals import (
    INTERVALS,
    Limits,
    effective_cases,
    quantile,
    ratio_interval,
    small_sample_df,
    wald_interval,
)
from pafflow.tasks.statistics.measures import MEASURES, measures

COUNTS = ("population", "weighted_cases", "attributable", "attributable_se")


@dataclass(frozen=True)
class Figures:
    """Arrays are (groups, targets), and NaN is empty."""

    columns: dict[str, Floats]
    intervals: dict[str, Limits]
    estimable: Mask
    share_not_estimable: Floats  # of the weighted cases, in cells without an estimate
    case_counts: Floats  # (groups, targets, 2): exposed and unexposed cases
    effective_cases: Floats  # the same, as Kish's effective numbers
    needs_unexposed: Mask  # (targets,): false for a continuous exposure, which nearly everyone has
    design_df: Floats
    years: list[Years]
    without_variance: Mask  # (groups,)


def compute_figures(patterns: Patterns, results: list[CellResult], groups: list[Group]) -> Figures:
    analysis, study = patterns.plan.analysis, patterns.study
    targets = patterns.plan.targets

    def per_group(values: list[float]) -> Floats:
        return np.repeat(np.array(values, dtype=float)[:, None], len(targets), axis=1)

    columns = _measures(groups)
    totals = np.array([group.totals.value for group in groups])
    years = count_years(patterns.cells, groups)
    incomplete = per_group([patterns.cells.incomplete_weight[group.cells].sum() for group in groups])
    columns |= {
        "n": per_group([group.tally.n for group in groups]),
        "cases": per_group([group.tally.cases for group in groups]),
        "population": totals[..., POPULATION].copy(),
        "weighted_cases": totals[..., CASES].copy(),
        "share_missing": incomplete / (incomplete + per_group([group.tally.weight for group in groups])),
    }
    psus_less_strata = np.array([group.tally.psus_less_strata for group in groups])
    columns["df"] = design_df = per_group(list(patterns.degrees_of_freedom(psus_less_strata)))

    sums = np.array([group.tally.case_sums for group in groups])
    effective = effective_cases(*np.moveaxis(sums, -1, 0))
    variables, counterfactuals = patterns.covariates.variables, patterns.plan.counterfactuals
    discrete = np.array(
        [all(variables[alias].is_discrete for alias in counterfactuals[t.counterfactual]) for t in targets]
    )
    if analysis.small_sample:
        columns["df"] = small_sample_df(columns["df"], effective[..., 0], np.where(discrete, effective[..., 1], 0))

    # One PSU shows no variation: an SE of 0 would be read as certainty.
    without_variance = np.array([study.lacks_variance(group.tally.psus, len(group.tally.strata)) for group in groups])
    estimable, share_not_estimable, has_crude = _estimable(results, groups)
    _add_ratios(columns, results, groups)
    if analysis.variance == "vaish":
        _use_vaish(columns, results, groups)
    for name in ("attributable", "attributable_se"):
        columns[name] *= columns["population"]
    for name in COUNTS:
        columns[name] /= per_group(
            [np.nan if g.kind == STANDARDIZED else y.pooled for g, y in zip(groups, years, strict=True)]
        )

    def blank(where: Mask | bool, *names: str) -> None:
        for name in names:
            for column in {name, f"{name}_se"} & set(columns):
                columns[column] = np.where(where, np.nan, columns[column])

    blank(~estimable, "paf", "attributable", "log_ratio")
    blank(analysis.variance == "bonferroni", "paf_se", "attributable_se")
    blank(~(estimable & has_crude), "crude_paf")
    blank(not study.samples_population, "population", "prevalence")
    blank(np.array([[bool(group.lacking)] for group in groups]), "prevalence", "exposed_among_cases")
    blank(without_variance[:, None], *(name for name in columns if name.endswith("_se")))
    intervals = _add_limits(columns, patterns, results, groups)
    return Figures(
        columns,
        intervals,
        estimable,
        share_not_estimable,
        sums[..., 0],
        effective,
        discrete,
        design_df,
        years,
        without_variance,
    )


def _measures(groups: list[Group]) -> dict[str, Floats]:
    estimates = (group.totals.map(measures) for group in groups)
    value, se = np.array([(estimate.value, estimate.standard_error()) for estimate in estimates]).swapaxes(0, 1)
    columns = {}
    for place, name in enumerate(MEASURES):
        columns[name] = value[..., place]
        columns[f"{name}_se"] = np.where(np.isnan(value[..., place]), np.nan, se[..., place])
    return columns


def _estimable(results: list[CellResult], groups: list[Group]) -> tuple[Mask, Floats, Mask]:
    has_estimate = np.array([[not obstacle for obstacle in result.obstacles] for result in results])
    lacks_crude = has_estimate & ~np.array([result.has_crude for result in results])
    cases = np.array([result.totals.value[0, CASES] for result in results])
    return (
        np.array([has_estimate[group.cells].any(axis=0) & (not group.lacking) for group in groups]),
        np.array([cases[group.cells] @ ~has_estimate[group.cells] / cases[group.cells].sum() for group in groups]),
        np.array([~lacks_crude[group.cells].any(axis=0) for group in groups]),
    )


def _add_ratios(columns: dict[str, Floats], results: list[CellResult], groups: list[Group]) -> None:
    """Cells have a model each, so no one ratio describes a total."""
    ratios = np.array([(result.log_ratio, result.log_ratio_se, result.crude_log_ratio) for result in results])
    of_groups = np.array([ratios[group.cells[0]] + (0 if group.kind == "cell" else np.nan) for group in groups])
    columns["log_ratio"], columns["log_ratio_se"] = of_groups[:, 0], of_groups[:, 1]
    columns["crude_ratio"] = np.exp(of_groups[:, 2])


def _use_vaish(columns: dict[str, Floats], results: list[CellResult], groups: list[Group]) -> None:
    for row, group in enumerate(groups):
        result = results[group.cells[0]]
        assert result.two_by_two is not None
        se = approximations.vaish_khavjou(result.two_by_two, result.log_ratio[0], result.log_ratio_se[0])
        columns["paf_se"][row], columns["attributable_se"][row] = se


def _add_limits(
    columns: dict[str, Floats], patterns: Patterns, results: list[CellResult], groups: list[Group]
) -> dict[str, Limits]:
    analysis = patterns.plan.analysis
    t = quantile(analysis.level, columns["df"])
    intervals = {name: interval(columns["paf"], columns["paf_se"], t) for name, interval in INTERVALS.items()}
    limits = {
        "paf": intervals[analysis.interval],
        "attributable": wald_interval(columns["attributable"], columns["attributable_se"], t),
        "ratio": ratio_interval(columns["log_ratio"], columns["log_ratio_se"], t),
    }
    if analysis.variance == "bonferroni":
        intervals = {"bonferroni": limits["paf"]}
        for row, group in enumerate(groups):
            ratio = columns["log_ratio"][row, 0], columns["log_ratio_se"][row, 0]
            table = results[group.cells[0]].two_by_two
            assert table is not None
            paf, per_person = approximations.bonferroni(table, *ratio, analysis.level, columns["df"][row, 0])
            for end in (0, 1):
                limits["paf"][end][row] = paf[end]
                limits["attributable"][end][row] = per_person[end] * columns["population"][row]
    columns["ratio"] = np.exp(columns["log_ratio"])
    for name, (lower, upper) in limits.items():
        columns[f"{name}_lower"], columns[f"{name}_upper"] = lower, upper
    return intervals
