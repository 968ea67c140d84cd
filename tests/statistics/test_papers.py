"""The numbers that the source papers print, to their last digit."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.special import expit
from studies import DATA, row

import pafflow

GROUPED = {
    "heavy": "alcohol IN ('80-119', '120+')",
    "age4": "CASE WHEN age < '55' THEN age ELSE '55+' END",
    "tobacco3": "CASE WHEN tobacco IN ('10-19', '20-29') THEN '10-29' ELSE tobacco END",
}


@pytest.mark.parametrize(
    ("terms", "paf", "se", "deviance", "coefficients"),
    [
        ("heavy", 0.39489, 0.04204, 893.056, [(1.7299, 0.1752)]),
        ("heavy + age4 + tobacco3", 0.38161, 0.04394, 764.744, [(1.5849, 0.1921)]),
        ("alcohol", 0.70887, 0.05108, 842.991, [(1.2712, 0.2323), (2.0545, 0.2611), (3.3042, 0.3237)]),
        (
            "alcohol + age4 + tobacco3",
            0.71811,
            0.05016,
            709.417,
            [(1.3939, 0.2464), (1.9264, 0.2791), (3.5135, 0.3815)],
        ),
    ],
)
def test_mezzetti_table_1(terms, paf, se, deviance, coefficients):
    """Two figures here are R's `glm`, not the paper's: it prints 893.056 as 893.506, and 0.1921 as .1920."""
    exposure = terms.split()[0]
    results = pafflow.estimate(
        DATA / "esoph.csv",
        model=f"case ~ {terms}",
        exposure=exposure,
        reference={"alcohol": "0-39"} if exposure == "alcohol" else None,
        design="case-control",
        count="n",
        variables=GROUPED,
    )
    found = row(results)
    assert (found["paf"], found["paf_se"]) == approx((paf, se), abs=5e-6)
    assert (found["population"], found["prevalence"], found["weighted_cases"]) == (None, None, 200)
    assert found["attributable"] == approx(200 * paf, abs=1e-3)
    assert "among the study's cases" in found["note"]
    assert row(results.models)["minus_2_log_likelihood"] == approx(deviance, abs=5e-4)
    estimated = results.coefficients.filter(pl.col("term").str.starts_with(exposure))
    assert estimated.select("coefficient", "coefficient_se").to_numpy() == approx(np.array(coefficients), abs=1e-4)


def test_mezzettis_first_likelihood_follows_from_its_table():
    """Model I is saturated, so its likelihood needs no fit: 96 and 109 heavy drinkers, 104 and 666 others."""
    table = np.array([[96, 109], [104, 666]])
    deviance = -2 * np.sum(table * np.log(table / table.sum(axis=1, keepdims=True)))
    keys = {"model": "case ~ heavy", "exposure": "heavy", "design": "case-control", "count": "n", "variables": GROUPED}
    assert row(pafflow.estimate(DATA / "esoph.csv", **keys).models)["minus_2_log_likelihood"] == approx(deviance)


ILLE_ET_VILAINE = {
    "age[35-44]": (1.98088, 1.10407),
    "age[45-54]": (3.77629, 1.06804),
    "age[55-64]": (4.33518, 1.06505),
    "age[65-74]": (4.89641, 1.07638),
    "age[75+]": (4.82654, 1.12130),
    "alcohol[40-79]": (1.43463, 0.25006),
    "alcohol[80-119]": (1.98072, 0.28476),
    "alcohol[120+]": (3.60287, 0.38504),
    "tobacco[10-19]": (0.43805, 0.22832),
    "tobacco[20-29]": (0.51262, 0.27298),
    "tobacco[30+]": (1.64100, 0.34411),
}


@pytest.mark.parametrize("kind", ["case-control", "two-phase"])
def test_schill_and_drescher(kind, tmp_path):
    (tmp_path / "one.csv").write_text("case,people\n1,200\n0,775\n")
    phase_one = {"phase_one": {"path": tmp_path / "one.csv", "count": "people"}} if kind == "two-phase" else {}
    results = pafflow.estimate(
        DATA / "esoph.csv",
        model="case ~ age + alcohol + tobacco",
        exposure=["alcohol", "tobacco"],
        reference={"alcohol": "0-39", "tobacco": "0-9"},
        design={"type": kind, **phase_one},
        count="n",
        estimator="greenland-drescher",
        interval="wald",
    )
    printed = [(0.72436, 0.62714, 0.82158), (0.29401, 0.14909, 0.43892), (0.80001, 0.71913, 0.88089)]
    assert results.estimates.select("paf", "paf_lower", "paf_upper").to_numpy() == approx(np.array(printed), abs=1e-5)
    intercept = {"Intercept": (-5.54087, 1.08304)} if phase_one else {}
    for term, expected in (ILLE_ET_VILAINE | intercept).items():
        found = row(results.coefficients, term=term)
        assert (found["coefficient"], found["coefficient_se"]) == approx(expected, abs=1e-5), term


def test_afclogit_example_recovers_the_truth():
    """Synthetic pairs share a confounder U that the model never sees."""
    rng = np.random.default_rng(5)
    u, z = rng.normal(size=(1_000_000, 1)), rng.normal(size=(1_000_000, 2))
    x = rng.random(z.shape) < expit(u + z)
    risk = expit(-6 + u + z + x)
    y = rng.random(z.shape) < risk
    pairs = y[:, 0] != y[:, 1]
    data = {
        "id": np.repeat(np.flatnonzero(pairs), 2),
        "Y": y[pairs].ravel(),
        "X": x[pairs].ravel(),
        "Z": z[pairs].ravel(),
    }
    found = row(
        pafflow.estimate(pl.DataFrame(data), model="Y ~ X * Z", exposure="X", design={"type": "matched", "set": "id"})
    )
    # The method takes the odds ratio, e, for the risk ratio, among the cases whose partner is a control.
    sampled = risk * (1 - risk[:, ::-1])
    truth = (1 - np.exp(-1)) * (sampled * x).sum() / sampled.sum()
    assert abs(found["paf"] - truth) < 2.5 * found["paf_se"] < 0.04
    assert found["paf"] == approx(1 - expit(-6 + u + z).sum() / risk.sum(), abs=0.05)


BENICHOU = GROUPED | {
    "age3": "CASE WHEN age < '45' THEN '25-44' WHEN age < '55' THEN '45-54' ELSE '55+' END",
    "drinks": "alcohol <> '0-39'",
    "either": "alcohol <> '0-39' OR tobacco <> '0-9'",
}


@pytest.mark.parametrize(
    ("terms", "exposure", "paf"),
    [
        ("age3 * tobacco3 * heavy", "heavy", 0.37966),
        ("age3 * tobacco3 * drinks", "drinks", 0.69955),
        ("age3 * (tobacco3 + alcohol)", "alcohol", 0.72576),
        ("age3 * tobacco3 * alcohol", "alcohol", 0.70080),
        ("age3 * either", "either", 0.86817),
    ],
)
def test_benichous_models_in_which_an_odds_ratio_is_infinite(terms, exposure, paf):
    reference = {"alcohol": "0-39"} if exposure == "alcohol" else None
    keys = {"design": "case-control", "count": "n", "variables": BENICHOU, "reference": reference}
    found = row(pafflow.estimate(DATA / "esoph.csv", model=f"case ~ {terms}", exposure=exposure, **keys))
    assert found["paf"] == approx(paf, abs=5e-6)
    assert 0.03 < found["paf_se"] < 0.08


def test_the_textbook_result_is_not_called_unreliable():
    keys = {"design": "case-control", "count": "n", "reference": {"alcohol": "0-39", "tobacco": "0-9"}}
    model, exposure = "case ~ alcohol + tobacco + age", ["alcohol", "tobacco"]
    assert not pafflow.estimate(DATA / "esoph.csv", model=model, exposure=exposure, **keys).estimates["flag"].count()
