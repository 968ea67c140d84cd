"""Files whose people do not add up to the population once. All data is synthetic."""

import polars as pl
import pytest
from pytest import approx
from studies import row, synthetic_survey, two_by_two

import pafflow

SURVEY = synthetic_survey(1)
CYCLE = two_by_two(w=100)  # 4,000 cases in the population, of which half are attributable


def survey(data, design=None, **keys):
    design = {"type": "survey", "weight": "w", **(design or {})}
    return pafflow.estimate(data, model="y ~ x", exposure="x", design=design, **keys)


def cycles(name):
    return pl.concat(CYCLE.with_columns(pl.lit(cycle).alias(name)) for cycle in (7, 9))


@pytest.mark.parametrize("name", ["SDDSRVYR", "year", "survey_year"])
def test_stacked_cycles_point_to_design_year(name):
    (note,) = survey(cycles(name), count="n").notes
    assert f'2 times too large: set design.year = "{name}"' in note
    mended = survey(cycles(name), {"year": name}, count="n")
    assert (mended.notes, row(mended)["attributable"]) == ([], approx(2000))


@pytest.mark.parametrize(("names", "warns"), [(("nhis_2019", "nhis_2020"), True), (("north", "south"), False)])
def test_files_are_cycles_only_if_their_names_say_so(names, warns, tmp_path):
    for at, name in enumerate(names):
        CYCLE.with_columns(w=100 + at).write_csv(tmp_path / f"{name}.csv")
    assert ["design.year" in note for note in survey(tmp_path / "*.csv", count="n").notes] == [True] * warns


@pytest.mark.parametrize("keys", [{"by": "SDDSRVYR"}, {"where": "SDDSRVYR = 7"}, {"variables": {"w": "w / 2"}}])
def test_cycles_that_count_once(keys):
    assert survey(cycles("SDDSRVYR"), count="n", **keys).notes == []


def test_a_total_over_cycles_is_pointed_out():
    (note,) = survey(cycles("SDDSRVYR"), count="n", by="SDDSRVYR", rollup="SDDSRVYR").notes
    assert "design.year" in note


def test_cycles_that_are_divided_twice():
    (note,) = survey(cycles("SDDSRVYR"), {"year": "SDDSRVYR"}, count="n", variables={"w": "w / 2"}).notes
    assert "divides the counts by their number, 2, again" in note


@pytest.mark.parametrize(
    ("weight", "warns"),
    [
        (pl.col("w") / pl.col("w").mean(), True),
        (pl.col("w") / pl.col("w").sum(), True),
        (pl.col("w") / pl.col("w").mean() * 1e6, True),  # as in the DHS
        (pl.col("w"), False),
        (pl.lit(1), False),
        (pl.col("x") + 1, False),  # half of one stratum, and all of another
    ],
)
def test_weights_scaled_to_the_sample(weight, warns):
    notes = survey(SURVEY.with_columns(w=weight)).notes
    assert ["scaled to the sample's size" in note for note in notes] == [True] * warns


def stacked(name, numbers=(1, 2, 3), kind=pl.Int64):
    return pl.concat(SURVEY.with_columns(pl.lit(number).cast(kind).alias(name)) for number in numbers)


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_", "Imputation_", "imp"])
def test_imputations_that_the_config_does_not_name(name):
    (note,) = survey(stacked(name, (0, 1, 2))).notes
    assert f'set imputation = "{name}"' in note
    assert not any("seems to number" in note for note in survey(stacked(name), imputation=name).notes)


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical])
def test_imputations_numbered_by_a_factor(kind):
    (note,) = survey(stacked(".imp", "123", kind)).notes
    assert 'set imputation = ".imp"' in note


def test_one_imputation_or_a_column_of_another_meaning_is_no_stack():
    assert survey(stacked(".imp"), where='".imp" = 1').notes == []
    assert survey(SURVEY.with_columns(imp=pl.col("x"))).notes == []
