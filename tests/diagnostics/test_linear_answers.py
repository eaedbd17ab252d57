"""Misfit, identifiability, sensitivity and simulation error, against least squares."""

import numpy as np
import pytest
from diagnostics.models import COVARIANCE, DATA, DESIGN, SPREAD, Linear, least_loss, lever
from numpy.testing import assert_allclose
from scipy import stats
from toys import Lifetimes, Location, with_means

import torchflimo
from torchflimo import diagnostics

Y = DATA[0]
INFORMATION = DESIGN.T @ np.linalg.solve(COVARIANCE, DESIGN)


def studentised(y, design=DESIGN, covariance=COVARIANCE):
    remains = np.eye(5) - design @ lever(design, covariance)
    return remains @ y / np.diag(remains @ covariance @ remains.T) ** 0.5


def test_misfit_is_the_chi_square_test_and_studentised_residuals(single):
    table = diagnostics.misfit(single)
    whole, each = table.loc["all"], table.drop("all")
    assert whole["dof"] == 3
    assert_allclose(whole["statistic"], least_loss(Y), rtol=1e-5)
    assert_allclose(whole["pvalue"], stats.chi2.sf(least_loss(Y), 3), rtol=1e-5)
    assert_allclose(each["observed"], Y)
    assert_allclose(each["simulated"], DESIGN @ lever() @ Y, rtol=1e-5)
    assert_allclose(each["residual"], studentised(Y), rtol=1e-5)
    assert_allclose(each["pvalue"], 2 * stats.norm.sf(abs(studentised(Y))), rtol=1e-5)


def test_misfit_follows_each_data_sets_context(device):
    fit = torchflimo.batch_infer(Linear(), [Y, Y], context={"noise": [1.0, 4.0]}, device=device)
    residuals = diagnostics.misfit(fit)["residual"].dropna()
    assert_allclose(residuals, [*studentised(Y), *studentised(Y) / 4], rtol=1e-5)


def test_misfit_with_every_parameter_fixed_tests_that_point(device):
    fit = torchflimo.infer(Linear(), Y, bounds={"a": (1, 1), "b": (2, 2)}, device=device)
    table = diagnostics.misfit(fit)
    assert table.loc["all", "dof"] == 5
    assert_allclose(table["residual"].drop("all"), (Y - DESIGN @ [1, 2]) / SPREAD, rtol=1e-5)


def test_misfit_has_no_test_without_spare_summaries_but_shows_a_bound(device):
    fit = torchflimo.batch_infer(Location(bounds=(0, 1)), with_means(0.5, 9), device=device)
    table = diagnostics.misfit(fit)
    assert table.loc[0, "pvalue"].isna().all()
    assert_allclose(table.loc[(1, 0), "residual"], 8 * 3**0.5, rtol=1e-5)


def test_identifiability_directions_are_uncorrelated_and_of_unit_size(single):
    table = diagnostics.identifiability(single)
    moves = table[["a", "b"]].to_numpy() * table[["stderr"]].to_numpy()
    assert table["identified"].all()
    assert_allclose(moves @ INFORMATION @ moves.T, np.eye(2), atol=1e-5)
    assert table.loc[0, "a"] * table.loc[0, "b"] < 0  # intercept and slope trade off


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_identifiability_names_the_lost_combination_at_any_scale(unit, device):
    design = np.column_stack([DESIGN, unit * DESIGN[:, 1]])
    fit = torchflimo.infer(Linear(design), Y, init=[0, 0, 0], device=device)
    table = diagnostics.identifiability(fit)
    assert table["identified"].tolist() == [False, True, True]
    assert table.loc[0, "stderr"] == np.inf
    assert_allclose(table.loc[0, ["a", "b", "c"]].astype(float), [0, 1, -1 / unit], rtol=1e-4)
    sensitivity = diagnostics.sensitivity(fit, standardised=False)
    assert sensitivity[["b", "c"]].isna().all(axis=None)
    # The ridge of eps^0.75 that makes the information invertible magnifies rounding errors.
    assert_allclose(sensitivity["a"], lever()[0], atol=np.finfo(float).eps ** 0.25)


def test_a_parameter_that_its_bounds_keep_from_mattering_is_not_identified(device):
    fit = torchflimo.infer(Linear(DESIGN * [1, 1e-3]), Y, bounds={"b": (0, 1)}, device=device)
    assert not diagnostics.identifiability(fit)["identified"].all()


@pytest.mark.parametrize(
    ("distance", "weights"),
    [("optimal", COVARIANCE), ("euclidean", np.eye(5)), ("relative", np.diag(Y**2))],
)
def test_sensitivity_is_the_least_squares_matrix(distance, weights, device):
    fit = torchflimo.infer(Linear(), Y, distance=distance, device=device)
    expected = lever(covariance=weights)
    stderr = np.diag(expected @ COVARIANCE @ expected.T) ** 0.5
    assert_allclose(diagnostics.sensitivity(fit, standardised=False), expected.T, atol=1e-5)
    assert_allclose(diagnostics.sensitivity(fit), (expected * SPREAD).T / stderr, atol=1e-5)


def test_sensitivity_with_a_penalty_is_that_of_ridge_regression(device):
    fit = torchflimo.infer(Linear(), Y, penalty=lambda t: 3 * t.square().sum(-1), device=device)
    expected = np.linalg.solve(INFORMATION + 3 * np.eye(2), np.linalg.solve(COVARIANCE, DESIGN).T)
    assert_allclose(diagnostics.sensitivity(fit, standardised=False), expected.T, atol=1e-5)


def test_sensitivity_holds_a_parameter_on_its_bound(device):
    fit = torchflimo.infer(Linear(), Y, bounds={"b": (0, 1)}, device=device)
    table = diagnostics.sensitivity(fit, standardised=False)
    assert (table["b"] == 0).all()
    assert_allclose(table["a"], lever(DESIGN[:, :1])[0], atol=1e-5)


def test_sensitivity_refuses_a_distance_that_is_no_sum_of_squares(device):
    fit = torchflimo.infer(Linear(), Y, distance="absolute", uncertainty=False, device=device)
    with pytest.raises(ValueError, match="sum of squares"):
        diagnostics.sensitivity(fit)


def test_simulation_error_of_a_normal_mean(device):
    fit = torchflimo.infer(Location(4), with_means(1, n=4)[0], n_sim=10, device=device)
    line = diagnostics.simulation_error(fit).loc["mean"]
    assert_allclose(line["simulation_stderr"], 0.5 / 10**0.5, rtol=1e-5)
    assert_allclose(line["widening"], 1.1**0.5 - 1, rtol=1e-5)
    assert (line["n_sim"], line["advised_n_sim"]) == (10, 50)  # 1 + 1 / 50 < 1.01^2 < 1 + 1 / 49
    assert diagnostics.simulation_error(fit, tolerance=0.1).loc["mean", "advised_n_sim"] == 5
    with pytest.raises(ValueError, match="tolerance"):
        diagnostics.simulation_error(fit, tolerance=0)


def test_simulation_error_is_the_spread_over_seeds(device):
    data = torchflimo.simulate(Lifetimes(), [2.0, 1.5], device=device).expand(200, -1)
    fit = torchflimo.batch_infer(Lifetimes(), data, n_sim=16, uncertainty=False, n_cov=1000)
    claimed = diagnostics.simulation_error(fit[0])["simulation_stderr"]
    # Four standard errors of a ratio of standard deviations from 200 and 1000 values.
    assert_allclose(claimed, fit.estimate.std(0).cpu(), rtol=4 * (1 / 400 + 1 / 2000) ** 0.5)
