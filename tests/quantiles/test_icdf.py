import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from torch import distributions as D

from torchflimo import quantiles
from torchflimo.quantiles._icdf import icdf


@pytest.mark.parametrize(
    ("kind", "parameters", "reference"),
    [
        (D.Bernoulli, (0.3,), stats.bernoulli(0.3)),
        (D.Beta, (2, 5), stats.beta(2, 5)),
        (D.Binomial, (20, 0.3), stats.binom(20, 0.3)),
        (D.Categorical, ([0.25, 0.5, 0.25],), stats.binom(2, 0.5)),
        (D.Cauchy, (1, 2), stats.cauchy(1, 2)),
        (D.Chi2, (3,), stats.chi2(3)),
        (D.Exponential, (4,), stats.expon(scale=0.25)),
        (D.FisherSnedecor, (7, 3), stats.f(7, 3)),
        (D.Gamma, (3, 4), stats.gamma(3, scale=0.25)),
        (getattr(D, "GeneralizedPareto", None), (1, 2, 0.3), stats.genpareto(0.3, 1, 2)),
        (D.Geometric, (0.2,), stats.geom(0.2, loc=-1)),
        (D.Gumbel, (1, 2), stats.gumbel_r(1, 2)),
        (D.HalfCauchy, (2,), stats.halfcauchy(scale=2)),
        (D.HalfNormal, (2,), stats.halfnorm(scale=2)),
        (D.InverseGamma, (3, 4), stats.invgamma(3, scale=4)),
        (D.Kumaraswamy, (3, 1), stats.beta(3, 1)),
        (D.Kumaraswamy, (1, 3), stats.beta(1, 3)),
        (D.Laplace, (1, 2), stats.laplace(1, 2)),
        (D.LogNormal, (0, 2), stats.lognorm(2)),
        (D.NegativeBinomial, (3, 0.7), stats.nbinom(3, 0.3)),
        (D.Normal, (1, 2), stats.norm(1, 2)),
        (D.Pareto, (2, 3), stats.pareto(3, scale=2)),
        (D.Poisson, (7,), stats.poisson(7)),
        (D.StudentT, (3, 1, 2), stats.t(3, 1, 2)),
        (D.Uniform, (1, 4), stats.uniform(1, 3)),
        (D.Weibull, (2, 3), stats.weibull_min(3, scale=2)),
    ],
)
def test_matches_scipy(kind, parameters, reference, cases, tensor):
    if kind is None:
        pytest.skip("this PyTorch lacks the distribution")
    u = cases.levels(40, 1e-6)
    assert_allclose(icdf(kind(*map(tensor, parameters)), tensor(u)).cpu(), reference.ppf(u), 1e-8)


def test_decreasing_transforms(tensor):
    u, base = tensor([[0.1], [0.7]]), D.Gamma(tensor([3, 3]), tensor(1))
    mirrored = D.TransformedDistribution(base, D.AffineTransform(0, tensor([2, -2])))
    expected = np.stack([2 * stats.gamma.ppf([0.1, 0.7], 3), -2 * stats.gamma.isf([0.1, 0.7], 3)])
    assert_allclose(icdf(D.Independent(mirrored, 1), u).cpu(), expected.T)
    negated = D.TransformedDistribution(base, D.AffineTransform(0, -2.0))
    assert_allclose(icdf(negated, u)[:, 0].cpu(), expected[1])


def test_multivariate_distributions(tensor):
    u, vector = tensor([[0.1, 0.7], [0.8, 0.4]]), tensor([1, 3])
    matrix = tensor([[2, 1], [1, 4]])
    expected = quantiles.multivariate_normal(u, vector, matrix)
    torch.testing.assert_close(icdf(D.MultivariateNormal(vector, matrix), u), expected)
    low_rank = D.LowRankMultivariateNormal(vector, tensor([[1], [1]]), vector)
    torch.testing.assert_close(icdf(low_rank, u), expected)
    torch.testing.assert_close(icdf(D.Dirichlet(vector), u), quantiles.dirichlet(u, vector))
    assert icdf(D.Multinomial(8, vector), u).tolist() == [[0, 8], [3, 5]]
    assert icdf(D.OneHotCategorical(vector), u[0]).tolist() == [[1, 0], [0, 1]]
    simplex = icdf(D.LogisticNormal(vector, vector), u)
    torch.testing.assert_close(
        D.StickBreakingTransform().inv(simplex), quantiles.normal(u, vector, vector)
    )


def test_a_subclass_keeps_its_own_quantile(tensor):
    class Shifted(D.Exponential):
        def icdf(self, value):
            return super().icdf(value) + 1

    assert icdf(Shifted(tensor(1)), tensor(0.0)) == 1


def test_clear_errors(tensor):
    normal, u = D.Normal(tensor(0), tensor(1)), tensor(0.5)
    with pytest.raises(NotImplementedError, match="VonMises has no quantile"):
        icdf(D.VonMises(tensor(0), tensor(1)), u)
    with pytest.raises(NotImplementedError, match="AbsTransform is not known to be monotone"):
        icdf(D.TransformedDistribution(normal, D.AbsTransform()), u)
    with pytest.raises(TypeError, match="and then u"):
        icdf(u, normal)
