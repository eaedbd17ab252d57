"""Every law that is drawn through a quantile, against the sampler that it stands in for."""

import random

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D  # noqa: F401

import torchflimo
from torchflimo._functions import _counts

N, N_ON_NUMBERS = 4000, 800
ALPHA = 1e-5  # of each of about a thousand comparisons
WEIGHTS = np.array([0.2, 0.5, 0.3])

# Each is a function of a = 1.5.
NUMPY = """
rng.random() * a
rng.uniform(-a, 2)
rng.standard_normal() * a
rng.normal(1, a)
rng.lognormal(0.2, a / 3)
rng.standard_exponential() * a
rng.exponential(a)
rng.standard_gamma(a)
rng.gamma(a / 3, scale=2)
rng.chisquare(a)
rng.beta(a, 0.7)
rng.f(4 * a, 20)
rng.standard_t(6 * a)
np.arctan(rng.standard_cauchy() * a)
rng.laplace(1, a)
rng.logistic(1, a)
rng.gumbel(1, a)
rng.weibull(a)
rng.pareto(6 * a)
rng.power(a)
rng.rayleigh(a)
rng.triangular(0, a, 5)
rng.poisson(a)
rng.poisson(40 * a)
rng.poisson([a, 40 * a])
rng.binomial(7, a / 2)
rng.binomial(500, a / 10)
rng.binomial([7, 500], a / 10)
rng.negative_binomial(a, 0.2)
rng.geometric(a / 5)
rng.integers(2, 6, endpoint=True) * a
rng.choice([1.0, a, 4.0], p=WEIGHTS)
rng.choice(5) * a
rng.choice(3, 2, replace=False, p=WEIGHTS) * a
rng.choice(4, 2, replace=False) * a
rng.permutation([1, a, 4])
rng.dirichlet([a, 0.3, 2])
rng.multinomial(9, [a / 5, 0.5, 0.5 - a / 5])
rng.multivariate_normal([0, 1], [[2, a / 2], [a / 2, 1]])
rng.multivariate_normal([0, a], [[1, 1], [1, 1]])
np.random.randn(2) * a + np.random.rand() + np.random.randint(3) + np.random.uniform(a, 0)
random.random() + random.uniform(0, a) + random.gauss(1, a) + random.expovariate(a)
[random.randint(1, 3), random.randrange(0, 9, 4), random.choice([a, 5]), random.betavariate(a, 2)]
[random.gammavariate(a, 2), random.weibullvariate(2, a), random.lognormvariate(0, a / 3)]
random.paretovariate(6 * a)
[stats.norm.rvs(1, a), stats.uniform(1, a).rvs(), stats.halfnorm.rvs(scale=a), stats.expon.rvs(a)]
[stats.truncnorm.rvs(a, 4), stats.lognorm.rvs(a / 3), stats.gamma(a).rvs(), stats.chi2.rvs(a)]
[stats.invgamma.rvs(6 * a), stats.beta.rvs(a, 2), stats.t.rvs(6 * a), stats.f.rvs(4 * a, 20)]
[np.arctan(stats.cauchy.rvs(a)), stats.laplace.rvs(a), stats.logistic.rvs(a), stats.gumbel_r.rvs(a)]
[stats.weibull_min.rvs(a), stats.pareto.rvs(6 * a), stats.rayleigh.rvs(a), stats.randint.rvs(1, 4)]
[stats.bernoulli.rvs(a / 5), stats.binom.rvs(9, a / 5), stats.poisson.rvs(a, 2)]
stats.geom.rvs(a / 5)
[stats.nbinom.rvs(a, 0.3), *stats.multivariate_normal.rvs([0, 1], [[2, a / 2], [a / 2, 1]])]
"""
# Each gives its draws along the first axis, for n = 1 here and n = N from PyTorch.
TORCH = """
torch.rand(n) * a + torch.randn(n) + torch.rand_like(a.expand(n)) + torch.randn_like(a.expand(n))
torch.normal(torch.ones(n), a) + torch.randint(1, 4, (n,))
torch.stack([torch.empty(n).geometric_(0.3), torch.empty(n).log_normal_(0, 0.4)], 1) * a
torch.multinomial(torch.tensor(WEIGHTS).expand(n, 3), 2) * a
D.Normal(1, a).sample((n,))
D.LogNormal(0, a / 3).sample((n,))
D.Uniform(-a, 2).sample((n,))
D.Exponential(a).sample((n,))
D.Laplace(1, a).sample((n,))
D.Cauchy(1, a).sample((n,)).atan()
D.Gumbel(1, a).sample((n,))
D.Weibull(2, a).sample((n,))
D.Pareto(1, 6 * a).sample((n,))
D.HalfNormal(a).sample((n,))
D.Gamma(a, 2).sample((n,))
D.Chi2(a).sample((n,))
D.StudentT(6 * a).sample((n,))
D.FisherSnedecor(4 * a, 20).sample((n,))
D.Beta(a, 0.7).sample((n,))
D.Dirichlet(a * torch.tensor(WEIGHTS)).sample((n,))
D.MultivariateNormal(torch.zeros(2), torch.eye(2) + a).sample((n,))
D.Bernoulli(a / 5).sample((n,))
D.Binomial(9, a / 5).sample((n,))
D.Poisson(a).sample((n,))
D.Geometric(a / 5).sample((n,))
D.NegativeBinomial(a, 0.7).sample((n,))
D.Categorical(logits=a * torch.arange(3)).sample((n,))
D.Multinomial(9, logits=a * torch.arange(3)).sample((n,))
"""


def assert_same_law(ours, theirs):
    """(n, k) each. Variances and tails too, where a test of Kolmogorov and Smirnov is weak."""
    columns = [*zip(ours.T, theirs.T, strict=True), (ours.sum(1), theirs.sum(1))]
    for a, b in ((np.round(a, 5), np.round(b, 5)) for a, b in columns):
        assert stats.ks_2samp(a, b, method="asymp").pvalue > ALPHA
        low, centre, high = np.quantile(np.append(a, b), [0.02, 0.5, 0.98])
        for feature in (
            lambda x, c=centre: abs(x - c),
            lambda x, c=low: x < c,
            lambda x, c=high: x > c,
        ):
            first, second = 1.0 * feature(a), 1.0 * feature(b)
            error = np.append(first, second).std() * np.sqrt(1 / len(a) + 1 / len(b))
            assert abs(first.mean() - second.mean()) <= stats.norm.isf(ALPHA / 2) * error


def simulated(function, n, obstacle):
    simulator = torchflimo.model(function, {"a": (1, 2)})._for_call({"a": (1, 2)}, {})
    found = simulator._form.obstacle
    assert found is None if obstacle is None else obstacle in found, found
    theta = torch.full((1, 1), 1.5, dtype=torch.float64)
    return simulator(theta, torchflimo.draw_uniforms(1, n, simulator.n_draw)).reshape(n, -1).numpy()


@pytest.fixture(autouse=True)
def seeded_globals():
    np.random.seed(0)
    random.seed(0)
    torch.manual_seed(0)


@pytest.mark.parametrize("draw", NUMPY.strip().split("\n"))
def test_numpy_python_and_scipy(draw):
    function, rng = eval(f"lambda a, rng: {draw}"), np.random.default_rng(0)
    n = N_ON_NUMBERS // 2 if "stats" in draw else N // 2  # one at a time
    theirs = np.array([function(1.5, rng) for _ in range(n)], float).reshape(n, -1)
    assert_same_law(simulated(function, N, None), theirs)
    on_numbers = simulated(
        lambda a, rng: function(a, rng) if a > 0 else 0, N_ON_NUMBERS, "branches"
    )
    assert_same_law(on_numbers, theirs)


@pytest.mark.parametrize("draw", TORCH.strip().split("\n"))
def test_pytorch(draw):
    function = eval(f"lambda a, n=1: {draw}")
    theirs = function(torch.tensor(1.5), N).reshape(N, -1).double().numpy()
    assert_same_law(simulated(function, N, None), theirs)


@pytest.mark.parametrize(
    ("draw", "obstacle"),
    [
        ("rng.hypergeometric(10, 8, 6) * a", "hypergeometric"),
        ("rng.vonmises(0, a)", "vonmises"),
        ("stats.skewnorm.rvs(a, random_state=rng)", "real numbers"),
        ("random.sample([1, a, 4], 2)", "position in a list"),
        ("np.random.Generator(np.random.PCG64()).normal(a)", "real numbers"),
    ],
)
def test_a_law_without_a_quantile_runs_on_numbers(draw, obstacle):
    function, rng = eval(f"lambda a, rng: {draw}"), np.random.default_rng(0)
    theirs = np.array([function(1.5, rng) for _ in range(N_ON_NUMBERS)], float)
    assert_same_law(simulated(function, N_ON_NUMBERS, obstacle), theirs.reshape(N_ON_NUMBERS, -1))


def test_the_comparison_notices_a_slightly_wider_law():
    rng = np.random.default_rng(0)
    with pytest.raises(AssertionError):
        assert_same_law(rng.normal(0, 1.15, (N, 1)), rng.normal(0, 1, (N, 1)))


def test_counts_on_numbers_are_scipys_quantiles():
    rng = np.random.default_rng(0)
    u = np.append(rng.random(600), [1e-9, 1 - 1e-9] * 100)
    rate, n = 10 ** rng.uniform(-3, 6, 800), np.floor(10 ** rng.uniform(0, 6, 800))
    p = rng.beta(0.3, 0.3, 800).clip(1e-3, 1)
    for many, one, law, parameters in (
        (_counts.poisson, _counts.poisson_number, stats.poisson, (rate,)),
        (_counts.binomial, _counts.binomial_number, stats.binom, (n.astype(int), p)),
        (_counts.negative_binomial, None, stats.nbinom, (rate**0.3, p)),
    ):
        expected = law.ppf(u, *parameters)
        np.testing.assert_array_equal(many(u, *parameters), expected)
        if one is not None:
            rows = zip(*(each.tolist() for each in (u, *parameters)), strict=True)
            np.testing.assert_array_equal([one(*row) for row in rows], expected)
