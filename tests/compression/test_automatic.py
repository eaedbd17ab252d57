"""`summary="auto"`, against the estimates of exact likelihoods."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchflimo
from torchflimo import Status, diagnostics, quantiles, run_steps
from torchflimo._compression._building import Builder
from torchflimo._compression._cloud import Cloud

# The pool's regression and the fit's 50 simulations each add some 3% to the variance, and the pool
# misses a little: 0.3 standard errors from the exact estimate. This is three times that.
NEAR = 0.9


class Gamma(torchflimo.Simulator):
    bounds = {"shape": (0.2, 20.0), "rate": (0.05, 20.0)}  # noqa: RUF012
    n_draw = 120

    def forward(self, theta, R):
        return quantiles.gamma(R, theta[:, :1, None], theta[:, 1:, None])


class Autoregression(torchflimo.Simulator):
    bounds = {"memory": (-0.95, 0.95), "noise": (0.1, 5.0)}  # noqa: RUF012
    n_draw = 80

    def forward(self, theta, R):
        def step(x, shock, memory, noise):
            return memory * x + noise * shock

        return run_steps(step, 0.0, quantiles.normal(R), theta[:, :1], theta[:, 1:])


COVARIATE = torch.tensor(np.random.default_rng(0).normal(size=60))


class Line(torchflimo.Simulator):
    bounds = {"level": (-5.0, 5.0), "slope": (-5.0, 5.0)}  # noqa: RUF012
    n_draw = 60

    def forward(self, theta, R, x=COVARIATE[None]):
        return quantiles.normal(R, theta[:, :1, None] + theta[:, 1:, None] * x[:, None].to(R))


class Exponential(torchflimo.Simulator):
    bounds = {"rate": (0.1, 9.0)}  # noqa: RUF012
    n_draw, summary = 40, "auto"

    def forward(self, theta, R):
        return quantiles.exponential(R, theta[..., None])


def fit(model, data, **options):
    return torchflimo.batch_infer(model, data, **{"summary": "auto", "refine": False} | options)


def assert_near(result, exact):
    gaps = (result.estimate.cpu() - torch.as_tensor(np.array(exact))) / result.stderr.cpu()
    assert gaps.abs().max() < NEAR


def gamma_estimate(y):
    shape, _, scale = stats.gamma.fit(y[np.isfinite(y)], floc=0)
    return shape, 1 / scale


@pytest.fixture(scope="module")
def samples():
    return torchflimo.simulate(Gamma(), [0.7, 2.0], 4, seed=1)


@pytest.fixture(scope="module")
def fitted(samples):
    return fit(Gamma(), samples)


def test_a_sample_gets_the_likelihoods_estimate_and_error(samples, fitted):
    assert_near(fitted, [gamma_estimate(y) for y in samples.cpu().numpy()])
    shape = fitted.estimate[:, 0]
    exact = (shape / (shape * shape.polygamma(1) - 1) / Gamma.n_draw).sqrt()
    # 400 simulations give it to 4%; the moments' estimator would have 1.8 times the error.
    assert ((fitted.stderr[:, 0] / exact - 1.03).abs() < 0.2).all()
    assert (fitted.settings["summary"], fitted.settings["structure"]) == ("auto", "sample")
    assert fitted.settings["obstacle"] is None


def test_a_row_depends_on_no_other(samples, fitted):
    others = torch.cat([samples[:1], 5 * samples[1:2], torch.full_like(samples[:1], math.nan)])
    with pytest.warns(UserWarning, match="status"):
        result = fit(Gamma(), others)
    torch.testing.assert_close(result.estimate[0], fitted.estimate[0], rtol=1e-5, atol=0)
    assert result.status[2, 0] == Status.INVALID_DATA


def test_gaps_and_unequal_lengths_count_as_fewer_values(samples):
    data = [samples[0, :50], samples[1, :110].clone()]
    data[1][::3] = math.nan
    assert_near(fit(Gamma(), data), [gamma_estimate(y.cpu().numpy()) for y in data])


def test_a_series_gets_the_estimate_of_least_squares():
    data = torchflimo.simulate(Autoregression(), [0.6, 1.5], 2, seed=1)
    exact = []
    for y in data.cpu().numpy():
        before = np.append(0.0, y[:-1])
        memory = before @ y / (before @ before)
        exact.append((memory, np.sqrt(np.mean((y - memory * before) ** 2))))
    result = fit(Autoregression(), data)
    assert_near(result, exact)
    assert result.settings["structure"] == "stationary series"


@pytest.mark.parametrize("context", [None, {"x": torch.stack([COVARIATE, COVARIATE.flip(0) ** 2])}])
def test_a_regression_needs_no_word_of_where_its_covariates_are(context):
    data = torchflimo.simulate(Line(), [1.0, -0.5], 2, context=context, seed=1)
    covariates = context["x"] if context else COVARIATE.expand(2, -1)
    exact = [np.polyfit(x, y, 1)[::-1] for x, y in zip(covariates, data.cpu(), strict=True)]
    result = fit(Line(), data, context=context)
    assert_near(result, exact)
    assert result.settings["structure"] == "regression"


def test_given_gives_the_conditional_estimate():
    def given(y):
        return y.mean(-1) > 1.0

    data = torchflimo.simulate(Exponential(), [1.0], 40, given=given, seed=1)
    y, n = data[(data.mean(1) - 1.2).abs().argmin()], Exponential.n_draw

    def loss(rate):
        law = stats.gamma(n, scale=1 / (n * rate))
        return law.logsf(1.0) - law.logpdf(float(y.mean()))

    exact = optimize.minimize_scalar(loss, bounds=(0.3, 2.0)).x
    assert_near(fit(Exponential(), y[None], given=given), [[exact]])


def test_simulations_that_die_out_are_remarked_on(fitted):
    class Fragile(Exponential):
        n_draw = 41

        def forward(self, theta, R):
            return super().forward(theta, R[..., 1:]) * (R[..., :1] > 0.25)

    assert "given=" in repr(fit(Fragile(), torchflimo.simulate(Exponential(), [2.0])))
    assert "given=" not in repr(fitted)


def test_the_estimate_keeps_a_constraint_and_a_fixed_parameter(samples):
    options = {"bounds": {"shape": (0.7, 0.7)}, "constraint": lambda theta: 1.5 - theta[:, 1]}
    result = fit(Gamma(), samples[:1], **options)
    assert 0.7 / samples[0].mean() > 1.6  # the likelihood's estimate
    assert result.estimate[0].tolist() == pytest.approx([0.7, 1.5], abs=0.02)


def test_a_wrong_model_fails_the_test_of_the_pool_with_as_many_summaries_as_parameters(fitted):
    lumps = torch.cat([torch.linspace(0.9, 1.1, 60), torch.linspace(3.9, 4.1, 60)])
    result = fit(Gamma(), lumps[None].double())
    assert result.misfit_pvalue < 1e-4
    assert result.doubtful
    assert "Misfit" in repr(result)
    assert (fitted.misfit_pvalue > 1e-3).all()
    with pytest.warns(UserWarning, match="does not reproduce the features"):
        torchflimo.sample(Gamma(), lumps.double(), 20, summary="auto", n_starts=1)


def test_a_bad_first_fit_is_tried_again(samples, fitted, monkeypatch):
    first_fit, attempts = Builder._first_fit, []

    def astray(self, inputs, observations, rows, attempt):
        attempts.append(attempt)
        cloud, *rival = first_fit(self, inputs, observations, rows, attempt)
        far = Cloud(torch.full_like(cloud.centre, 2.9), 1e-12 * cloud.covariance)
        return far if attempt == 0 else cloud, *rival

    monkeypatch.setattr(Builder, "_first_fit", astray)
    assert_near(fit(Gamma(), samples[:1]), fitted.estimate[:1].tolist())
    assert attempts == [0, 1]


def test_a_checkpoint_keeps_the_summaries_and_workers_agree(samples, fitted, tmp_path, monkeypatch):
    with ThreadPoolExecutor(2) as executor:
        first = fit(Gamma(), samples, checkpoint=tmp_path, executor=executor, chunk_size=2)
    torch.testing.assert_close(first.estimate, fitted.estimate, rtol=1e-5, atol=0)
    next(tmp_path.glob("chunk-*")).unlink()
    monkeypatch.setattr(Builder, "__call__", None)
    again = fit(Gamma(), samples, checkpoint=tmp_path, seed=None)
    torch.testing.assert_close(again.estimate, first.estimate)
    torch.testing.assert_close(again.misfit, first.misfit)


def test_a_run_out_of_time_gets_a_status_and_resumes(samples, fitted, tmp_path):
    with pytest.warns(UserWarning, match="status"):
        late = fit(Gamma(), samples[:1], checkpoint=tmp_path, time_limit=0)
    assert late.status == Status.TIME_LIMIT
    resumed = fit(Gamma(), samples[:1], checkpoint=tmp_path)
    torch.testing.assert_close(resumed.estimate, fitted.estimate[:1], rtol=1e-5, atol=0)


def test_diagnostics_and_files_serve_the_result(fitted, tmp_path):
    assert diagnostics.misfit(fitted[0]).pvalue["all"] == pytest.approx(
        float(fitted.misfit_pvalue[0])
    )
    assert diagnostics.predictive_check(fitted[0], n_replicates=200).pvalue.min() > 0.01
    fitted.save(tmp_path / "fit")
    assert torchflimo.load(tmp_path / "fit").settings == fitted.settings


def test_the_posterior_is_the_exact_one():
    y = torchflimo.simulate(Exponential(), [2.0], seed=2)[0]
    draws = torchflimo.sample(Exponential(), y, 1000, prior={})
    exact = stats.gamma(len(y) + 1, scale=1 / float(y.sum()))
    levels = exact.cdf(draws.quantile([0.1, 0.5, 0.9]).cpu()[:, 0])
    # The summary's own error of 0.2 standard deviations moves the median's level by 0.08.
    assert levels == pytest.approx([0.1, 0.5, 0.9], abs=0.2)


def test_draws_are_not_drawn_to_places_where_the_summary_matches_by_accident():
    y = torchflimo.simulate(Exponential(), [2.0])[0]
    draws = torchflimo.sample(Exponential(), y, 400)
    exact = stats.gamma(len(y), scale=1 / float(y.sum()))
    lower, upper = exact.cdf(draws.interval().cpu()[0])
    assert (0.002 < lower < 0.1, 0.9 < upper < 0.998) == (True, True)


def test_a_value_for_each_parameter_is_matched_as_it_is():
    def pair(theta, R):
        return quantiles.normal(R, theta[:, None], 0.1)

    options = {"bounds": {"a": (-3, 3), "b": (-3, 3)}, "n_draw": 2}
    result, plain = (fit(pair, [[1.0, 2.0]], summary=each, **options) for each in ("auto", None))
    torch.testing.assert_close(result.estimate, plain.estimate)
    assert result.settings["structure"] == "statistics"


def test_what_cannot_be_summarised_says_what_to_pass(samples):
    def image(theta, R):
        return quantiles.normal(R, theta[..., None]).unflatten(-1, (12, 12))

    with pytest.raises(ValueError, match="learn_summary.*units=True"):
        fit(image, torch.zeros(1, 12, 12), bounds={"a": (-1, 1)}, n_draw=144)
    with pytest.raises(ValueError, match="needs the data themselves"):
        fit(Gamma(), torchflimo.Observed([[1.0, 2.0]]))
    with pytest.raises(TypeError, match="or 'auto', not 'automatic'"):
        fit(Gamma(), samples, summary="automatic")
    with pytest.raises(ValueError, match="simulates data sets of shape"):
        fit(Gamma(), samples[:, :7])


def test_summaries_that_fail_far_away_do_not_make_a_parameter_a_whole_number():
    def decay(theta, R):  # counts at the rate K / (t + c)^p
        size, delay, power = theta[:, :, None, None].unbind(1)
        days = R.new_tensor([0.0, 0.03, 0.1, 0.3, 1, 2, 4, 8, 16, 32, 64])
        return quantiles.poisson(R, size * ((days + delay) ** (1 - power) / (1 - power)).diff())

    options = {"bounds": {"K": (0.1, 1e4), "c": (1e-4, 10), "p": (0.3, 3)}, "n_draw": 10}
    data = torchflimo.simulate(decay, [20.0, 0.05, 1.1], 4, **options)
    fit = torchflimo.batch_infer(decay, data, summary="auto", **options)
    assert ((fit.estimate[:, 2] - 1.1).abs() < 4 * fit.stderr[:, 2]).all()
    assert (fit.stderr[:, 2] < 0.2).all()
