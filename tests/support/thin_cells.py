"""Synthetic cells for the tests of `smooth`."""

import numpy as np
import polars as pl
from studies import counted, two_by_two

import pafflow

SURVEY = {"type": "survey", "weight": "w"}


def tables(cells, **constants):
    """A 2 × 2 table for each state, from the (cases, people) of its exposed and of its unexposed."""
    return pl.concat(two_by_two(*cell, state=state, **constants) for state, cell in enumerate(cells))


def smooth_tables(table, **keys):
    return counted(table, **{"by": "state", "smooth": "state", "rollup": "state"} | keys)


def people(seed=1, states=8, size=900, spread=0.2):
    """Two ages in each state. The ratio of x is about 2, and `dose` and `level` are other views of exposure."""
    rng, n = np.random.default_rng(seed), states * size
    state, age, z = np.repeat(np.arange(states), size), rng.integers(0, 2, n), rng.integers(0, 2, n)
    x = 1 * (rng.random(n) < 0.25 + 0.1 * z)
    risk = 0.06 * np.exp((0.7 + spread * rng.normal(size=states)[state]) * x + 0.4 * z + 0.4 * age)
    columns = {"state": state, "age": age, "x": x, "z": z, "y": 1 * (rng.random(n) < risk), "w": rng.gamma(4, 25, n)}
    columns |= {"dose": x * rng.integers(1, 12, n) / 4, "level": x * rng.integers(1, 3, n)}
    return pl.DataFrame(columns).with_row_index("person")


def smooth(table, **keys):
    defaults = {"model": "y ~ x + z", "exposure": "x", "design": SURVEY, "by": "state", "smooth": "state"}
    return pafflow.estimate(table, **defaults | {"rollup": "state"} | keys)


def column(results, name, **labels):
    table = getattr(results, "estimates", results)
    return (table.filter(**labels) if labels else table)[name].to_numpy()
