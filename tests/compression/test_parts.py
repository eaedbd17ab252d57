"""The features, knots, structures and regression behind automatic summaries."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy import signal, special, stats

from torchflimo import summaries
from torchflimo._compression._knots import distinct_values, ordered_values, quantile_knots
from torchflimo._compression._regression import outlyingness, regress
from torchflimo._compression._structure import detect, layout_of


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


X, KNOTS = normal(50), torch.tensor([-1.0, 0.0, 0.0, 2.0], dtype=torch.float64)


@pytest.mark.parametrize("power", [0.01, 0.5, 1.0])
def test_signed_power_is_box_and_coxs(power):
    expected = np.sign(X.numpy()) * special.boxcox1p(X.abs().numpy(), power)
    np.testing.assert_allclose(summaries.signed_power(X, X.new_tensor(power)), expected)


def test_lagged_shifts_and_pads():
    assert summaries.lagged(torch.tensor([1.0, 2.0, 3.0]), 2).tolist() == [0, 0, 1]
    assert summaries.lagged(torch.tensor([1.0, 2.0]), 5).tolist() == [0, 0]


@pytest.mark.parametrize("memory", [0.4, 0.97])
def test_smoothed_is_an_exponential_filter_of_the_past(memory):
    x = normal(400).abs()
    expected = signal.lfilter([0, 1 - memory], [1, -memory], x.numpy())
    np.testing.assert_allclose(summaries.smoothed(x, memory), expected, atol=0.02 * float(x.max()))


def test_ramps_interpolate_and_are_zero_between_equal_knots():
    found = summaries.ramps(X, KNOTS)
    np.testing.assert_allclose(found[:, 2], np.interp(X, [0, 2], [0, 1]))
    assert not found[:, 1].any()


def test_tails_are_logarithms_beyond_the_ends():
    found = summaries.tails(X.new_tensor([-3, 0, 8]), KNOTS[0], KNOTS[-1], X.new_tensor([1, 2]))
    np.testing.assert_allclose(found, np.log([[3, 1], [1, 1], [1, 4]]))


def test_ramp_means_change_as_the_means_of_clipped_values():
    def clipped(x):
        edges = [-math.inf, *KNOTS.tolist(), math.inf]
        return np.array([x.clip(low, high).mean() for low, high in pairwise(edges)])

    first, second = (summaries.ramp_means(x, KNOTS, torch.full_like(X, 1 / 50)) for x in (X, 2 * X))
    np.testing.assert_allclose(second - first, clipped(2 * X) - clipped(X), atol=1e-12)


def test_pairs_extremes_hinges_and_cross_sums():
    x = torch.tensor([1.0, 2.0, 4.0])
    assert sorted(torch.stack(summaries.pairs(x), 1).tolist()) == [[1, 2], [1, 4], [2, 4]]
    np.testing.assert_allclose(summaries.extremes(x), 2 * np.arcsinh([0.5, 2]), rtol=1e-6)
    assert summaries.hinges(x, [x[1]])[0].tolist() == [2, 2, 4]
    assert summaries.cross_sums([x, -x], [x, torch.ones(3)]).tolist() == [21, 7, -21, -7]


def test_knots_part_a_common_value_from_its_neighbours():
    values = torch.cat([torch.zeros(60), torch.arange(1.0, 21), torch.full((40,), 30.0)])
    ordered = ordered_values(torch.cat([values, torch.full((9,), math.nan)])[None])
    assert quantile_knots(ordered, torch.tensor([-2, -1, 0.2, 1, 2])).tolist() == [
        [0, 1, 10, 20, 30]
    ]
    assert distinct_values(ordered[:, :62], 4).tolist() == [[0, 1, 2, 2]]


SHOCKS = normal(8, 64, 60)


@pytest.mark.parametrize(
    ("y", "name"),
    [
        (SHOCKS, "sample"),
        (SHOCKS > 1, "sample"),
        (SHOCKS[..., :5], "sample"),
        (SHOCKS.view(8, 64, 30, 2).cumsum(-1), "sample of 2 variables"),
        (SHOCKS.view(8, 64, 3, 20).cumsum(-2), "sample of 3 variables"),
        (SHOCKS[..., 2:] + SHOCKS[..., :-2], "stationary series"),
        (SHOCKS[..., 1:] * SHOCKS[..., :-1], "stationary series"),
        ((SHOCKS + 0.5).cumsum(-1), "trending series"),
        (SHOCKS + normal(60), "regression"),
        (SHOCKS * normal(60).exp(), "regression"),
        (SHOCKS[..., :3] + torch.tensor([0, 5, 500]), "statistics"),
    ],
)
def test_simulations_show_their_structure(y, name):
    assert detect(layout_of(tuple(y.shape[2:])), y.double()).name == name


def test_the_regression_finds_the_posterior_of_a_linear_model():
    theta = normal(1, 4000, 1)
    features = theta * torch.tensor([1.0, 2.0, 0.0]) + normal(1, 4000, 3, seed=1)
    features = torch.cat([features, torch.ones_like(theta)], -1)
    features[0, :100] = math.nan
    found = regress(features, theta)
    # The precision is 1 + 1 + 4, and a weight's standard error is under 0.007.
    assert found.weights.flatten().tolist() == pytest.approx([1 / 6, 2 / 6, 0, 0], abs=0.028)
    assert float(found.scatter) == pytest.approx(1 / 6, rel=4 * math.sqrt(2 / 3900))


def test_outlyingness_is_a_pvalue_for_skewed_features_too():
    features = normal(300, 513, 12).exp().cumsum(-1)
    pvalues = outlyingness(features[:, 1:], features[:, 0])
    # Bonferroni's allowance for two tests leaves between half of the level and all of it.
    assert stats.binom.ppf(1e-3, 300, 0.1) < (pvalues < 0.2).sum() < stats.binom.isf(1e-3, 300, 0.2)
    assert outlyingness(features[:1, 1:], -100 * features[:1, 0]) < 1e-4
