"""The search finds the lowest minimum, names a rival, and starts at any scale."""

import math

import numpy as np
import pytest
import torch
from experiments.trial.models import Garch
from torchflimo.simulators import HighDimNormal
from toys import REAL, Lifetimes, close

import torchflimo
from torchflimo import Status, batch_infer, infer, quantiles
from torchflimo._estimation import _weighting


class Curve(torchflimo.Simulator):
    """y2 tells the size of theta, and the noisy y1 its sign: the likelihood's is that of y1."""

    def __init__(self):
        super().__init__()
        self.bounds, self.n_draw = {"theta": (-3, 3)}, 2

    def forward(self, theta, R):
        return torch.cat([0.15 * theta, theta**2], -1)[:, None] + 0.1 * quantiles.normal(R)


def square(theta, R):
    return theta[:, None] ** 2 + 0.1 * quantiles.normal(R)


SQUARE = {"bounds": {"theta": (-3, 3)}, "n_draw": 1}


@pytest.mark.parametrize(
    "options",
    [{}, {"n_starts": 20, "init": [-1]}, {"distance": "euclidean"}],
    ids=["default", "n_starts", "euclidean"],
)
def test_the_lowest_of_two_minima_is_found(options):
    data = torchflimo.simulate(Curve(), [1.0], 300)
    fit = batch_infer(Curve(), data, scheme="antithetic", **options)
    assert (fit.estimate[:, 0].sign() == data[:, 0].sign()).all()


def test_a_mode_is_named_if_it_is_nearly_as_likely():
    fit = batch_infer(Curve(), [[0.03, 1.0], [0.3, 1.0]], scheme="antithetic")
    close(fit.rival[:, 0], [-1, math.nan], atol=0.02)
    # ((y1 + 0.15)^2 - (y1 - 0.15)^2) / 0.1^2, and the minima lie 1% inside 1 and -1.
    close(fit.rival_gap, [1.8, math.nan], rtol=0.02)
    assert fit.doubtful.tolist() == [True, False]
    assert "Another mode fits nearly as well: at theta = -0.99" in str(fit[0])


def test_modes_are_compared_with_their_determinants():
    # The mean fits better at -1, but only because the noise there is a hundred times as large.
    def simulator(theta, R):
        mean = torch.cat([theta**2, 0.01 * theta], -1)[:, None]
        return mean + quantiles.normal(R) * torch.where(theta > 0, 0.01, 1.0)[:, None]

    options = {"bounds": {"t": (-3, 3)}, "n_draw": 2, "n_starts": 10, "refine": False}
    fit = infer(simulator, [1.0, -0.01], init=[-1], **options)
    close(fit.estimate, [1], atol=0.01)


def test_a_phase_is_not_left_on_the_far_bound():
    times = torch.linspace(0, 10, 40, dtype=torch.float64)

    def wave(theta, R):
        amplitude, phase = theta[:, :, None, None].unbind(1)
        return amplitude * (times + phase).sin() + 0.3 * quantiles.normal(R)

    options = {"bounds": {"a": (0.1, 5), "phase": (0, 2 * math.pi)}, "n_draw": 40}
    data = torchflimo.simulate(wave, [1.0, 0.15], 20, **options)
    fit, guided = (batch_infer(wave, data, init=x, **options) for x in (None, [1.0, 0.15]))
    assert (fit.loss <= guided.loss + 0.01).all()


@pytest.mark.parametrize("distance", ["optimal", "euclidean"])
def test_restarts_are_not_averaged_across_modes(distance):
    fit = batch_infer(square, [[4.0]] * 12, n_restarts=4, distance=distance, **SQUARE)
    close(fit.estimate.abs(), [[2.0]] * 12, atol=0.02)
    disagree = fit.theta.sign().std(1)[:, 0] > 0
    assert disagree.any()
    close(fit.rival[disagree], -fit.estimate[disagree], atol=0.03)
    assert fit.doubtful[disagree].all()


def test_the_search_does_not_depend_on_the_batch():
    data = torchflimo.simulate(Curve(), [1.0], 12)
    whole, parts = (batch_infer(Curve(), data, n_starts=4, chunk_size=n) for n in (12, 1))
    close(parts.estimate, whole.estimate)
    close(parts.rival, whole.rival)
    assert torch.equal(parts.n_iter, whole.n_iter)


def test_one_mode_costs_no_second_descent():
    data = torchflimo.simulate(Lifetimes(), [2, 1.5], 30)
    searched, once = (batch_infer(Lifetimes(), data, n_starts=n) for n in (None, 1))
    assert torch.equal(searched.n_iter, once.n_iter)
    assert searched.rival.isnan().all()


@pytest.mark.parametrize(
    ("unit", "end"), [(1e-19, math.inf), (1e19, math.inf), (1.0, 1e30)], ids=str
)
def test_extreme_scales_and_bounds_give_the_ordinary_fit(unit, end):
    def normal(theta, R):
        return quantiles.normal(R, theta[:, 0, None, None], theta[:, 1, None, None])

    model = {"n_draw": 40, "summary": torchflimo.summaries.moments}
    ordinary = {"m": (-20, 20), "s": (0.01, 20)}
    data = torchflimo.simulate(normal, [3.0, 2.0], bounds=ordinary, n_draw=40)[0]
    right = infer(normal, data, bounds=ordinary, **model)
    fit = infer(normal, data * unit, bounds={"m": (-end, end), "s": (0, end)}, **model)
    assert fit.status == Status.CONVERGED
    close(fit.estimate / unit, right.estimate, rtol=1e-3)
    close(fit.stderr / unit, right.stderr, rtol=1e-3)


def test_weights_that_alternate_are_reported():
    # Each gauge is the precise one where the other one points.
    def simulator(theta, R):
        noise = torch.cat([theta, -theta], -1).exp()
        return theta[:, None] + 0.1 * noise[:, None] * quantiles.normal(R)

    fit = batch_infer(simulator, [[2.0, -2.0], [0.0, 0.0]], bounds={"t": REAL}, n_draw=2)
    assert fit.weights_settled.tolist() == [False, True]
    assert fit.doubtful[0]
    assert "The weights did not settle" in str(fit[0])


def heavy_tailed_returns(seed, n=1000):
    generator, variance, returns = np.random.default_rng(seed), 5.0, []
    for _ in range(n):
        returns.append((variance / 2) ** 0.5 * generator.standard_t(4))
        variance = 0.15 + 0.08 * returns[-1] ** 2 + 0.9 * variance
    return returns


def test_garch_does_not_run_to_a_corner_unremarked():
    fit = batch_infer(Garch(), [heavy_tailed_returns(7), heavy_tailed_returns(2)])
    cornered = fit.estimate[:, 1] < 0.02
    assert not fit.weights_settled[cornered].any()
    assert "Widen" not in str(fit)
    assert fit.doubtful.all()  # the innovations are not the model's


LOOSE = {"n_draw": 1, "distance": "relative", "xtol": 1e-2, "uncertainty": False}


def test_a_loose_xtol_costs_no_further_starts_near_a_root():
    def growth(theta, R):
        return theta[:, None].exp() * (1 + R)

    data = torch.linspace(2, 50, 40)[:, None]
    options = {"bounds": {"rate": (-5, 5)}, "init": [0.0], **LOOSE}
    default, once = (batch_infer(growth, data, n_starts=n, **options) for n in (None, 1))
    assert default.n_iter.equal(once.n_iter)


def test_a_loose_xtol_takes_no_local_minimum_for_a_root():
    """From 1.5, the descent ends at the cubic's local minimum, which is 0.001 above the data."""

    def cubic(theta, R):
        return (theta**3 - 3 * theta + 12)[:, None] + (R - 0.5)

    options = {"bounds": {"x": (-4, 3)}, "init": [1.5], "scheme": "antithetic", **LOOSE}
    fit = infer(cubic, [9.999], n_starts=20, **options)
    root = min(np.roots([1, 0, -3, 12 - 9.999]).real)
    assert fit.estimate.item() == pytest.approx(root, rel=2 * LOOSE["xtol"])


def test_an_exact_match_of_zeros_costs_no_further_starts():
    def bent(theta, R):
        return (theta[:, None] + quantiles.normal(R)).sinh()

    options = {"bounds": {"a": (-3, 4), "b": (-1, 5)}, "n_draw": 2, "distance": "euclidean"}
    default, once = (batch_infer(bent, torch.zeros(9, 2), n_starts=n, **options) for n in (None, 1))
    assert default.n_iter.equal(once.n_iter)


def test_a_start_without_a_finite_slope_still_gives_a_precise_answer():
    """The root's slope is infinite at 0. Secants would leave it too, but stop a little short."""

    def spread(theta, R):
        return torch.cat([theta.sqrt(), theta], -1)[:, None] + quantiles.normal(R)

    options = {"bounds": {"v": (0, 9)}, "n_draw": 2, "distance": "euclidean", "n_starts": 1}
    fit = infer(spread, [2.0, 1.0], init=[0.0], scheme="antithetic", **options)
    root = max(np.roots([2, 0, -1, -2]).real)  # where (s - 2)^2 + (s^2 - 1)^2 is least
    close(fit.estimate, [root**2], rtol=1e-4)


def test_among_many_summaries_one_near_zero_costs_no_further_descent(monkeypatch):
    descents, solve = [], _weighting.solve
    monkeypatch.setattr(_weighting, "solve", lambda *given: descents.append(1) or solve(*given))
    infer(HighDimNormal(1000), [1e-4] + [1.0] * 999)
    assert len(descents) == 1
