import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from torchflimo.simulators import GAndK

import torchflimo
from torchflimo._cli import _demo

LIFETIMES = "fit models.py:Lifetimes life.csv"


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def assert_recovered(table, **truth):
    assert set(table.status) <= {"converged", "at_bound"}
    for name, value in truth.items():
        assert (abs(table[name] - value) < 4 * table[f"{name}_stderr"]).all()


def test_simulate_then_fit_gives_the_library_s_numbers_in_the_fixed_columns(run):
    run("simulate gk A=3 B=1 g=2 k=0.5 --n-obs 300 --n-datasets 2 --out gk.csv")
    table = run("fit gk gk.csv --seed 5 --n-sim 20 --level 0.9 --out -").table
    suffixes = ("", "_stderr", "_lower", "_upper")
    estimates = (p + s for p in "ABgk" for s in suffixes)
    assert list(table) == ["dataset", "status", "loss", *estimates, "doubtful", "misfit_pvalue"]
    data = torchflimo.simulate(GAndK(300), [3, 1, 2, 0.5], 2)
    fit = torchflimo.batch_infer(GAndK(300), data, seed=5, n_sim=20)
    assert_allclose(table[list("ABgk")], fit.estimate, rtol=1e-13)
    assert_allclose(table.g_upper, fit.interval(0.9)[:, 2, 1], rtol=1e-13)
    assert_allclose(table.misfit_pvalue, fit.misfit_pvalue, rtol=1e-13)
    assert_array_equal(table.doubtful, fit.doubtful)


def test_a_ricker_series_is_fitted_in_time_order_with_its_gaps(run):
    series = run("simulate ricker r=45 sigma=0.3 phi=10 --n-obs 40").table
    series.drop(index=[7, 20]).sample(frac=1, random_state=0).to_csv("shuffled.csv", index=False)
    series.value.mask(series.index.isin([7, 20])).to_csv("gaps.csv", index=False, na_rep="NA")
    shuffled, gaps = (run(f"fit ricker {name}.csv --out -") for name in ("shuffled", "gaps"))
    assert "skips 2 steps" in shuffled.err
    assert_array_equal(shuffled.table.r, gaps.table.r)
    assert_recovered(gaps.table, r=45, phi=10)


def test_unequal_lengths_keep_the_file_s_order_and_an_empty_data_set_gets_a_status(run):
    Path("life.csv").write_text("=a,empty,c,d\n1,,10,100\n2,,20,200\n3,,,300\n")
    outcome = run(f"{LIFETIMES} --wide columns --out - --save fit.flimo --plot fit.png")
    table = outcome.table
    assert table.dataset.tolist() == ["'=a", "empty", "c", "d"]
    assert table.status.tolist() == ["converged", "invalid_data", "converged", "at_bound"]
    # The mean of 50 simulations of two values has a relative error of 0.1.
    assert_allclose(table.rate, [1 / 2, np.nan, 1 / 15, 0.01], rtol=0.4)
    assert "Cannot fit 'empty'" in outcome.err
    assert_allclose(torchflimo.load("fit.flimo").estimate[:, 0], table.rate, rtol=1e-13)
    assert is_png("fit.png")


def test_without_out_the_result_is_for_reading(run):
    Path("life.csv").write_text("north,south\n1,4\n2,5\n")
    assert "95% lower" in run(f"{LIFETIMES} --column north").out
    lines = run(f"{LIFETIMES} --wide columns").out.splitlines()
    assert [line.split()[0] for line in lines[:3]] == ["dataset", "north", "south"]


def test_a_posterior_matches_the_conjugate_one(run):
    Path("life.csv").write_text("x\n0.25\n0.75\n0.5\n0.1\n0.9\n")
    options = "--n-samples 2000 --prior rate=Gamma(2,1) --draws draws.csv --plot draws.png"
    [row] = json.loads(run(f"{LIFETIMES} {options} --out - --format json").out)
    exact = stats.gamma(2 + 5, scale=1 / (1 + 2.5))
    for column, level in (("rate", 0.5), ("rate_lower", 0.025), ("rate_upper", 0.975)):
        error = (level * (1 - level) / row["effective_samples"]) ** 0.5
        assert abs(exact.cdf(row[column]) - level) < 4 * error
    assert abs(row["rate_stderr"] / exact.std() - 1) < 4 / row["effective_samples"] ** 0.5
    draws = pd.read_csv("draws.csv")
    assert (len(draws), set(draws.dataset)) == (2000, {"x"})
    assert draws.weight.sum() == pytest.approx(1)
    assert is_png("draws.png")


def test_set_and_bounds_reach_the_model(run):
    Path("life.csv").write_text("x\n1\n2\n3\n")
    line = f"{LIFETIMES} --no-refine --out -"
    plain, scaled = (run(f"{line} --set unit={unit}").table for unit in (1, 10))
    assert_allclose(scaled.rate, 10 * plain.rate)
    assert run(f"{LIFETIMES} --bounds rate=2,3 --no-refine --out -").table.rate[0] == pytest.approx(
        2
    )


def test_data_with_two_axes_go_through_a_flat_file(run):
    run("simulate models.py:Pairs a=-2 b=5 --n-datasets 2 --out pairs.csv")
    table = run("fit models.py:Pairs pairs.csv --out -").table
    assert_allclose(table[["a", "b"]], [[-2, 5]] * 2, atol=0.01)


def test_a_fit_in_which_nothing_converges_exits_with_1(run):
    Path("life.csv").write_text("x\n1\nNA\n3\n")
    outcome = run(f"{LIFETIMES} --out -")
    assert (outcome.status, "invalid_data" in outcome.out) == (1, True)
    assert run(f"{LIFETIMES} --no-series --out -").table.status[0] == "converged"


def test_check_reports_the_data_and_the_model(run):
    Path("life.csv").write_text("a,b\n1,4\n2,5\n3,\n")
    outcome = run("check models.py:Lifetimes life.csv --wide columns")
    assert outcome.status == 0
    assert outcome.out.startswith("Read 2 data sets of 2 to 3 values")
    assert "passed" in run("check gk").out


def test_the_demo_fits_real_returns_and_then_epidemics(run, monkeypatch):
    monkeypatch.setattr(_demo, "N_DATASETS", 30)
    outcome = run("demo")
    assert outcome.status == 0
    gamma = [line.split() for line in outcome.out.splitlines() if line.startswith("gamma ")][-1]
    assert abs(float(gamma[1]) - 0.4) < 4 * float(gamma[2]) < 0.03  # pooled
    scale = next(line for line in outcome.out.splitlines() if line.startswith("B "))
    assert abs(float(scale.split()[1]) - 0.01474) < 1.5 * 0.00066  # by maximum likelihood
    assert is_png("torchflimo-demo.png")

    # The explanation holds only while there is a misfit, and the largest returns cause it.
    assert "Misfit (p < 0.001)" in outcome.out
    explained = next(line for line in outcome.out.splitlines() if line.startswith("It is "))
    observed, simulated = (float(word) for word in explained.split() if word[0].isdigit())
    assert observed > simulated > 0.05

    assert "rng.binomial(" in outcome.out
    coverage = next(line for line in outcome.out.splitlines() if "intervals hold" in line)
    assert abs(float(coverage.split("%")[0]) - 95) < 3 * 4.0  # standard errors, for 30 data sets


@pytest.mark.parametrize(
    ("text", "flag", "refined"),
    [
        ("a\n1\n2\n", "", True),
        ("a\n1\n2\n", "--no-refine", False),
        ("a,b\n1,3\n2,4\n", "", True),
        ("a,b\n1,3\n2,\n", "--refine", True),
    ],
)
def test_fits_are_refined_unless_a_flag_says_otherwise(run, text, flag, refined):
    Path("life.csv").write_text(text)
    table = run(f"{LIFETIMES} --wide columns --save fit.flimo --out - {flag}").table
    fit = torchflimo.load("fit.flimo")
    assert fit.settings["refine"] is refined
    assert_allclose(table.rate_upper, fit.interval()[:, 0, 1], rtol=1e-13)


def test_a_log_uniform_prior_gives_the_gamma_posterior(run):
    Path("life.csv").write_text("value\n" + "1\n3\n" * 5)
    line = f"{LIFETIMES} --n-samples 4000 --out - --prior"
    table, exact = run(line, "rate=LogUniform(0.01,100)").table, stats.gamma(10, scale=1 / 20)
    error = 1.25 * exact.std() / table.effective_samples[0] ** 0.5  # of a median
    assert table.rate[0] == pytest.approx(exact.median(), abs=4 * error)
    assert "both above 0" in run(line, "rate=LogUniform(-2,2)").err


def test_gaps_that_the_summary_cannot_skip_harm_no_data_set_of_another_length(run):
    Path("life.csv").write_text("a,b\n1,1\nNA,2\n3,\n")
    outcome = run(f"{LIFETIMES} --wide columns --out -")
    assert outcome.table.status.tolist() == ["invalid_data", "converged"]
    assert outcome.table.doubtful[0]


def test_a_simulation_too_large_for_memory_is_refused(run):
    outcome = run("simulate gk A=3 B=1 g=2 k=0.5 --n-obs 10000000000000")
    assert outcome.status == 2
    assert "GB" in outcome.err
