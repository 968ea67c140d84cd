"""Models that are valid, but may not be what the user meant."""

import re
from collections.abc import Mapping

import numpy as np

from pafflow.errors import listing
from pafflow.tasks.formula.covariates import Covariates
from pafflow.tasks.formula.plan import Plan

FEW_CODES = 12


def codes_as_numbers(covariates: Covariates, terms: list[str]) -> dict[str, str]:
    """A note for each linear term whose values look like the codes of categories, by its alias."""
    return {
        alias: f"`{each.name}` ({listing(each.levels)}) is modelled as a number: write C() around it if those are "
        "categories, or I() to say that they are not"
        for alias, each in covariates.variables.items()
        if alias in terms and not each.is_discrete and len(each.levels) <= FEW_CODES and not np.any(each.codes % 1)
        if not any(term != alias and ":" not in term and re.search(rf"\b{alias}\b", term) for term in terms)
    }


def derived_from_exposures(plan: Plan, covariates: Covariates, definitions: Mapping[str, str]) -> list[str]:
    """Variables are computed once, so one that is built on an exposure does not follow it into the counterfactual."""
    sources: dict[str, set[str]] = {}
    for name, sql in definitions.items():
        words = set(re.findall(r"\w+", re.sub(r"'[^']*'", "", sql.lower())))
        sources[name.lower()] = words.union(*(sources.get(word, ()) for word in words))
    names = {alias: variable.name for alias, variable in covariates.variables.items()}
    notes = [
        f"`{names[other]}` is computed from `{names[alias]}` in [variables], and keeps its observed value when that "
        "changes: if it should change too, write it in the formula"
        for changes in plan.counterfactuals
        for alias in changes
        for other in names
        if other not in changes and names[alias].lower() in sources.get(names[other].lower(), ())
    ]
    return list(dict.fromkeys(notes))
