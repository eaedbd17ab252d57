"""`--units` and `--summary auto`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SOURCE = """
import torchflimo
from torchflimo import quantiles

class Lifetime(torchflimo.Simulator):
    bounds, n_draw = {"rate": (0.1, 9.0)}, 1

    def forward(self, theta, R):
        return quantiles.exponential(R, theta[..., None])

class Lifetimes(Lifetime):
    n_draw = 40

class Pair(torchflimo.Simulator):
    bounds, n_draw = {"first": (0.1, 9.0), "second": (0.1, 9.0)}, 2

    def forward(self, theta, R):
        return quantiles.exponential(R, theta[:, None])
"""


@pytest.fixture
def table(run):
    Path("own.py").write_text(SOURCE)
    values = np.random.default_rng(0).exponential([0.5, 2.0], (240, 2))
    table = pd.DataFrame(values, columns=["time", "wait"]).assign(who=["a"] * 40 + ["b"] * 200)
    table.loc[50:99, "wait"] = np.nan
    table.to_csv("data.csv", index=False)
    return table


def assert_near_exact(found, name, groups):
    """Features lose little, so an estimate lies well within a standard error of the exact one."""
    assert found.dataset.tolist() == list(groups.groups)
    assert (abs(found[name] - 1 / groups.mean().to_numpy()) < 0.9 * found[f"{name}_stderr"]).all()


def test_units_of_one_value_and_of_two(run, table):
    groups = table.groupby("who")
    found = run("fit own.py:Lifetime data.csv --units --column wait --by who --out -").table
    assert_near_exact(found, "rate", groups.wait)
    found = run(
        "fit own.py:Pair data.csv --units --column time --column wait --by who --out -"
    ).table
    assert_near_exact(found, "first", groups.time)
    assert_near_exact(found, "second", groups.wait)


def test_automatic_summaries(run, table):
    table[:40].drop(columns="time").to_csv("one.csv", index=False)
    found = run("fit own.py:Lifetimes one.csv --summary auto --column wait --by who --out -").table
    assert_near_exact(found, "rate", table[:40].groupby("who").wait)


def test_units_are_refused_where_they_cannot_serve(run, table):
    assert "name the column of each" in run("fit own.py:Pair data.csv --units --column wait").err
    assert "for your own models" in run("fit gk data.csv --units --column wait").err
