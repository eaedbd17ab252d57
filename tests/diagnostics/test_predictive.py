import numpy as np
import pytest
import torch
from diagnostics.models import DATA, SPREAD, Linear
from numpy.testing import assert_allclose
from scipy import stats
from toys import Location, with_means

import torchflimo
from torchflimo import diagnostics, quantiles

N = 4000
# Four standard errors, at N replicates: of a two-sided p-value at most, and of a normal 2.5% point.
P_SLACK, END_SLACK = 4 / N**0.5, 4 * 2.67 / N**0.5


def test_the_check_matches_the_normal_distribution_under_each_context(device):
    noise = np.array([[1.0], [3.0]])
    fit = torchflimo.batch_infer(
        Linear(), DATA[[0, 2]], context={"noise": noise[:, 0]}, device=device
    )
    table = diagnostics.predictive_check(fit, lambda y: y, n_replicates=N)
    mean, spread = (
        (fit.estimate.cpu() @ Linear().design.T).numpy().ravel(),
        (noise * SPREAD).ravel(),
    )
    scores = (DATA[[0, 2]].ravel() - mean) / spread
    assert_allclose(table["observed"], DATA[[0, 2]].ravel())
    assert_allclose(table["pvalue"], 2 * stats.norm.sf(abs(scores)), atol=P_SLACK)
    for column, score in (("lower", -1.96), ("median", 0), ("upper", 1.96)):
        assert_allclose((table[column] - mean) / spread, score, atol=END_SLACK)


def test_draws_add_the_uncertainty_of_the_parameters(device):
    draws = torchflimo.sample(Location(4), with_means(0, n=4)[0], N, device=device)
    line = diagnostics.predictive_check(draws, Location().summary, n_replicates=N).loc[0]
    assert_allclose(line["upper"] / (2 / 4) ** 0.5, 1.96, atol=END_SLACK)


def test_the_default_statistics_expose_a_wrong_shape(device):
    y = np.random.default_rng(0).exponential(size=100)
    table = diagnostics.predictive_check(torchflimo.infer(Location(100), y, device=device))
    lagged = np.mean((y[1:] - y.mean()) * (y[:-1] - y.mean())) / y.var()
    assert_allclose(table["observed"], [y.mean(), y.std(), y.min(), y.max(), stats.skew(y), lagged])
    assert table.loc["skewness", "pvalue"] == pytest.approx(2 / 1001)
    assert table.loc["mean", "pvalue"] > 0.5


def test_ties_count_in_both_tails_and_missing_values_stay_missing(device):
    fit = torchflimo.infer(
        lambda theta, R: quantiles.poisson(R, theta[..., None]),
        [0.0, 0.0, np.nan, 1.0],
        summary=lambda y: y[..., [0, 1, 3]].mean(-1),
        bounds={"rate": (0.5, 0.5)},
        n_draw=4,
        device=device,
    )
    statistics = {"total": lambda y: y.nansum(-1), "ends": lambda y: y[..., ::3]}
    table = diagnostics.predictive_check(fit, statistics, n_replicates=N)
    assert table.index.tolist() == ["total", "ends[0]", "ends[1]"]
    expected = [1.0, 1.0, 2 * stats.poisson.sf(0, 0.5)]  # a total of four would give 0.81
    assert_allclose(table["pvalue"], expected, atol=P_SLACK)


def test_the_seed_alone_decides(single):
    state = torch.get_rng_state()
    first, again, other = (diagnostics.predictive_check(single, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    assert torch.equal(state, torch.get_rng_state())


def test_statistics_must_be_functions(single):
    with pytest.raises(TypeError, match="statistics must be a function"):
        diagnostics.predictive_check(single, ["mean"])
