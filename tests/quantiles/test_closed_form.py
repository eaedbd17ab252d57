import math

import mpmath
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from torchflimo import quantiles


@pytest.mark.parametrize(
    ("name", "parameters", "reference"),
    [
        ("normal", (1, 2), stats.norm(1, 2)),
        ("log_normal", (1, 2), stats.lognorm(2, scale=math.e)),
        ("uniform", (1, 4), stats.uniform(1, 3)),
        ("exponential", (4,), stats.expon(scale=0.25)),
        ("logistic", (1, 2), stats.logistic(1, 2)),
        ("laplace", (1, 2), stats.laplace(1, 2)),
        ("cauchy", (1, 2), stats.cauchy(1, 2)),
        ("gumbel", (1, 2), stats.gumbel_r(1, 2)),
        ("weibull", (2, 0.7), stats.weibull_min(0.7, scale=2)),
        ("pareto", (2, 3), stats.pareto(3, scale=2)),
        ("truncated_normal", (1, 2, 2, 7), stats.truncnorm(0.5, 3, 1, 2)),
        ("truncated_normal", (0, 1, -math.inf, -30), stats.truncnorm(-math.inf, -30)),
        ("truncated_normal", (1, 2), stats.norm(1, 2)),
    ],
)
def test_matches_scipy_up_to_the_ends(name, parameters, reference, cases, call):
    u = np.append(cases.levels(400), [0, 1, -0.1, 1.1, math.nan])
    x = call(lambda u: getattr(quantiles, name)(u, *parameters), u)
    assert_allclose(x, reference.ppf(u), rtol=1e-10)


def test_truncated_normal_far_in_the_tail(tensor):
    assert quantiles.truncated_normal(tensor(0.5), 0, 1, 10).item() == pytest.approx(10.0684118)
    for low in (12.5, 40, 1000):
        x = quantiles.truncated_normal(tensor(0.3), 0, 1, low).item()
        assert float(mpmath.ncdf(-x) / mpmath.ncdf(-low)) == pytest.approx(0.7, rel=1e-9)


def test_g_and_k(cases, call):
    u = cases.levels(100)
    z = stats.norm.ppf(u)
    expected = 3 + 2 * (1 + 0.8 * (1 - np.exp(-z)) / (1 + np.exp(-z))) * (1 + z**2) ** 0.5 * z
    assert_allclose(call(lambda u: quantiles.g_and_k(u, 3, 2, 1, 0.5), u), expected, rtol=1e-12)
    assert call(lambda u: quantiles.g_and_k(u, 3, 2, 0, 0), [0, 1]).tolist() == [-np.inf, np.inf]


def test_multivariate_normal_in_its_three_forms(cases, tensor):
    covariance = np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 3]])
    factor = np.linalg.cholesky(covariance)
    u = cases.rng.random((4, 5, 3))
    forms = {
        "covariance_matrix": covariance,
        "precision_matrix": np.linalg.inv(covariance),
        "scale_tril": factor,
    }
    for form, matrix in forms.items():
        x = quantiles.multivariate_normal(tensor(u), tensor([1, 2, 3]), **{form: tensor(matrix)})
        assert_allclose(x.cpu(), stats.norm.ppf(u) @ factor.T + np.array([1, 2, 3]))


def test_multivariate_normal_with_bad_matrices(tensor):
    u = tensor([0.2, 0.7])
    x = quantiles.multivariate_normal(u, 0, tensor([[[1, 0], [0, 1]], [[1, 2], [2, 1]]]))
    assert torch.allclose(x[0], quantiles.normal(u))
    assert x[1].isnan().all()
    with pytest.raises(ValueError, match="exactly one"):
        quantiles.multivariate_normal(u, 0)
    with pytest.raises(ValueError, match="each coordinate"):
        quantiles.multivariate_normal(u, 0, tensor(np.eye(3)))
