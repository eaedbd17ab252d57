"""torchflimo fit --population."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchflimo

SKIPPING = """
class Skipping(Lifetimes):
    def summary(self, y):
        return y.nanmean(-1, keepdim=True)
"""


def write_lifetimes(lengths):
    rng = np.random.default_rng(0)
    samples = [rng.exponential(np.exp(0.5 * rng.normal()) / 2, length) for length in lengths]
    names = np.repeat([f"batch {i}" for i in range(len(lengths))], lengths)
    pd.DataFrame({"dataset": names, "value": np.concatenate(samples)}).to_csv(
        "data.csv", index=False
    )
    return samples


def test_a_study_is_printed_tabled_saved_and_plotted(run):
    write_lifetimes([20] * 12)
    outputs = "--out each.csv --save study.flimo --plot study.png --level 0.9"
    outcome = run(f"fit models.py:Lifetimes data.csv --population {outputs}")
    assert outcome.status == 0, outcome.err
    study, table = torchflimo.load("study.flimo"), pd.read_csv("each.csv")
    assert outcome.out.startswith("Population of 12 data sets: converged")
    assert "90% lower" in outcome.out
    assert study.names == ("rate", "sd(rate)")
    assert table.dataset[11] == "batch 11"
    assert table.rate_upper.tolist() == pytest.approx(study.each.interval(0.9)[:, 0, 1].tolist())
    assert Path("study.png").stat().st_size


def test_a_shared_rate_of_unequal_samples_is_that_of_all_their_values(run):
    values = np.concatenate(write_lifetimes([10, 20, 30, 40]))
    Path("models.py").write_text(Path("models.py").read_text() + SKIPPING)
    options = "data.csv --population --shared rate --out -"
    table = run(f"fit models.py:Skipping {options}").table
    assert table.rate.nunique() == 1
    assert abs(table.rate[0] - 1 / values.mean()) < table.rate_stderr[0]
    assert "differ in length" in run(f"fit models.py:Lifetimes {options}").err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--shared rate", "--shared needs --population"),
        ("--population --n-samples 10", "--n-samples does not apply to --population"),
        ("--population --shared scale", "shared names ['scale']"),
    ],
)
def test_options_that_do_not_suit_are_refused(run, options, message):
    write_lifetimes([5] * 5)
    outcome = run(f"fit models.py:Lifetimes data.csv {options}")
    assert outcome.status == 2
    assert message in outcome.err
