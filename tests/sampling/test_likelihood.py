"""The synthetic log-likelihood, against SciPy's densities."""

import math

import pytest
import torch
from scipy import stats

from torchflimo._sampling._likelihood import synthetic_log_likelihood


def moments(n_rows=5, m=3):
    generator = torch.Generator().manual_seed(0)
    root = torch.randn(n_rows, m, 2 * m, generator=generator, dtype=torch.float64)
    return root[..., 0], root @ root.mT, root[0, :, 1]


def test_it_is_students_density():
    mean, covariance, observed = moments()
    n, m = 40, 3
    found = synthetic_log_likelihood(mean, covariance, torch.full((5,), n), observed)
    exact = [
        stats.multivariate_t(centre, shape * n / (n - m), df=n - m).logpdf(observed)
        for centre, shape in zip(mean.numpy(), covariance.numpy(), strict=True)
    ]
    assert found.tolist() == pytest.approx(exact)


def test_units_only_shift_it():
    mean, covariance, observed = moments()
    count, unit = torch.full((5,), 40), 1e-19
    plain = synthetic_log_likelihood(mean, covariance, count, observed)
    tiny = synthetic_log_likelihood(mean * unit, covariance * unit**2, count, observed * unit)
    assert (tiny - plain).tolist() == pytest.approx([-3 * math.log(unit)] * 5)


def test_rows_without_usable_moments_are_impossible_and_harm_no_other():
    mean, covariance, observed = moments()
    mean[0], covariance[1] = math.nan, math.nan
    found = synthetic_log_likelihood(mean, covariance, torch.tensor([40, 40, 3, 40, 40]), observed)
    assert found[:3].tolist() == [-math.inf] * 3
    assert found[3:].isfinite().all()


def test_a_floor_limits_the_density_of_a_constant_summary():
    zero = torch.zeros(1, 1, dtype=torch.float64)
    found = synthetic_log_likelihood(zero, zero[None], torch.tensor([40]), zero, floor=zero + 0.25)
    assert float(found) == pytest.approx(stats.t(39, scale=0.5 * (40 / 39) ** 0.5).logpdf(0))
