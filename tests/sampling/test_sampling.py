"""Distributions against exact posteriors."""

import math

import numpy as np
import pytest
import torch
from experiments.g_and_k import kolmogorov_smirnov
from references import g_and_k
from sampling.distances import assert_follows, cdf_of
from scipy import stats
from torch import distributions
from torchflimo.simulators import GAndK
from toys import Location, TwoGauges, close, with_means

import torchflimo
from torchflimo import Status, batch_sample, quantiles, sample
from torchflimo._sampling._posterior import normalise


def exponential(theta, R):
    return quantiles.exponential(R, theta[:, None])


EXPONENTIAL = {"bounds": {"rate": (0, math.inf)}, "n_draw": 5, "summary": lambda y: y.mean(-1)}


@pytest.mark.parametrize(
    ("prior", "shape", "rate"),
    [
        (None, 5, 2.5),
        ({}, 6, 2.5),
        (distributions.Uniform(0.0, 100.0), 6, 2.5),
        ({"rate": distributions.Gamma(3.0, 1.0)}, 8, 3.5),
    ],
)
def test_an_exponential_rate_has_its_gamma_distribution(prior, shape, rate, device):
    draws = sample(exponential, [0.5] * 5, 4000, prior=prior, device=device, **EXPONENTIAL)
    exact = stats.gamma(shape, scale=1 / rate)
    assert_follows(draws, exact.cdf)
    levels = exact.cdf(draws.interval(0.9)[0].cpu())
    assert abs(levels - [0.05, 0.95]).max() < 4 * (0.05 * 0.95 / float(draws.ess)) ** 0.5


def test_with_given_uniforms_spare_summaries_are_projected_and_that_is_said():
    R = torchflimo.draw_uniforms(8000, 1, 2)
    with pytest.warns(UserWarning, match="1 combinations of the 2 summaries"):
        draws = sample(TwoGauges(), [0, 3], 8000, prior={}, R=R)
    assert_follows(draws, stats.norm(0.3, 0.9**0.5).cdf)


@pytest.mark.parametrize("prior", [None, distributions.Normal(0.5, 2.0)])
def test_every_root_counts(prior):
    def squared(theta, R):
        return theta.square()[:, None] + 0.2 * quantiles.normal(R)

    draws = sample(squared, [4.0], 3000, prior=prior, bounds={"t": (-5, 5)}, n_draw=1)
    grid = torch.linspace(-5, 5, 20001).double()
    density = (-((grid**2 - 4) ** 2) / 0.08).exp()
    density *= grid.abs() if prior is None else prior.log_prob(grid).exp()
    mass = density.cumsum(0) / density.sum()
    assert_follows(draws, lambda x: mass[torch.searchsorted(grid, torch.tensor(x))])


def test_draws_outside_the_prior_weigh_nothing_and_are_shown():
    draws = sample(Location(), with_means(0)[0], 2000, prior=distributions.HalfNormal(100.0))
    assert_follows(draws, stats.halfnorm(scale=3**-0.5).cdf)
    lost = int((draws.status == Status.NO_ROOT).sum())
    assert lost == (draws.weights == 0).sum()
    assert f"{lost:,} of 2,000 draws failed with no_root" in str(draws)


def test_weights_survive_underflow_and_are_never_made_equal_by_failure():
    close(normalise(torch.tensor([[-10000.0, -10001]])), [[0.731, 0.269]], atol=1e-3)
    with pytest.warns(UserWarning, match="Every draw failed for 2 data sets"):
        draws = batch_sample(
            Location(), with_means(0, 50, math.nan), 20, prior=distributions.Uniform(-9.0, 9.0)
        )
    close(draws.weights.sum(1), [1, math.nan, math.nan])
    close(draws.ess, [20, 0, 0])
    assert draws.interval()[1:].isnan().all()
    assert draws.resample()[1:].isnan().all()


def test_degenerate_weights_that_nothing_can_mend_bring_a_warning():
    with pytest.warns(UserWarning, match="degenerate"):
        sample(Location(), with_means(0)[0], 500, prior=distributions.Normal(4.0, 0.1))


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_exports_carry_the_weights_or_resample():
    draws = sample(Location(1), [0.0], 4000, prior=distributions.Normal(2.0, 1.0))
    error = 4 * (0.5 / float(draws.ess)) ** 0.5
    frame = draws.to_frame()
    assert abs((frame["mean"] * frame.weight).sum() - 1) < error
    assert abs(draws.resample().mean() - 1) < error
    assert abs(float(draws.to_arviz().posterior["mean"].mean()) - 1) < error


def test_chunks_change_nothing_and_data_sets_stay_apart():
    data = with_means(0, 10, 20)
    whole, split = (batch_sample(Location(), data, 50, prior={}, chunk_size=n) for n in (150, 35))
    close(split.theta, whole.theta)
    close(split.weights, whole.weights)
    close(whole.theta.mean(1)[:, 0], [0, 10, 20], atol=4 / 150**0.5)


def test_given_uniforms_make_the_draws():
    R = torchflimo.draw_uniforms(7, 1, 3)
    close(sample(Location(), with_means(2)[0], 7, R=R).theta, 2 - quantiles.normal(R).mean(2))


def test_a_discrete_model_has_a_confidence_distribution():
    def counts(theta, R):
        return quantiles.poisson(R, theta[:, None])

    model = {"bounds": {"rate": (0.1, 500)}, "n_draw": 20, "summary": lambda y: y.mean(-1)}
    assert_follows(sample(counts, [30] * 20, 500, **model), stats.gamma(600.5, scale=1 / 20).cdf)
    with pytest.raises(ValueError, match="cannot use R"):
        sample(counts, [30] * 20, 10, prior={}, R=torchflimo.draw_uniforms(10, 1, 20), **model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_sim": 10}, "fixes n_sim at 1"),
        ({"prior": "normal"}, "distribution of torch"),
        ({"prior": {"mu": distributions.Normal(0.0, 1.0)}}, "'mu'"),
        ({"prior": distributions.Normal(torch.zeros(2), 1.0)}, "over 2 numbers"),
        ({"prior": {}, "penalty": lambda theta: theta[:, 0]}, "Use the prior"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sample(Location(), with_means(0)[0], 10, **options)


@pytest.mark.parametrize("task", ["two-moons", "gaussian-mixture"])
def test_published_posteriors_are_matched(task, public_data):
    from experiments.trial import cases, posteriors

    row, _ = posteriors.compare(cases.load(task), 4000, quick=False)
    assert row["Largest distance of a marginal"] < 0.06


def test_spare_summaries_do_not_pull_draws_towards_less_noise():
    def scaled(theta, R):
        return theta[:, None] * (1 + 0.5 * quantiles.normal(R))

    # Least squares on one simulation would put the median at 1 / (1 + 0.5^2) = 0.8.
    draws = torchflimo.sample(scaled, [1.0] * 30, 1000, bounds={"size": (0.1, 10)}, n_draw=30)
    error_of_median = 1.2533 * 0.5 / math.sqrt(30 * 1000)
    close(draws.quantile(0.5), [1.0], atol=4 * error_of_median)


def test_fits_to_single_chaotic_simulations_come_with_a_warning():
    def logistic_map(theta, R):
        x = R[..., 0]
        for _ in range(60):
            x = theta * x * (1 - x)
        return x[..., None] + 10 * theta[:, None]

    with pytest.warns(UserWarning, match="chaotic"):
        torchflimo.sample(
            logistic_map,
            [38.7],
            5,
            bounds={"r": (3.7, 4)},
            R=torchflimo.draw_uniforms(5, 1, 1),
            n_starts=1,
        )


def test_many_smooth_summaries_give_the_g_and_k_its_exact_posterior():
    data = g_and_k.simulate(np.array([3, 1, 2, 0.5]), (3, 1000), seed=20)
    flat = distributions.Uniform(*g_and_k.PRIOR_BOX)
    draws = torchflimo.batch_sample(GAndK(1000), data, 1024, prior=flat)
    assert not draws.synthetic.any()
    distances = [
        kolmogorov_smirnov(theta, weights, g_and_k.posterior(sample, 1000, seed=0))
        for sample, theta, weights in zip(
            data, draws.theta.numpy(), draws.weights.numpy(), strict=True
        )
    ]
    # The summaries lose up to 0.08, and some 400 effective draws a side add 0.04 by chance.
    assert np.median(distances) < 0.08 + 0.04


def test_several_modes_of_many_summaries_are_weighed_by_all_of_them():
    def curve(theta, R):
        t = theta[:, None]
        means = torch.cat([(0.15 * t).expand(-1, -1, 10), t.square().expand(-1, -1, 10)], -1)
        return means + 0.1 * 10**0.5 * quantiles.normal(R)

    data, model = [0.15] * 10 + [1.0] * 10, {"bounds": {"t": (-3, 3)}, "n_draw": 20}
    draws = torchflimo.sample(curve, data, 500, prior={}, **model)
    exact = cdf_of(lambda t: np.exp(-((0.15 * t - 0.15) ** 2 + (t**2 - 1) ** 2) / 0.02), -3, 3)
    assert draws.synthetic
    assert_follows(draws, exact)
