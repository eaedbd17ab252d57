"""Studies against exact answers.

On one study, an estimate that is 1.15 times as variable as the exact one lies 0.57 standard errors
from it, in root mean square. So two such distances, 1.14, are allowed.
"""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from experiments.population.models import COUNTS, DRUG, EPIDEMICS, GROUPS, RESPONSES, Groups
from references import mixed_models
from scipy import stats
from scipy.special import expit

import torchflimo
from torchflimo import infer_population, quantiles

APART = 2 * math.sqrt(1.15**2 - 1)
CHANCE = 3.5  # standard errors from the truth: once in 2,000
SLOPE_ERROR = 0.2  # twice what the simulations may leave in a standard error


def on_scales(fit):
    estimate, stderr = fit.estimate.cpu().numpy(), fit.stderr.cpu().numpy()
    logged = np.array([fit.each.scales.get(name) == "log" for name in fit.names])
    return np.log(estimate, where=logged, out=estimate.copy()), stderr / np.where(
        logged, estimate, 1
    )


def assert_near_truth(fit, truth):
    frame = fit.to_frame(2 * stats.norm.cdf(CHANCE) - 1)
    for name, value in truth.items():
        assert frame.lower[name] < value < frame.upper[name], fit
    assert fit.converged


@pytest.mark.parametrize("case", [GROUPS, COUNTS, RESPONSES, DRUG], ids=lambda case: case.title)
def test_a_study_comes_near_the_exact_likelihood(case):
    study = case.study(0)
    fit = case.fit(study)
    estimate, stderr = on_scales(fit)
    assert fit.names == tuple(case.truth)
    assert (abs(estimate - study.exact()) < APART * stderr).all()
    assert not fit.doubtful, fit


def test_intervals_and_shrinkage_are_those_of_the_analysis_of_variance(groups, fitted):
    y, (count, n) = groups.data, groups.data.shape
    within, total = y.var(1, ddof=1).mean(), y.mean(1).var(ddof=1)
    between = total - within / n
    mean = stats.t.interval(0.95, count - 1, y.mean(), math.sqrt(total / count))
    sigma = np.sqrt(within * count * (n - 1) / stats.chi2.isf([0.025, 0.975], count * (n - 1)))
    spread = np.sqrt(total * (count - 1) / stats.chi2.isf([0.025, 0.975], count - 1) - within / n)
    widths = fitted.interval().diff()[:, 0].cpu()
    assert widths.tolist() == pytest.approx(np.diff([mean, sigma, spread])[:, 0], rel=SLOPE_ERROR)

    kept = between / total
    error = math.sqrt(kept * within / n)
    shrunk = y.mean() + kept * (y.mean(1) - y.mean())
    assert fitted.each.estimate[:, 0].tolist() == pytest.approx(shrunk, abs=error / 5)
    assert fitted.each.stderr[:, 0].tolist() == pytest.approx([error] * count, rel=0.1)
    assert torch.allclose(fitted.each.estimate[:, 1], fitted.estimate[1])


@pytest.mark.parametrize("seed", range(2))
def test_theophylline(public_data, seed):
    table = pd.read_csv(public_data / "pharmacology" / "theophylline.csv")
    y, time, dose = (np.array(table[name]).reshape(12, -1) for name in ("conc", "Time", "Dose"))
    context = {"dose": dose[:, 0], "time": time}
    fit = infer_population(DRUG.simulator, y, context=context, seed=seed, **DRUG.options)
    exact = [-2.459, 0.481, -3.227, -0.345, 0.659, 0.167]
    errors = np.array([0.051, 0.199, 0.059, 0.068, 0.153, 0.036])
    assert (abs(mixed_models.drug(y, **context) - exact) < errors / 20).all()
    assert (abs(on_scales(fit)[0] - exact) < errors).all()


def test_epidemics_share_a_recovery_rate_and_gain_from_it():
    study = EPIDEMICS.study(0)
    fit = EPIDEMICS.fit(study)
    assert_near_truth(fit, EPIDEMICS.truth)
    pooled, alone = (
        abs(each[:, 0].cpu().numpy() - study.own) for each in (fit.each.estimate, fit.each.unpooled)
    )
    assert pooled[~np.isnan(alone)].mean() < np.nanmean(alone)


def test_a_spread_of_zero_is_an_ordinary_answer():
    y = np.random.default_rng(0).normal(size=(30, 4))
    y -= y.mean(1, keepdims=True) / 2  # the means then vary less than their errors
    fit = infer_population(Groups(), y, shared=["sigma"])
    lower, upper = fit.interval()[2]
    assert fit.estimate[2] == lower == 0 < upper
    assert not fit.doubtful, fit
    assert fit.stderr.isfinite().all()
    assert torch.allclose(fit.each.estimate[:, 0], fit.estimate[0])
    assert (fit.each.stderr[:, 0] > fit.stderr[0]).all()


def test_a_spread_that_shows_only_in_the_noise():
    rng = np.random.default_rng(0)
    y = rng.normal(3.0, 2.0 * np.exp(0.5 * rng.normal(size=(150, 1))), (150, 8))
    fit = infer_population(Groups(), y, shared=["mean"], n_draw=8)
    assert_near_truth(fit, {"mean": 3.0, "sigma": 2.0, "sd(sigma)": 0.5})
    # The logarithm of a standard deviation of 8 values has a variance of about 1 / 14.
    assert fit.stderr[2] < 1.5 * (0.25 + 1 / 14) / 0.5 / math.sqrt(2 * 150)


def test_covariates_of_a_shared_parameter_are_a_regression():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": rng.uniform(1990, 2020, 80), "rare": np.arange(80) < 5})
    y = rng.normal((0.1 * (table.year - 2000) + 2 * table.rare).to_numpy()[:, None], 1.0, (80, 4))
    fit = infer_population(Groups(), y, shared=["mean", "sigma"], covariates={"mean": table})
    X = np.column_stack([np.ones(80), table]).astype(float)
    exact, errors = np.linalg.lstsq(X, y.mean(1))[0], np.sqrt(np.linalg.inv(X.T @ X).diagonal() / 4)
    assert fit.names == ("mean", "mean:year", "mean:rare", "sigma")
    assert (abs(fit.estimate[:3].cpu().numpy() - exact) < APART * errors).all()
    assert fit.stderr[:3].tolist() == pytest.approx(errors, rel=SLOPE_ERROR)


def test_the_logit_scale_with_unequal_trials():
    def successes(theta, R, trials):
        return quantiles.binomial(R, trials[:, None, None], theta[:, None])

    rng = np.random.default_rng(0)
    trials = rng.integers(5, 200, 150)
    y = rng.binomial(trials, expit(1.5 + 0.8 * rng.normal(size=150)))[:, None]
    options = {"bounds": {"p": (0, 1)}, "n_draw": 1, "context": {"trials": trials}}
    fit = infer_population(successes, y, scale={"p": "logit"}, **options)
    assert_near_truth(fit, {"p": expit(1.5), "sd(p)": 0.8})
    assert not fit.doubtful, fit
    assert "presses on the bounds of p" in repr(infer_population(successes, y, **options))


def test_given_removes_the_bias_of_counts_that_are_seen_only_above_zero():
    rng = np.random.default_rng(0)
    rates = np.exp(-0.7 + 0.5 * rng.normal(size=400))
    tries = rng.poisson(rates[:, None, None], (400, 200, 3))
    y = tries[np.arange(400), tries.any(-1).argmax(1)]
    fit = infer_population(COUNTS.simulator, y, given=lambda y: y.sum(-1) > 0)
    assert_near_truth(fit, {"rate": math.exp(-0.7), "sd(rate)": 0.5})
    assert infer_population(COUNTS.simulator, y).interval()[0, 0] > math.exp(-0.7)


def test_data_sets_of_unequal_length():
    def moments(y):
        mean = y.nanmean(-1, keepdim=True)
        return torch.cat([mean, (y - mean).square().nanmean(-1, keepdim=True).log()], -1)

    rng = np.random.default_rng(0)
    data = [rng.normal(rng.normal(1, 2), 1.5, n) for n in rng.integers(3, 9, 200)]
    fit = infer_population(Groups(), data, shared=["sigma"], summary=moments, n_draw=8)
    assert_near_truth(fit, GROUPS.truth)
    lengths, errors = np.array([len(each) for each in data]), fit.each.stderr[:, 0].cpu()
    assert errors[lengths == 3].min() > errors[lengths == 8].max()


def test_published_summaries_with_their_covariance_are_a_meta_analysis():
    def effect(theta, R):
        return theta[:, None] + 0 * R

    rng = np.random.default_rng(0)
    variances = rng.uniform(0.1, 1.0, 60)
    y = rng.normal(0.5, np.sqrt(0.6 + variances))
    data = torchflimo.Observed(y[:, None], variances[:, None, None])
    fit = infer_population(effect, data, bounds={"effect": (-20, 20)}, n_draw=1)
    spreads = np.linspace(0, 2, 2001)[:, None]
    weights = 1 / (spreads**2 + variances)
    means = (weights * y).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
    best = (weights * (y - means) ** 2 - np.log(weights)).sum(1).argmin()
    exact = fit.estimate.new_tensor([means[best, 0], spreads[best, 0]])
    assert ((fit.estimate - exact).abs() < APART * fit.stderr).all()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_the_data_do_not_matter(groups, fitted, unit):
    bounds = {"mean": (-20 * unit, 20 * unit), "sigma": (0.05 * unit, 20 * unit)}
    fit = infer_population(Groups(), groups.data * unit, shared=["sigma"], bounds=bounds)
    assert ((fit.estimate / unit - fitted.estimate).abs() < fitted.stderr / 4).all()


@pytest.mark.parametrize(("case", "structure"), [(DRUG, "normal values"), (COUNTS, "sample")])
def test_automatic_summaries_come_near_the_exact_likelihood(case, structure):
    study = case.study(0)
    fit = case.fit(study, summary="auto")
    estimate, stderr = on_scales(fit)
    assert fit.settings["structure"] == structure
    assert (abs(estimate - study.exact()) < APART * stderr).all()


def test_automatic_summaries_skip_gaps_and_leave_out_an_empty_data_set():
    y = GROUPS.study(0, 100).data
    y[::2, -1] = y[5] = np.nan
    with pytest.warns(UserWarning, match=r"invalid: 1 data set \[index 5\]"):
        fit = infer_population(Groups(), y, shared=["sigma"], summary="auto")
    assert_near_truth(fit, GROUPS.truth)
    assert fit.each.stderr[0, 0] > fit.each.stderr[1, 0]


@pytest.mark.parametrize("sizes", [(5, 30), (2000, 3000)])
def test_samples_of_units_give_a_shared_shape_nearly_as_well_as_the_likelihood(sizes):
    def wait(theta, R):
        return theta[:, 1:] * (-R[..., 0].log()) ** (1 / theta[:, :1])

    rng, bounds = np.random.default_rng(0), {"shape": (0.2, 20), "scale": (0.01, 100)}
    data = [np.exp(0.4 * rng.normal()) * rng.weibull(2, n) for n in rng.integers(*sizes, 30)]
    fit = infer_population(wait, data, shared=["shape"], units=True, bounds=bounds, n_draw=1)
    assert_near_truth(fit, {"shape": 2.0, "scale": 1.0, "sd(scale)": 0.4})
    exact = 2 * math.sqrt(6 / math.pi**2 / sum(map(len, data)))
    assert fit.stderr[0] < 1.15 * (1 + SLOPE_ERROR) * exact
