"""Refined fits, against posteriors by quadrature and against their coverage."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from toys import TwoGauges, close

import torchflimo
from torchflimo import batch_infer, infer, quantiles
from torchflimo._planning import _plan


class Decay(torchflimo.Simulator):
    """Three readings of exp(t), whose noise grows with it. The summaries are exactly normal."""

    def __init__(self):
        super().__init__()
        self.bounds, self.n_draw = {"t": (-3, 3)}, 3

    def forward(self, theta, R):
        return theta[:, None].exp() * (1 + 0.6 * quantiles.normal(R))


READINGS = [0.6, 1.0, 1.7]


def exact_levels(values, upper=3.0, penalty=0.0):
    """The posterior's distribution function at these values."""
    grid = np.linspace(-3, upper, 4001)
    scale = np.exp(grid)[:, None]
    squares = (((READINGS - scale) / (0.6 * scale)) ** 2).sum(1)
    near = squares.clip(max=5)  # beyond, the normal density goes on as Student's of 15 degrees
    density = np.exp(-near / 2) * ((13 + squares) / (13 + near)) ** -9.0 / scale[:, 0] ** 3
    density *= np.exp(-penalty * grid**2 / 2)
    if not penalty:
        density *= scale[:, 0]  # the prior: the slope of the mean
    return np.interp(values, grid, density.cumsum() / density.sum())


def assert_quantiles(fit, **target):
    """Each data set is a replicate, so their spread gives the error of their mean."""
    assert fit.refined.all()
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    ends = np.quantile(fit.refined_theta[..., 0], levels, 1, method="hazen")
    found = exact_levels(ends.T, **target)
    error = found.std(0) / len(found) ** 0.5
    # The rows share some 10,000 simulations, which place the density to 0.01 standard deviations.
    assert (abs(found.mean(0) - levels) < 4 * error + 0.005).all()


@pytest.mark.parametrize(
    ("options", "target"),
    [
        ({}, {}),
        ({"bounds": {"t": (-3, 0.7)}}, {"upper": 0.7}),
        ({"constraint": lambda theta: 0.7 - theta[:, 0]}, {"upper": 0.7}),
        ({"penalty": lambda theta: theta[:, 0] ** 2}, {"penalty": 1.0}),
    ],
    ids=["free", "bound", "constraint", "penalty"],
)
def test_refined_intervals_are_the_quantiles_of_the_likelihood(options, target):
    fit = batch_infer(Decay(), [READINGS] * 20, n_sim=800, **options)
    assert_quantiles(fit, **target)
    assert fit.refined_theta.max() <= target.get("upper", 3)
    assert fit.interval(0.99999).max() <= target.get("upper", 3)


def test_with_a_summary_for_each_parameter_the_draws_give_the_exact_intervals():
    def sample(theta, R):
        return quantiles.normal(R, theta[:, 0, None, None], theta[:, 1, None, None].exp())

    def summary(y):
        return torch.stack([y.mean(-1), y.std(-1).log()], -1)

    n, replicates = 10, 20
    y = torch.linspace(-1, 1, n, dtype=torch.float64)
    model = {"bounds": {"mean": (-9, 9), "log_sd": (-5, 5)}, "n_draw": n, "summary": summary}
    fit = batch_infer(sample, (y / y.std()).expand(replicates, n), refine=True, **model)
    assert fit.refined.sum() > replicates / 2
    ends = np.quantile(fit.refined_theta[fit.refined, :, 0], [0.025, 0.975], 1, method="hazen")
    levels = stats.t.cdf(ends.T * n**0.5, n - 1)
    error = levels.std(0) / len(levels) ** 0.5
    # The logarithm of a standard deviation is only nearly normal.
    assert (abs(levels.mean(0) - [0.025, 0.975]) < 4 * error + 0.003).all()


def with_draws(draws, ess, bounds):
    """A refined fit of one parameter, whose rows hold these draws (D, n)."""
    fit = batch_infer(Decay(), [READINGS], refine=True)
    fit = fit._map(lambda tensor: tensor.expand(len(draws), *tensor.shape[1:]))
    draws = torch.as_tensor(draws)[..., None]
    size = torch.full_like(fit.refined_ess, ess)
    return replace(fit, refined_theta=draws, refined_ess=size, bounds={"t": bounds})


EVEN_LEVELS = (np.arange(512) + 0.5) / 512


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("room", [0.0, 1.0, 1.8, 2.5, 3.5])
def test_next_to_a_bound_the_end_is_that_of_the_exact_interval_cut_there(room, side):
    sign = 2 * side - 1
    draws = sign * stats.truncnorm.ppf(EVEN_LEVELS, -np.inf, room)
    fit = with_draws(draws[None], math.inf, tuple(sorted([sign * room, -sign * 9.0])))
    # Near 1.96, one draw more or less next to the bound moves the end by 0.13.
    close(sign * fit.interval()[0, 0, side], min(room, 1.96), atol=0.13 * (room > 1.96))
    assert -sign * fit.interval()[0, 0, 1 - side] > 1.95


def test_a_bound_where_the_density_vanishes_is_not_reached():
    law = stats.gamma(3)
    fit = with_draws(law.ppf(EVEN_LEVELS)[None], math.inf, (0.0, math.inf))
    np.testing.assert_allclose(law.cdf(fit.interval()[0, 0]), [0.025, 0.975], atol=1e-3)


def test_intervals_from_few_draws_hold_their_level_on_average():
    n, replicates = 128, 2000
    draws = np.random.default_rng(0).normal(size=(replicates, n))
    fit = with_draws(draws, n, (-math.inf, math.inf))
    held = np.diff(stats.norm.cdf(fit.interval(0.9)[:, 0]))  # plain quantiles hold 89.3%
    assert abs(held.mean() - 0.9) < 4 * held.std() / replicates**0.5


def test_a_truth_on_a_bound_is_covered():
    n = 100
    data = torchflimo.simulate(Decay(), [0.0], n)
    data = data[data.mean(1) > 0.2]  # a mean near zero or below it fits no t
    fit = batch_infer(Decay(), data, refine=True, bounds={"t": (-3, 0)})
    covered = fit.interval()[fit.refined, 0, 1] == 0
    assert len(covered) > n / 2
    assert covered.sum() >= stats.binom.ppf(0.005, len(covered), 0.95)


def test_a_fit_is_refined_by_default_alone_and_in_a_batch():
    refined, plain = infer(Decay(), READINGS), batch_infer(Decay(), [READINGS], refine=False)
    assert torch.equal(batch_infer(Decay(), [READINGS])[0].interval(), refined.interval())
    assert "converged, refined" in str(refined)
    assert not refined.doubtful
    below, above = (refined.interval()[0] - refined.estimate).abs()
    assert above > below
    assert plain.refined is None
    close(refined.theta, plain.theta[0])


def test_a_linear_model_is_left_as_it_is():
    refined, plain = (infer(TwoGauges(), [1, 2], refine=refine) for refine in (True, False))
    assert not refined.refined
    assert torch.equal(refined.interval(), plain.interval())


def test_intervals_widen_at_every_level_and_survive_saving(tmp_path):
    fit = batch_infer(Decay(), [READINGS], refine=True)
    widths = torch.cat([fit.interval(1 - 10.0**-k).diff()[0, 0] for k in range(1, 6)])
    assert (widths.diff() > 0).all()
    fit.save(tmp_path / "fit.flimo")
    loaded = torchflimo.load(tmp_path / "fit.flimo")
    assert torch.equal(loaded.interval(0.8), fit.interval(0.8))
    assert torch.equal(loaded[0].interval(0.8), fit.interval(0.8)[0])
    assert str(loaded) == str(fit)


def test_a_refined_row_does_not_depend_on_the_others(device):
    data = [READINGS, [math.nan] * 3, [2.0, 3.0, 0.5], [0.1, 0.3, 0.2]]
    with pytest.warns(UserWarning, match="invalid_data"):
        whole, parts = (
            batch_infer(Decay(), data, refine=True, chunk_size=n, device=device) for n in (4, 1)
        )
    assert whole.refined.tolist() == [True, False, True, True]
    close(parts.interval(), whole.interval(), rtol=1e-5)


def test_a_large_batch_keeps_fewer_draws_unless_it_asks(monkeypatch):
    monkeypatch.setattr(_plan, "_REFINED_NUMBERS", 1000)
    few, all_ = (batch_infer(Decay(), [READINGS] * 20, refine=choice) for choice in (None, True))
    assert (few.refined_theta.shape[1], all_.refined_theta.shape[1]) == (64, 512)
    close(few.interval().mean(0), all_.interval().mean(0), atol=0.25 * float(few.stderr.mean()))
