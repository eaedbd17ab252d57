"""Rough landscapes: from any start, on either scale, and with parameters that are rounded."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from toys import close

import torchflimo
from torchflimo import Observed, batch_infer, quantiles


def gauge_and_vote(theta, R):
    level, vote = (theta[:, None] + quantiles.normal(R)).unbind(-1)
    return torch.stack([level, level**2, (vote > 0).to(vote)], -1)


@pytest.mark.parametrize("square", [10.0, 11.0], ids=["right", "misfit"])
@pytest.mark.parametrize("start", [None, 0.0, 1e-17, -1e-36, 0.7, 2.9])
def test_a_staircase_is_climbed_from_any_start(start, square):
    n, shares = 200, np.array([0.35, 0.5 + 1e-16, 0.6])
    covariance = np.array([[1, 6, 0], [6, 38, 0], [0, 0, 0.25]]) / n
    fit = batch_infer(
        gauge_and_vote,
        Observed([[3.0, square, share] for share in shares], covariance),
        bounds={"level": (0, 6), "bias": (-3, 3)},
        init=None if start is None else [1.0, start],
        n_draw=2,
        n_sim=2000,
        refine=False,
    )
    assert fit.method == "secant"
    exact = torch.tensor(stats.norm.ppf(shares))
    assert ((fit.estimate[:, 1] - exact).abs() < 4 * fit.simulation_stderr[:, 1]).all()
    # A secant spans some 300 steps, so it has 6% of noise.
    close(fit.stderr[:, 1], 0.5 * math.sqrt(1.1 / n) / stats.norm.pdf(exact), rtol=0.24)


@pytest.mark.parametrize("start", [None, 3.1, 3.9])
def test_chaos_in_part_of_the_bounds_makes_a_landscape_rough_from_any_start(start):
    def logistic_map(theta, R):
        x, late = 0.2 + 0.6 * R, []
        for _ in range(40):
            x = theta[:, None] * x * (1 - x)
            late = [*late[-3:], x]
        return torch.cat(late, -1)

    options = {"bounds": {"r": (3.0, 4.0)}, "n_draw": 1}
    init = None if start is None else [start]
    fit = batch_infer(logistic_map, [[0.5, 0.9, 0.3, 0.8]], init=init, refine=False, **options)
    assert fit.method == "secant"


@pytest.mark.parametrize("start", [None, [1e-8]])
@pytest.mark.parametrize("upper", [1.0, math.inf])
def test_counts_are_noticed_though_they_are_huge_in_most_of_the_bounds(upper, start):
    def mutations(theta, R):
        return quantiles.poisson(R, 3e9 * theta[:, :, None])

    model = {"bounds": {"rate": (0, upper)}, "n_draw": 10}
    data = torchflimo.simulate(mutations, [1e-8], 10, **model)
    options = {"summary": lambda y: y.mean(-1), "init": start, "refine": False}
    fit = batch_infer(mutations, data, **options, **model)
    assert fit.method == "secant"
    exact = data.mean(-1, keepdim=True) / 3e9
    assert ((fit.estimate - exact).abs() < 4 * fit.simulation_stderr).all()


def test_a_simulator_that_only_runs_near_its_init_is_probed_there():
    def touchy(theta, R):
        if (theta < 50).any():
            raise ValueError("out of range")
        return quantiles.normal(R, theta[:, None])

    options = {"bounds": {"m": (0, math.inf)}, "n_draw": 1, "n_starts": 1, "scheme": "antithetic"}
    close(batch_infer(touchy, [[101.0]], init=[100.0], **options).estimate, [[101.0]])


def test_a_positive_parameter_is_searched_as_its_logarithm_would_be():
    prey = torch.tensor([0.1, 0.3, 1, 3, 10, 30], dtype=torch.float64)

    def eaten(theta, R):
        attack, handling = theta[:, :, None, None].unbind(1)
        return quantiles.poisson(R, 3 * attack * prey / (1 + attack * handling * prey))

    box = torch.tensor([[1e-3, 1e3], [1e-4, 10]], dtype=torch.float64)
    plain, logs = (dict(zip("ah", each.tolist(), strict=True)) for each in (box, box.log()))
    data = torchflimo.simulate(eaten, [2.0, 0.05], 40, bounds=plain, n_draw=6)
    fit = batch_infer(eaten, data, bounds=plain, n_draw=6, refine=False)
    other = batch_infer(lambda u, R: eaten(u.exp(), R), data, bounds=logs, n_draw=6, refine=False)
    # Both rest on the same uniforms, so they must agree within what other ones would change.
    shift = (fit.estimate.log() - other.estimate).abs() / other.simulation_stderr
    assert shift.median() < 0.5
    close((fit.stderr / fit.estimate / other.stderr).median(0).values, [1.0, 1.0], rtol=0.1)


@pytest.mark.parametrize(
    ("whole", "bounds", "middle"),
    [(torch.round, (0.5, 30.5), 0.0), (torch.floor, (1, 31), 0.5), (torch.ceil, (0, 30), -0.5)],
    ids=["round", "floor", "ceil"],
)
def test_a_rounded_parameter_is_put_on_the_step_that_the_likelihood_chooses(whole, bounds, middle):
    def clutch(theta, R):
        return quantiles.binomial(R, whole(theta[:, :, None]).clamp(min=1), 0.7)

    data = np.random.default_rng(1).binomial(4, 0.7, (40, 40))
    likelihood = stats.binom.pmf(data.sum(1)[:, None], 40 * np.arange(1, 31), 0.7)
    sure = torch.tensor(likelihood[:, 3] > 0.99 * likelihood.sum(1))
    options = {"bounds": {"n": bounds}, "n_draw": 40, "summary": lambda y: y.mean(-1)}
    assert sure.sum() > 30
    fit = batch_infer(clutch, data, refine=False, **options)
    assert (fit.estimate[sure] == 4 + middle).all()
    for each in (fit, batch_infer(clutch, data, **options)):
        low, high = each.interval(0.95)[sure, 0].T
        assert ((low < 4 + middle) & (high > 4 + middle)).all()
        assert (high - low).median() < 2  # so it holds no other step's middle


def test_the_other_parameters_are_fitted_for_the_whole_number():
    def stages(theta, R):
        shape, scale = theta[:, :, None, None].unbind(1)
        noise = 0.02 * quantiles.normal(R)
        return torch.cat([shape.round() * scale, scale], -1) + noise * R.new_tensor([1, 10])

    options = {"bounds": {"k": (1, 12), "scale": (0.5, 5)}, "n_draw": 2, "scheme": "antithetic"}
    fit = batch_infer(stages, [[6.0, 2.15], [6.0, 1.45]], refine=False, **options)
    close(fit.estimate, [[3, 2.0], [4, 1.5]], atol=0.005)
