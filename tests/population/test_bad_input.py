"""Each fault of a study's input gets a message that names it."""

import numpy as np
import pandas as pd
import pytest
import torch
from experiments.population.models import COUNTS, DRUG, GROUPS, Groups

from torchflimo import infer_population, quantiles

X = np.linspace(0, 1, 40)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": ["sgima"]}, r"shared names \['sgima'\]"),
        ({"scale": "log"}, "scale must be a dictionary"),
        ({"scale": {"mean": "sqrt"}}, "scale of mean must be one of"),
        ({"scale": {"mean": "log"}}, "log scale needs bounds at 0 or above"),
        ({"scale": {"sigma": "logit"}}, "logit scale needs bounds between 0 and 1"),
        ({"covariates": {"x": X}}, r"covariates names \['x'\]"),
        ({"covariates": {"mean": X}}, "must name its columns"),
        ({"covariates": {"mean": {"x": X[1:]}}}, "each of the 40 data sets"),
        ({"covariates": {"mean": {"x": ["a", "b"] * 20}}}, "get_dummies"),
        ({"covariates": {"mean": {"x": np.where(X > 0, X, np.nan)}}}, r"missing .* \[0\]"),
        ({"covariates": {"mean": {"one": 0.1 + 0 * X}}}, "collinear: one is constant"),
        ({"covariates": {"mean": {"x": X, "y": 3 - 2 * X}}}, "collinear: y follows from x"),
        ({"covariates": {"mean": {"x": X}}, "bounds": {"mean": (1, 1)}}, "bounds fix it"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"checkpoint": "parts"}, "cannot honour checkpoint"),
        ({"refine": True}, "cannot honour refine"),
        ({"distance": torch.eye(4)}, "cannot honour distance"),
        ({"constraint": lambda theta: theta[:, 0]}, "cannot honour constraint"),
    ],
)
def test_an_argument_is_refused_by_name(groups, options, message):
    with pytest.raises(ValueError, match=message):
        GROUPS.fit(groups, **options)


def test_too_few_data_sets(groups):
    with pytest.raises(ValueError, match="Too few data sets: the spread of mean .* 3 can be used"):
        infer_population(Groups(), groups.data[:3])


def test_gaps_everywhere_need_a_summary_that_skips_them(groups):
    with pytest.raises(ValueError, match="only 0 of 40 have finite summaries.* skips NaN"):
        infer_population(Groups(), np.where(np.eye(4)[np.arange(40) % 4], np.nan, groups.data))


def test_a_parameter_that_nothing_identifies(groups):
    def with_idle(theta, R):
        return quantiles.normal(R, theta[:, None, :1], theta[:, None, 1:2])

    bounds = Groups.bounds | {"idle": (0.0, 1.0)}
    with pytest.raises(ValueError, match="Not identified by these data sets: idle\\."):
        infer_population(with_idle, groups.data, shared=["sigma", "idle"], bounds=bounds, n_draw=4)


def test_one_value_for_each_mean_cannot_tell_the_spread_from_the_noise(groups):
    with pytest.raises(ValueError, match=r"Not identified by these data sets: sigma, sd\(mean\)"):
        infer_population(Groups(), groups.data[:, :1], shared=["sigma"], n_draw=1)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("join", [torch.add, torch.mul])
def test_two_rates_of_which_only_one_function_matters(join):
    def counts(theta, R):
        return quantiles.poisson(R, join(theta[:, None, :1], theta[:, None, 1:]))

    y, bounds = np.random.default_rng(0).poisson(6, (50, 3)), dict.fromkeys("ab", (0.01, 100))
    try:
        message = repr(infer_population(counts, y, shared=["a", "b"], bounds=bounds, n_draw=3))
    except ValueError as error:
        message = str(error)
    assert "Not identified by these data sets" in message


def test_a_shared_parameter_that_is_held_at_its_bound(groups):
    fit = GROUPS.fit(groups, bounds={"sigma": (0.05, 1.0)})
    assert fit.estimate[1] == pytest.approx(1.0)
    assert "On a bound: sigma" in repr(fit)
    assert fit.doubtful


def test_a_fit_that_does_not_converge_says_so():
    with pytest.warns(UserWarning, match="did not converge"):
        fit = COUNTS.fit(COUNTS.study(0), max_iter=1)
    assert not fit.converged
    assert fit.doubtful


def test_an_invalid_data_set_is_named_and_changes_nothing(groups, fitted):
    data = pd.DataFrame(np.insert(groups.data, 7, np.nan, 0), [f"lake {i}" for i in range(41)])
    with pytest.warns(UserWarning, match=r"Left out as invalid: 1 data set \[lake 7\]"):
        fit = infer_population(Groups(), data, shared=["sigma"])
    assert torch.allclose(fit.estimate, fitted.estimate)
    assert fit.each.estimate[7].isnan().all()
    assert fit.each.to_frame().status["lake 7"] == "left_out"


@pytest.mark.parametrize("wild", [[19, 18, 17, 19], [1e6] * 4, [-15, 15, 0, 1]])
def test_an_outlier_is_named_and_cannot_drag_the_rest(groups, fitted, wild):
    fit = infer_population(Groups(), np.vstack([groups.data, wild]), shared=["sigma"])
    assert fit.each.outlying.nonzero().tolist() == [[40]]
    assert "Outlying, and left out of the population: 1 data set [index 40]" in repr(fit)
    # Each fit has its own copies, whose noise is at most sqrt(1 / 12) standard errors.
    assert ((fit.estimate - fitted.estimate).abs() < 2 * (2 / 12) ** 0.5 * fitted.stderr).all()


def test_an_outlier_among_few_cannot_hide_behind_the_spread_that_it_makes():
    study = DRUG.study(0)
    wild = study._replace(data=study.data * np.where(np.arange(12) == 4, 0.2, 1.0)[:, None])
    fit = DRUG.fit(wild)  # its clearance is nine standard deviations too high
    assert fit.each.outlying.nonzero().tolist() == [[4]]
    assert fit.interval()[5, 0] < DRUG.truth["sd(cl)"]


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (lambda rng, n: rng.exponential(size=n) - 1, "mean (skewed to the right)"),
        (lambda rng, n: rng.choice([-1.0, 1.0], n), "mean (light-tailed or in two groups)"),
    ],
)
def test_a_population_that_is_not_normal_is_reported(shape, words):
    fit = GROUPS.fit(GROUPS.study(0, 300, shape))
    assert words in repr(fit)
    assert fit.doubtful


def test_a_shared_parameter_that_varies_is_a_misfit():
    y = COUNTS.study(0).data
    assert "Misfit" in repr(infer_population(COUNTS.simulator, y, shared=["rate"]))


def test_correlated_parameters_are_reported():
    z = np.random.default_rng(0).normal(size=(100, 9))
    y = 2 * z[:, :1] + np.exp(0.5 * z[:, :1]) * z[:, 1:]
    assert "correlated in mean with sigma" in repr(infer_population(Groups(), y, n_draw=8))
