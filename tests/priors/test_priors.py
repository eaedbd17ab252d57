"""Priors in every form, against SciPy's densities."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from toys import close

import torchflimo
from torchflimo import quantiles, sample
from torchflimo._landscape import Space
from torchflimo._priors import Prior, draw_prior

WIDE = {"a": (-50.0, 50.0)}
PAIR = {"a": (-5.0, 5.0), "b": (0.0, 5.0)}


class TwoIntervals(stats.rv_continuous):
    def _pdf(self, x):
        return 0.5 * stats.uniform(0.25, 0.25).pdf(x) + 0.5 * stats.uniform(0.75, 0.25).pdf(x)

    def _cdf(self, x):
        return 0.5 * stats.uniform(0.25, 0.25).cdf(x) + 0.5 * stats.uniform(0.75, 0.25).cdf(x)


class Triangle(D.Distribution):
    """It declares no support, has no sampler, cannot be printed, and returns float32."""

    def __init__(self):
        super().__init__(event_shape=torch.Size([2]), validate_args=False)

    def log_prob(self, value):
        return torch.where(value[..., 0] > value[..., 1], 0.0, -math.inf)


class Duck:
    def __init__(self, law):
        self.log_prob, self.sample = law.log_prob, law.sample


class ArrayDuck:
    def sample(self, shape):
        return stats.logistic.rvs(size=shape)

    def log_prob(self, value):
        return stats.logistic.logpdf(value.astype(float))


def transformed(base, *transforms):
    return D.TransformedDistribution(base, list(transforms))


def two_intervals():
    parts = D.Uniform(torch.tensor([0.25, 0.75]), torch.tensor([0.5, 1.0]))
    return D.MixtureSameFamily(D.Categorical(torch.ones(2)), parts)


LAWS = {
    "log-uniform": (
        transformed(D.Uniform(-2.0, 1.0), D.ExpTransform()),
        stats.loguniform(math.exp(-2), math.e),
    ),
    "shifted": (
        transformed(D.Exponential(2.0), D.AffineTransform(0.5, 1.0)),
        stats.expon(0.5, 0.5),
    ),
    "mirrored": (
        transformed(D.Beta(2.0, 3.0), D.AffineTransform(3.0, -2.0)),
        stats.beta(3, 2, 1, 2),
    ),
    "logarithm": (transformed(D.Gamma(2.0, 1.0), D.ExpTransform().inv), stats.loggamma(2)),
    "logit-normal": (transformed(D.Normal(0.0, 1.0), D.SigmoidTransform()), stats.johnsonsb(0, 1)),
    "mixture": (two_intervals(), TwoIntervals(a=0.25, b=1)()),
    "scaled mixture": (
        transformed(two_intervals(), D.AffineTransform(0.0, 2.0)),
        TwoIntervals(a=0.25, b=1)(scale=2),
    ),
    "pareto": (D.Pareto(1.0, 5.0), stats.pareto(5)),
    "scipy": (stats.gamma(3, scale=0.5), stats.gamma(3, scale=0.5)),
    "duck": (Duck(D.Normal(torch.tensor(1.0).double(), 0.5)), stats.norm(1, 0.5)),
    "duck of arrays": (ArrayDuck(), stats.logistic()),
    "named function": ({"a": stats.norm(1, 0.5).logpdf}, stats.norm(1, 0.5)),
    "list": ([D.Laplace(0.0, 1.0)], stats.laplace()),
}
if hasattr(stats, "Normal"):  # SciPy 1.15
    LAWS["newer scipy"] = (stats.Normal(mu=1.0, sigma=0.5), stats.norm(1, 0.5))
    LAWS["truncated"] = (stats.truncate(stats.Normal(), 0, 2), stats.truncnorm(0, 2))


def draws_of(prior, bounds, count=2000):
    prior = Prior(prior, bounds)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        space = Space(prior.narrow(bounds), torch.device("cpu"), torch.float64)
        return draw_prior(prior, space, count).numpy()


@pytest.mark.parametrize("name", LAWS)
def test_density_support_and_draws_are_scipys(name):
    law, exact = LAWS[name]
    prior = pickle.loads(pickle.dumps(Prior(law, WIDE)))  # as a worker gets it
    grid = torch.linspace(-3.003, 4.003, 101, dtype=torch.float64)
    with np.errstate(all="ignore"):
        close(prior.log_density(grid[:, None]), exact.logpdf(grid.numpy()), atol=1e-6)
    close(torch.tensor(prior.narrow(WIDE)["a"]), np.clip(exact.support(), -50, 50), atol=1e-6)
    assert stats.kstest(draws_of(law, WIDE)[:, 0], exact.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("prior", "bounds", "cdf"),
    [
        (lambda t: -((t[:, 0] - 3) ** 2) / 0.02, WIDE, stats.norm(3, 0.1).cdf),
        (lambda t: -t[:, 0], {"a": (0.0, math.inf)}, stats.expon.cdf),
        (lambda t: 0 * t[:, 0], {"a": (0.01, 100.0)}, stats.uniform(0.01, 99.99).cdf),
        (D.Normal(0.0, 1.0), {"a": (5.0, 9.0)}, stats.truncnorm(5, 9).cdf),
        (Triangle(), PAIR, lambda a: (a / 5) ** 2),
    ],
)
def test_a_prior_without_a_usable_sampler_is_drawn_from(prior, bounds, cdf):
    assert stats.kstest(draws_of(prior, bounds, 500)[:, 0], cdf).pvalue > 1e-4


def test_every_form_of_one_prior_has_one_density():
    theta = torch.tensor([[0.5, 1.0], [-1.0, 2.0]], dtype=torch.float64)
    exact = stats.norm([0, 1], [1, 2]).logpdf(theta.numpy()).sum(1)
    normal = D.Normal(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 2.0]))
    for form in (
        normal,
        D.Independent(normal, 1),
        D.MultivariateNormal(normal.loc, normal.variance.diag()),
        [stats.norm(), D.Normal(1.0, 2.0)],
        {"b": stats.norm(1, 2), "a": D.Normal(0.0, 1.0)},
        stats.norm([0, 1], [1, 2]),
        *([stats.Normal(mu=[0, 1], sigma=[1, 2])] if hasattr(stats, "Normal") else []),
        Duck(D.Independent(normal, 1)),
        {"a": D.Normal(0.0, 1.0).log_prob, "b": stats.norm(1, 2)},
        stats.multivariate_normal([0, 1], [1, 4]),
        lambda theta: normal.log_prob(theta).sum(1),
    ):
        close(Prior(form, PAIR).log_density(theta), exact, atol=1e-6)
    vector = {"w[0]": (-5.0, 5.0), "w[1]": (-5.0, 5.0)}
    for form in (normal, normal.log_prob, lambda w: normal.log_prob(w).sum(1)):
        close(Prior({"w": form}, vector).log_density(theta), exact, atol=1e-6)
    close(Prior([None, stats.norm()], PAIR).log_density(theta), stats.norm.logpdf([1, 2]))


def test_a_float32_prior_does_not_round_theta():
    date = 2459000.0
    prior = Prior(D.Normal(date, 0.125), {"t": (date - 2, date + 2)})
    theta = date + torch.tensor([[0.01], [0.1]], dtype=torch.float64)
    close(prior.log_density(theta), stats.norm(0, 0.125).logpdf([0.01, 0.1]), atol=1e-6)


def pair(theta, R):
    return quantiles.normal(R, theta[:, None])


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (D.Poisson(3.0), "discrete"),
        (stats.poisson(3), "discrete"),
        *([(stats.Binomial(n=3, p=0.5), "discrete")] if hasattr(stats, "Binomial") else []),
        ({"a": lambda a: a.sum()}, "one log density for each row"),
        (stats.norm, "needs its arguments"),
        (D.Normal, "needs its arguments"),
        (stats.norm(0, -1), "not valid"),
        ({"b": stats.uniform(7, 1)}, "'b' lies between 7 and 8"),
        ([stats.norm()] * 3, "over 3 numbers"),
        (D.Dirichlet(torch.ones(2)), "on a surface"),
        (transformed(D.Normal(0.0, 1.0), D.AbsTransform()), "gives no log density"),
        (lambda theta: theta, "one log density for each row"),
        (lambda theta: theta[:, 0] > 0, "one log density for each row"),
        (lambda theta: theta[:, 0] - math.inf, "no mass"),
    ],
)
def test_a_prior_that_cannot_work_is_refused_before_any_draw(prior, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sample(pair, [0, 1], 9, prior=prior, bounds=PAIR, n_draw=2, checkpoint=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_hand_written_prior_holds_in_the_posterior():
    draws = sample(pair, [2.0, 2.0], 400, prior=Triangle(), bounds=PAIR, n_draw=2)
    a, b = draws.theta[draws.weights > 0].T
    assert len(a) > 100
    assert (a > b).all()
    assert draws.settings["prior"] == "Triangle"


@pytest.mark.parametrize("prior", [Triangle(), [stats.uniform(3, 2), stats.uniform(0, 3)]])
def test_training_keeps_to_the_prior(prior):
    seen = []

    def watched(theta, R):
        seen.append(theta)
        return pair(theta, R)

    torchflimo.learn_summary(watched, prior=prior, bounds=PAIR, n_draw=2, n_simulations=512)
    a, b = torch.cat(seen).T
    assert (a > b).all()


def test_training_keeps_to_a_models_constraint_and_given_under_inference_mode():
    class Ordered(torchflimo.Simulator):
        bounds, n_draw = PAIR, 2
        defaults = {"constraint": lambda t: t[:, 0] - t[:, 1], "given": lambda y: y[..., 0] < 3}  # noqa: RUF012

        def forward(self, theta, R):
            assert (theta[:, 0] >= theta[:, 1]).all()
            return pair(theta, R)

    class Watched(torch.nn.Linear):
        def forward(self, y):
            assert (y[:, 0] < 3).all()
            return super().forward(y)

    network = Watched(2, 2)
    with torch.inference_mode():
        trained = torchflimo.learn_summary(Ordered(), network=network, n_simulations=512)
    assert not torch.equal(trained.weight.float(), network.weight)


def test_training_refuses_an_improper_prior():
    with pytest.raises(ValueError, match="does not fall off"):
        torchflimo.learn_summary(
            pair,
            prior=lambda t: 0 * t[:, 0],
            bounds={"a": (0, math.inf)},
            n_draw=2,
            n_simulations=128,
        )
