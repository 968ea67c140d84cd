"""A config may name a level by its value label. The people are synthetic."""

import pandas as pd
import pyreadstat
import pytest
from pytest import approx
from reading_helpers import refused
from studies import row

import pafflow

# 100 people at each level, with 10, 20 and 30 cases. The codes run against the words: 1 is No.
PEOPLE = pd.DataFrame(
    [(smoke, 1 + (at < 10 * smoke), 1 + (smoke > 1)) for smoke in (1, 2, 3) for at in range(100)],
    columns=["smoke", "ill", "ever"],
)
LABELS = {"smoke": {1: "Never", 2: "Former", 3: "Current"}, "ill": {1: "No", 2: "Yes"}, "ever": {1: "No", 2: "Yes"}}


@pytest.fixture(params=["dta", "sav"])
def paf(request, tmp_path):
    path = tmp_path / f"a.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(PEOPLE, path, variable_value_labels=LABELS)
    defaults = {"model": "ill ~ C(smoke)", "exposure": "smoke", "case": "Yes", "design": "cohort"}
    return lambda **keys: row(pafflow.estimate(path, **defaults | keys))["paf"]


def test_reference_and_case(paf):
    assert paf(reference={"smoke": "Never"}) == approx(30 / 60)
    assert paf(reference={"smoke": "former"}, case=2) == approx(0, abs=1e-9)
    assert paf(model="ill ~ ever", exposure="ever", reference={"ever": "no"}) == approx(30 / 60)


@pytest.mark.parametrize("sql", ["'Former'", "2", "CASE WHEN smoke = 'Never' THEN 'Former' ELSE 'Former' END"])
def test_a_scenario_sets_a_label(paf, sql):
    assert paf(exposure=None, scenario=[{"name": "s", "set": {"smoke": sql}}]) == approx(0, abs=1e-9)


def test_a_scenario_picks_people_by_their_label(paf):
    quit_smoking = {"smoke": "CASE WHEN smoke = 'Current' THEN 2 ELSE smoke END"}
    assert paf(exposure=None, scenario=[{"name": "s", "set": quit_smoking}]) == approx(10 / 60)


@pytest.mark.parametrize("keys", [{"reference": {"smoke": "Nevr"}}, {}])
def test_a_message_lists_the_labels(paf, keys):
    with refused("1 = Never, 2 = Former, 3 = Current"):
        paf(**keys)


def test_an_outcome_without_case_lists_its_labels(paf):
    with refused("1 = No, 2 = Yes"):
        paf(case=None, reference={"smoke": 1})
