import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from torchflimo import quantiles


@pytest.mark.parametrize("k", [1, 2, 5, 8, 37])
def test_categorical_matches_searchsorted(k, cases, call):
    u, weights = cases.rng.random((3, 50)), cases.rng.random((3, 1, k))
    expected = [np.searchsorted(w.cumsum() / w.sum(), v) for v, w in zip(u, weights, strict=True)]
    assert_array_equal(call(quantiles.categorical, u, weights), expected)


def test_categorical_skips_empty_categories_and_flags_bad_weights(call):
    assert call(quantiles.categorical, [0, 0.5, 0.6, 1], [0, 1, 0, 1, 0]).tolist() == [1, 1, 3, 3]
    index = call(quantiles.categorical, 0.9, [[1, 1], [0, 0], [-1, 2], [1, np.inf]])
    assert_array_equal(index, [1, np.nan, np.nan, np.nan])


def test_without_replacement_has_the_exact_law(tensor):
    weights, n = np.array([0.5, 0.3, 0.2]), 200
    grid = (tensor(np.arange(n)) + 0.5) / n
    u = torch.cartesian_prod(grid, grid, grid[:1])
    draws = quantiles.categorical(u, tensor(weights), replace=False).cpu().numpy()
    assert (np.sort(draws) == [0, 1, 2]).all()
    for i, j in itertools.permutations(range(3), 2):
        share = np.mean((draws[:, 0] == i) & (draws[:, 1] == j))
        assert share == pytest.approx(weights[i] * weights[j] / (1 - weights[i]), abs=1 / n)


def test_without_replacement_runs_out(tensor):
    draws = quantiles.categorical(tensor([0.5, 0.5]), tensor([[[0, 1]], [[1, 1]]]), replace=False)
    assert_array_equal(draws.cpu(), [[1, np.nan], [0, 1]])
    with pytest.raises(ValueError, match="Cannot draw 3 of 2"):
        quantiles.categorical(tensor([0.5] * 3), tensor([1, 1]), replace=False)
    with pytest.raises(ValueError, match="None"):
        quantiles.categorical(tensor([0.5] * 2), tensor([[1, 1], [1, 1]]), replace=False)


def test_multinomial_has_the_exact_law(cases, call):
    probs, size = [0.2, 0, 0.5, 0.3, 0], 20000
    counts = call(quantiles.multinomial, cases.rng.random((size, 4)), 4, probs)
    outcomes, observed = np.unique(counts, axis=0, return_counts=True)
    assert stats.chisquare(observed, size * stats.multinomial.pmf(outcomes, 4, probs)).pvalue > 1e-4


def test_relaxed_multinomial_has_the_right_moments(cases, call):
    probs, n, size = np.array([0.2, 0.5, 0.3]), 1000, 20000
    u = cases.rng.random((size, 3))
    counts = call(lambda *v: quantiles.multinomial(*v, relax=True), u, n, 7 * probs)
    covariance = n * (np.diag(probs) - np.outer(probs, probs))
    assert_allclose(counts.sum(1), n)
    assert_allclose(counts.mean(0), n * probs, atol=4 * np.sqrt(covariance.max() / size))
    assert_allclose(np.cov(counts.T), covariance, atol=4 * covariance.max() * np.sqrt(2 / size))


def test_multinomial_with_bad_input(tensor):
    counts = quantiles.multinomial(tensor([0.5]), 4, tensor([[1, 1], [0, 0], [2, -1]]))
    assert_array_equal(counts.cpu(), [[2, 2], [np.nan] * 2, [np.nan] * 2])
    with pytest.raises(ValueError, match="need 3 or 4 uniforms"):
        quantiles.multinomial(tensor([0.5]), 4, tensor([1, 1, 1, 1]))
