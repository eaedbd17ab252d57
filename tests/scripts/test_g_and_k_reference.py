"""The exact g-and-k likelihood and its MCMC, against SciPy and published values."""

import numpy as np
import pandas
import pytest
from experiments.g_and_k import kolmogorov_smirnov
from numpy.testing import assert_allclose
from references import g_and_k as exact
from scipy import integrate, signal, stats

TRUTH = np.array([3, 1, 2, 0.5])


def test_without_skew_or_tails_the_density_is_normal():
    x = np.linspace(-8, 12, 50)
    assert_allclose(exact.log_density(x, np.array([2, 1.5, 0, 0])), stats.norm.logpdf(x, 2, 1.5))


@pytest.mark.parametrize("theta", [TRUTH, np.array([1, 3, -4, 1])])
def test_the_density_integrates_to_the_papers_quantiles(theta):
    a, b, g, k = theta
    z = stats.norm.ppf([0.05, 0.8])
    ends = a + b * (1 + 0.8 * (1 - np.exp(-g * z)) / (1 + np.exp(-g * z))) * (1 + z**2) ** k * z
    x = np.linspace(*ends, 20_001)
    assert_allclose(integrate.simpson(np.exp(exact.log_density(x, theta)), x=x), 0.75, rtol=1e-6)


def test_the_bound_matches_another_programs():
    bound = exact.cramer_rao(TRUTH, 1000).diagonal() ** 0.5
    assert_allclose(bound, [0.0358, 0.0717, 0.0999, 0.0406], atol=1e-4)


def test_the_dollar_rate_gets_another_programs_estimate(public_data):
    returns = pandas.read_csv(public_data / "gk" / "usd_cad.csv")["log_return"].to_numpy()
    theta, covariance = exact.maximum_likelihood(returns)
    stderr = np.array([4.7e-5, 5.8e-5, 0.032, 0.026])
    assert_allclose((theta - [-8.5e-5, 1.665e-3, 0.020, 0.344]) / stderr, 0, atol=0.03)
    assert_allclose(covariance.diagonal() ** 0.5, stderr, rtol=0.03)


def test_the_octile_covariance_is_that_of_inverting_simulated_octiles():
    n_obs, count = 10**6, 4000
    spacings = np.random.default_rng(0).gamma(n_obs / 8, size=(count, 8)).cumsum(1)
    z = stats.norm.ppf(spacings[:, :-1] / spacings[:, -1:])
    e1, e2, e3, e4, e5, e6, e7 = exact.quantile_and_slope(z, TRUTH)[0].T
    # The median is A, and Bowley's skewness is 0.8 tanh(g z / 2) at the upper quartile's z.
    g = 2 * np.arctanh((e6 + e2 - 2 * e4) / (e6 - e2) / 0.8) / stats.norm.ppf(0.75)
    # Differences between opposite octiles are 2 B (1 + z^2)^k z, whatever g is.
    z1, z2, z3 = stats.norm.ppf([5 / 8, 6 / 8, 7 / 8])
    grid = np.linspace(0, 1, 1001)
    moors = ((1 + z3**2) ** grid * z3 - (1 + z1**2) ** grid * z1) / ((1 + z2**2) ** grid * z2)
    k = np.interp((e7 - e1 - e5 + e3) / (e6 - e2), moors, grid)
    b = (e6 - e2) / (2 * (1 + z2**2) ** k * z2)
    expected = exact.octile_covariance(TRUTH, n_obs).diagonal()
    assert_allclose(np.var([e4, b, g, k], 1), expected, rtol=4 * (2 / count) ** 0.5)


@pytest.mark.parametrize("independent", [True, False])
def test_both_chains_match_importance_sampling(independent):
    x = np.sort(exact.simulate(TRUTH, (200,), seed=0))
    mode, covariance = exact.maximum_likelihood(x)
    proposal = stats.multivariate_t(mode, 2 * covariance, 5, seed=1)
    points = proposal.rvs(2000)
    points = points[(points > 0).all(1) & (points < 10).all(1)]
    heights = [exact.log_density(x, theta).sum() for theta in points] - proposal.logpdf(points)
    weights = np.exp(heights - heights.max())
    weights /= weights.sum()
    chain = exact.posterior(x, 3000, seed=2, independent=independent)
    noise = (np.sum(weights**2) + 1 / exact.effective_size(chain)) ** 0.5
    assert (kolmogorov_smirnov(points, weights, chain) < stats.kstwobign.isf(1e-3) * noise).all()


def test_the_effective_size_of_an_autoregression():
    shocks = np.random.default_rng(0).standard_normal((20_000, 20))
    sizes = exact.effective_size(signal.lfilter([1], [1, -0.5], shocks, axis=0))
    assert abs(sizes.mean() - 20_000 / 3) < 4 * stats.sem(sizes)


def test_the_weighted_distance_is_scipys_on_repeated_draws():
    generator = np.random.default_rng(0)
    theta, chain = generator.normal(size=(30, 2)), generator.normal(size=(50, 2)).repeat(2, 0)
    counts = generator.integers(0, 4, 30)
    expected = stats.ks_2samp(theta.repeat(counts, 0), chain, method="asymp").statistic
    assert_allclose(kolmogorov_smirnov(theta, counts / counts.sum(), chain), expected)
