"""A function under `torchflimo.model` on the command line."""

from pathlib import Path

import pandas as pd

SOURCE = """
import numpy as np
import torchflimo

@torchflimo.model(bounds={"rate": (0.01, 100.0)})
def lifetimes(rate):
    return np.random.exponential(1 / rate, size=50)

@torchflimo.model(bounds={"rate": (0.01, 100.0)})
def seeded(rate):
    np.random.seed(1)
    return np.random.exponential(1 / rate, size=50)

def bare(rate, rng):
    return rng.exponential(1 / rate, size=50)
"""


def test_a_function_is_checked_simulated_and_fitted(run):
    Path("own.py").write_text(SOURCE)
    assert "passed" in run("check own.py:lifetimes").out
    assert run("simulate own.py:lifetimes rate=2 --n-datasets 2 --out data.csv").status == 0
    table = run("fit own.py:lifetimes data.csv --out -").table
    exact = 1 / pd.read_csv("data.csv").groupby("dataset")["value"].mean().to_numpy()
    assert (abs(table["rate"] - exact) < exact / 50**0.5).all()


def test_mistakes_with_functions_are_named(run):
    Path("own.py").write_text(SOURCE)
    assert "own.py, line 11" in run("simulate own.py:seeded rate=2").err
    assert "torchflimo.model" in run("simulate own.py:bare rate=2").err
    assert "Try own.py:seeded" in run("simulate own.py:lifetime rate=2").err
