"""Data that only just met `given` get an estimate too, and simulation noise is reported."""

import pytest
import torch
from scipy import optimize, stats
from toys import close

import torchflimo
from torchflimo import Observed, batch_infer, infer, quantiles

ONE = {"bounds": {"effect": (-6.0, 6.0)}, "n_draw": 1}


def score(theta, R):
    return theta[:, None] + quantiles.normal(R)


@pytest.mark.parametrize("n_sim", [None, 1000])
def test_a_result_that_was_only_just_significant_ends_near_the_edge(n_sim):
    """The likelihood rises all the way to where the result would never be significant."""
    data = torch.linspace(1.97, 2.2, 30)[:, None]
    options = {"given": lambda z: z[..., 0] > 1.96, "n_sim": n_sim, "refine": False}
    fit = batch_infer(score, data, **options, **ONE)
    assert fit.converged.all()
    chance = torch.tensor(stats.norm.sf(1.96 - fit.estimate.numpy()))
    assert 0.08 < chance.median() < 0.25


def test_the_edge_does_not_move_an_estimate_that_is_clear_of_it():
    exact = optimize.brentq(lambda m: stats.truncnorm.mean(1.96 - m, 99, m) - 2.8, 0, 4)
    fit = infer(score, [2.8], given=lambda z: z[..., 0] > 1.96, n_sim=4000, refine=False, **ONE)
    assert abs(fit.estimate - exact) < 4 * fit.simulation_stderr


@pytest.mark.parametrize("constraint", [None, lambda theta: theta[:, 1] - theta[:, 0]])
def test_every_data_set_that_met_the_condition_has_an_estimate(constraint):
    def two_arms(theta, R):
        noise = quantiles.normal(R).unflatten(-1, (2, 6))
        return theta[:, None, :2, None] + theta[:, 2, None, None, None] * noise

    bounds = {"control": (-4, 4), "treated": (-4, 4), "sd": (0.1, 4)}
    model = {"bounds": bounds, "n_draw": 12, "given": lambda y: y.mean((-1, -2)) > 0.3}
    data = torchflimo.simulate(two_arms, [0.4, 0.6, 1.0], 100, **model)
    fit = batch_infer(
        two_arms,
        data,
        summary=lambda y: torch.cat([y.mean(-1), y.std(-1)], -1),
        constraint=constraint,
        refine=False,
        **model,
    )
    assert fit.estimate.isfinite().all()


def test_simulation_noise_is_reported_when_it_is_much_of_the_variance():
    """One simulation is one value, and the observed mean is that of 150."""
    observed = Observed([0.5], [[1 / 150]])
    fit = infer(score, observed, **ONE)
    close((fit.simulation_stderr / fit.stderr).square(), [150 / (150 + 50)], rtol=0.01)
    assert "Simulation noise is 75% of the variance of effect. Raise n_sim" in str(fit)
    assert "Simulation noise" not in str(infer(score, observed, n_sim=3000, **ONE))
