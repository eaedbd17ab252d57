"""Simulations that fail or die out, rough landscapes, and medians."""

import math

import pandas as pd
import pytest
import torch
from experiments.trial.models import Blowflies, Influenza, took_off
from scipy import stats
from toys import Location, close, with_means

import torchflimo
from torchflimo import batch_infer, infer, quantiles, summaries


@pytest.mark.parametrize(("share", "doubtful"), [(0.02, False), (0.5, True)])
def test_simulations_that_fail_at_random_are_left_out_and_counted(share, doubtful):
    def simulator(theta, R):
        y = Location()(theta, R[..., 1:])
        return y.where(R[..., :1] > share, math.nan)

    options = {"bounds": {"mean": (-9, 9)}, "n_draw": 26, "summary": Location().summary}
    fit = infer(simulator, with_means(1, n=25)[0], **options)
    kept = 1 - share
    close(fit.lost, share, atol=4 * (share * kept / 1000) ** 0.5)
    close(fit.estimate, [1], atol=4 * 0.2 / (50 * kept) ** 0.5)
    close(fit.stderr, [0.2 * (1 + 1 / (50 * kept)) ** 0.5], rtol=4 / (2000 * kept) ** 0.5)
    assert f"Simulations left out: {float(fit.lost):.1%}" in str(fit)
    assert fit.doubtful == doubtful


def test_a_condition_that_leaves_few_simulations_casts_doubt():
    def reading(theta, R):
        return theta[:, None] + 0.1 * quantiles.normal(R)

    options = {"bounds": {"a": (0, 1)}, "n_draw": 1, "given": lambda y: y[..., 0] > 0.45}
    fit = batch_infer(reading, [[0.51], [0.7]], **options)
    assert fit.doubtful.tolist() == [True, False]
    assert "Too few remain: raise n_sim" in str(fit[0])


def test_rare_failures_do_not_shrink_the_standard_error():
    def normal(theta, R):
        return quantiles.normal(R, theta[:, 0, None, None], theta[:, 1, None, None])

    model = {"bounds": {"m": (-20, 20), "s": (0.01, 20)}, "n_draw": 40}
    data = torchflimo.simulate(normal, [6.0, 2.0], 20, **model)
    data = data[(data > 0).all(1)]
    fit = batch_infer(normal, data, summary=lambda y: summaries.moments(y.log()), **model)
    assert fit.converged.all()
    # No estimator beats the Cramer-Rao bound; the pilot measures a standard error to a few percent.
    assert (fit.stderr[:, 1] > 0.9 * fit.estimate[:, 1] / 80**0.5).all()


@pytest.fixture
def in_bed(public_data):
    return pd.read_csv(public_data / "epidemics" / "boarding_school.csv")["in_bed"].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_the_influenza_agrees_with_a_particle_filter_given_that_it_took_off(in_bed, seed):
    fit = infer(Influenza(), in_bed, given=took_off, seed=seed)
    beta, gamma, _ = fit.theta[0].tolist()
    assert 3.3 < beta / gamma < 4.3
    assert 0.45 < gamma < 0.57
    ratios = fit.refined_theta[:, 0] / fit.refined_theta[:, 1]
    assert ratios.quantile(0.025) < 3.8 < ratios.quantile(0.975)
    assert "split in two" not in str(fit)


def test_outbreaks_that_die_out_get_a_remark_that_names_given():
    data = torchflimo.simulate(Influenza(), Influenza.truth, 8)
    fit = batch_infer(Influenza(), data[took_off(data)])
    assert fit.doubtful.all()
    assert "split in two" in str(fit[0])
    assert "given=" in str(fit[0])


def test_the_simulation_error_of_a_chaotic_fit_is_its_spread_over_uniforms():
    n, data = 24, torchflimo.simulate(Blowflies(), Blowflies.truth)
    fit = batch_infer(Blowflies(), data.expand(n, -1))
    ratio = fit.estimate.std(0) / fit.simulation_stderr.square().mean(0).sqrt()
    # Both have a relative error of about 1 / sqrt(2 n).
    assert (ratio.log().abs() < 3 / n**0.5).all()


def test_medians_under_the_default_weights_are_calibrated():
    # The summaries are skewed and nearly collinear, so their medians break their relation.
    def lifetimes(theta, R):
        return theta[:, None] * quantiles.exponential(R, 1.0)

    def summary(y):
        halves = y.unflatten(-1, (2, -1)).mean(-1)
        return torch.cat([halves, y[..., 1:].mean(-1, keepdim=True)], -1)

    n, model = 400, {"bounds": {"mean": (0.01, 100)}, "n_draw": 200}
    data = torchflimo.simulate(lifetimes, [2.0], n, **model)
    fit = batch_infer(lifetimes, data, summary=summary, reduce="median", **model)
    close(fit.stderr.mean(), fit.estimate.std(), rtol=4 / (2 * n) ** 0.5)
    assert (fit.misfit_pvalue < 0.05).sum() <= stats.binom.ppf(0.999, n, 0.05)
    close(fit.estimate.std(), 2 / 200**0.5, rtol=0.06 + 4 / (2 * n) ** 0.5)
