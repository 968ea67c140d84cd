"""Surveys, cohorts and matched sets, against the values that reference/make_expected.R got from R."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats
from studies import ADULT, DATA, NHANES_DESIGN, OLD, REFERENCE, from_r, nhanes, pick, row

import pafflow


def agrees(found, expected):
    assert pick(found, *expected) == approx(expected, rel=1e-6)


def test_every_column_of_a_survey_row():
    found, r = row(nhanes()), from_r("columns")
    names = ("paf", "crude_paf", "prevalence", "exposed_among_cases", "attributable")
    agrees(found, pick(r, *names, *(f"{name}_se" for name in names), "crude_ratio"))
    t = stats.t.ppf(0.975, 16)
    limits = {
        "df": 16,
        "ratio": np.exp(r["log_ratio"]),
        "ratio_lower": np.exp(r["log_ratio"] - t * r["log_ratio_se"]),
        "paf_upper": 1 - (1 - r["paf"]) * np.exp(-t * r["paf_se"] / (1 - r["paf"])),
        "attributable_lower": r["attributable"] - t * r["attributable_se"],
    }
    agrees(found, limits)


@pytest.mark.parametrize("link", ["log", "logit"])
@pytest.mark.parametrize("estimator", ["bruzzi", "greenland-drescher"])
def test_links_and_estimators_with_an_interaction(link, estimator):
    found = row(nhanes(model="HI_CHOL ~ female * agecat + factor(race)", where=ADULT, link=link, estimator=estimator))
    agrees(found, from_r(f"{link} {estimator}"))
    assert found["ratio"] is None


def test_an_exposure_with_several_levels():
    agrees(row(nhanes(exposure="race", reference={"race": 3}, where=ADULT)), from_r("levels"))


def test_a_subgroup_keeps_the_psus_that_it_lacks():
    results, r = nhanes(where=f"{OLD} AND NOT (SDMVSTRA < 78 AND SDMVPSU = 1)"), from_r("one PSU of two")
    agrees(row(results), pick(r, "paf", "paf_se", "df"))
    agrees(row(results.coefficients, term="female"), pick(r, "coefficient", "coefficient_se"))


SPLIT = {"SDMVSTRA": "if(SDMVSTRA < 78, SDMVSTRA * 10 + SDMVPSU, SDMVSTRA)"}


@pytest.mark.parametrize("rule", ["adjust", "certainty"])
def test_lonely_psus(rule):
    results = nhanes(variables=SPLIT, design=NHANES_DESIGN | {"lonely_psu": rule})
    agrees(row(results), from_r(f"lonely {rule}"))
    assert "6 of 18 strata hold one PSU" in results.notes[0]


def test_lonely_psus_can_be_refused():
    with pytest.raises(pafflow.PafflowError, match="751, 752"):
        nhanes(variables=SPLIT, design=NHANES_DESIGN | {"lonely_psu": "fail"})


@pytest.mark.parametrize("variance", ["taylor", "jackknife"])
@pytest.mark.parametrize(("reference", "name"), [("(19,39]", "old_less_young"), ("All", "old_less_all")])
def test_totals_and_contrasts_over_cells_that_share_psus(variance, reference, name):
    standard = {"agecat": {"(19,39]": 5, "(39,59]": 3, "(59,Inf]": 2}}
    results = nhanes(
        where=ADULT,
        by="agecat",
        rollup="agecat",
        standardize=standard,
        compare={"agecat": reference},
        variance=variance,
    )
    r = from_r(f"across {variance}")
    agrees(row(results, agecat="All"), {"paf": r["all"], "paf_se": r["all_se"]})
    agrees(row(results, agecat="Standardized"), {"paf": r["standardized"], "paf_se": r["standardized_se"]})
    p = 2 * stats.t.sf(abs(r[name]) / r[f"{name}_se"], 16)
    contrast = row(results.contrasts, agecat="(59,Inf]")
    agrees(contrast, {"difference": r[name], "difference_se": r[f"{name}_se"], "df": 16})
    assert contrast["p_value"] == approx(p, rel=1e-4)


@pytest.mark.parametrize(
    ("method", "constants"),
    [
        ("jk1", {}),
        ("jkn", {"rscales": [0.4 + step / 100 for step in range(31)]}),
        ("brr", {}),
        ("fay", {"fay": 0.5}),
        ("bootstrap", {}),
        ("sdr", {}),
        ("other", {"scale": 0.1, "rscales": 0.9}),
    ],
)
@pytest.mark.parametrize("combined", [True, False])
def test_replicate_weights(method, constants, combined):
    people = pl.read_csv(DATA / "nhanes_cholesterol.csv", null_values="NA", infer_schema_length=None)
    factors = pl.read_csv(REFERENCE / "replicate_factors.csv", infer_schema_length=None)
    data = people.join(factors, on=["SDMVSTRA", "SDMVPSU"])
    if combined:
        data = data.with_columns(pl.col(f"^{method}_.*$") * pl.col("WTMEC2YR"))
    replicates = {"columns": f"{method}_*", "method": method, "combined_weights": combined, **constants}
    results = nhanes(data, design={"type": "survey", "weight": "WTMEC2YR", "replicates": replicates})
    r = from_r(f"replicates {method}")
    agrees(row(results), pick(r, "paf", "paf_se", "df"))
    agrees(row(results.coefficients, term="female"), pick(r, "coefficient", "coefficient_se"))


def wilms(**keys):
    variables = {"bad": "histol = 2", "late": "stage > 2", "centre": "seqno % 30"}
    design = {"type": "cohort", "cluster": "centre"}
    return pafflow.estimate(DATA / "nwtco.csv", variables=variables, design=design, link="logit", **keys)


@pytest.mark.parametrize(
    "term",
    [
        "bs(age, df = 5)",
        "ns(age, df = 3)",
        "bs(age, knots = c(24, 60), degree = 2)",
        "age + I(age^2)",
        "log(age + 1) * late",
        "poly(age, 3)",
    ],
)
def test_a_capped_continuous_exposure(term):
    results = wilms(model=f"rel ~ bad + {term}", scenario=[{"name": "capped", "set": {"age": "least(age, 48)"}}])
    agrees(row(results), from_r(term))


def test_shares_and_reach():
    half = {"name": "half", "set": {"bad": 0}, "reach": 0.5}
    results = wilms(model="rel ~ bad * late + age", exposure=["bad", "late"], partition="average", scenario=[half])
    r = from_r("shares")
    for scenario, name in (("average:bad", "bad"), ("bad+late", "both"), ("half", "half")):
        agrees(row(results, scenario=scenario), {"paf": r[name], "paf_se": r[f"{name}_se"]})


@pytest.mark.parametrize("sets", ["stratum", "parity"])
def test_conditional_logistic_regression(sets):
    """By parity, the sets hold up to 33 cases among 99 women."""
    results = pafflow.estimate(
        DATA / "infert.csv",
        model="case ~ C(spontaneous) + induced",
        exposure="spontaneous",
        design={"type": "matched", "set": sets},
    )
    r = from_r(f"clogit {sets}")
    assert row(results)["paf"] == approx(r["paf"], rel=1e-7)
    assert results.coefficients["coefficient"].to_list() == approx([r["one"], r["two"], r["induced"]], rel=1e-7)
    assert row(results.models)["minus_2_log_likelihood"] == approx(r["deviance"], rel=1e-9)
    patterns = results.unsuppressed["patterns"].filter(pl.col("pattern").str.contains('"spontaneous":2'))
    assert patterns["log_ratio"].to_list() == approx([r["two"]] * len(patterns), rel=1e-7)


def test_vaish_and_khavjous_approximation():
    agrees(row(nhanes(variance="vaish")), from_r("vaish"))


def schools(data=DATA / "schools.csv", fpc="schools_in_stratum", **keys):
    design = {"type": "survey", "weight": "pw", "strata": "stype", "fpc": fpc}
    return pafflow.estimate(data, model="missed_target ~ poor + ell", exposure="poor", design=design, **keys)


@pytest.mark.parametrize("variance", ["taylor", "jackknife"])
@pytest.mark.parametrize("fpc", ["schools_in_stratum", "fraction"])
def test_a_finite_population(variance, fpc):
    fraction = {"fraction": "if(stype = 'E', 100, 50) / schools_in_stratum"}
    agrees(row(schools(fpc=fpc, variables=fraction, variance=variance)), from_r(f"fpc {variance}"))


@pytest.mark.parametrize(
    ("size", "message"),
    [
        ("nullif(schools_in_stratum, 4421)", "is missing or not above 0 in the strata E"),
        ("schools_in_stratum + ell", "is not the same for everyone"),
        ("if(stype = 'H', 0.1, schools_in_stratum)", "is below the number of PSUs in the sample in the strata H"),
    ],
)
def test_a_population_size_that_cannot_be(size, message):
    with pytest.raises(pafflow.PafflowError, match=message):
        schools(fpc="size", variables={"size": size})
