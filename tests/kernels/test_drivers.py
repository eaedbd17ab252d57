"""The CPU's two drivers and its matrix routine, against PyTorch and against each other."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg

from torchflimo._kernels import Reduction, Source, as_source, inverse_factors, trace_kernel
from torchflimo._kernels._cpu import _launch

DTYPES = [torch.float64, torch.float32]
N_ROWS = 37  # two tiles of rows and part of a third


def simulation(theta, R):
    """Five outputs, with a large mean. They fail where the first uniform is below theta[1]."""
    y = 1000 + theta[:, :1, None] * (R[..., 1:] * R[..., :1]).exp()
    return y.where(R[..., :1] > theta[:, 1:, None], math.nan)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("reduction", Reduction)
@pytest.mark.parametrize("n_sim", [2, 8, 19])
@pytest.mark.parametrize("noise_is", ["own", "listed", "shared"])
def test_rows_as_lanes_change_no_bit(dtype, reduction, n_sim, noise_is, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    theta = torch.rand(N_ROWS, 2, generator=generator, dtype=dtype)
    theta[:2, 1] = torch.tensor([0.0, 1.0])  # none fails, and all do
    n_noises = {"own": N_ROWS, "listed": 5, "shared": 1}[noise_is]
    R = torch.rand(n_noises, n_sim, 6, generator=generator, dtype=dtype)
    rows = torch.arange(N_ROWS) * 3 % n_noises if noise_is == "listed" else None
    kernel = trace_kernel(simulation, [theta[:1]], R[:1, :1])
    noise = Source(kernel.prepare(Source(R), n_noises, n_sim), rows)

    chose_rows, compiled = [], _launch.compiled_driver
    monkeypatch.setattr(
        _launch,
        "compiled_driver",
        lambda *key: chose_rows.append(key[0] is _launch.ByRow) or compiled(*key),
    )
    by_item = kernel.run([as_source(theta, dtype)], noise, N_ROWS, reduction)
    assert not any(chose_rows)
    monkeypatch.setattr(_launch, "_TILES_OF_A_THREAD", 0)
    by_row = kernel.run([as_source(theta, dtype)], noise, N_ROWS, reduction)
    assert chose_rows[-1]
    torch.testing.assert_close(by_row, by_item, rtol=0, atol=0, equal_nan=True)

    expected = simulation(theta, R if rows is None else R[rows])
    if reduction == Reduction.NONE:
        torch.testing.assert_close(by_row, expected, equal_nan=True)
        return
    few = (by_row[:, 5:6] < n_sim / 10) & (reduction == Reduction.MEAN)
    torch.testing.assert_close(
        by_row[:, :5], expected.nanmean(1).masked_fill(few, math.nan), equal_nan=True
    )
    assert by_row[:, 5].tolist() == expected[..., 0].isfinite().sum(1).tolist()
    if reduction == Reduction.MOMENTS:
        each = kernel.run([as_source(theta, dtype)], noise, N_ROWS, Reduction.NONE)
        covariance = each[0].double().T.cov().to(dtype)
        torch.testing.assert_close(by_row[0, 6:].view(5, 5), covariance)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [1, 2, 4, 7, 31])
def test_inverse_factors_agree_with_scipy(dtype, size):
    samples = np.random.default_rng(size).normal(size=(9, size, 3 * size)).cumsum(1)
    matrices = torch.tensor(np.array([np.atleast_2d(np.corrcoef(each)) for each in samples]))
    matrices = matrices.to(dtype)
    ridged = matrices.double().numpy().copy()
    ridged[:, range(size), range(size)] = 1.001
    expected = [linalg.inv(linalg.cholesky(each, lower=True)) for each in ridged]
    found = inverse_factors(matrices, 1.001)
    torch.testing.assert_close(found, torch.tensor(np.array(expected)).to(dtype))
    assert not found.triu(1).any()


@pytest.mark.parametrize("fault", [2.0, math.nan, math.inf])
def test_a_matrix_without_a_factor_gives_the_identity_and_harms_no_other(fault):
    matrices = torch.full((3, 3, 3), 0.5, dtype=torch.float64)
    sound = inverse_factors(matrices, 1.0)
    matrices[1, 0, 2] = matrices[1, 2, 0] = fault
    found = inverse_factors(matrices, 1.0)
    assert found[1].equal(torch.eye(3, dtype=torch.float64))
    assert found[::2].equal(sound[::2])
