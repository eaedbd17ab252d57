import math

import numpy as np
import pytest
import torch
from experiments.quantile_accuracy import CONTINUOUS, relative_errors
from numpy.testing import assert_allclose
from scipy import special

from torchflimo import quantiles


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("shapes", [(1e-2, 1e6), (0.3, 30)])
def test_matches_scipy_or_else_mpmath(name, shapes, cases, call):
    arguments = [cases.levels(3000), *cases.log_uniform(*shapes, (CONTINUOUS[name][0], 3000))]
    errors, _ = relative_errors(name, call(getattr(quantiles, name), *arguments), *arguments)
    assert errors.max() < 1e-9


@pytest.mark.parametrize("name", CONTINUOUS)
def test_mpmath_measures_a_planted_error(name, call):
    arguments = np.array([[0.1, 0.6], [2, 300], [5, 0.5]])[: 1 + CONTINUOUS[name][0]]
    x = call(getattr(quantiles, name), *arguments) * (1 - 1e-7)
    assert_allclose(relative_errors(name, x, *arguments)[0], 1e-7, rtol=1e-2)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_float32_stays_accurate(name, cases, call):
    shapes = cases.log_uniform(1e-2, 1e6, (CONTINUOUS[name][0], 3000))
    arguments = [v.astype(np.float32) for v in (cases.levels(3000, 1e-7), *shapes)]
    x = call(getattr(quantiles, name), *arguments, dtype=torch.float32)
    expected = call(getattr(quantiles, name), *arguments)
    # A quantile of shape a is like u^(1/a), which magnifies rounding by log(1/u) / a.
    tolerance = 1e-5 / np.minimum(shapes.min(0), 1)
    representable = (abs(expected) > 1e-36) & (abs(expected) < 1e36)
    assert not np.isnan(x).any()
    assert (abs(x[representable] / expected[representable] - 1) < tolerance[representable]).all()


def test_known_values(tensor):
    x = quantiles.gamma(tensor([0.01, 0.5, 0.99]), 2, 1)
    assert x.tolist() == pytest.approx([0.14855474, 1.67834699, 6.63835207], abs=1e-8)
    assert quantiles.gamma(tensor(0.5), 0.05, 1).item() == pytest.approx(5.5738784e-7, abs=1e-14)
    x = quantiles.beta(tensor([0.1, 0.5, 0.9]), 2, 5)
    assert x.tolist() == pytest.approx([0.09259526, 0.26444998, 0.51031631], abs=1e-8)
    assert quantiles.student_t(tensor(0.975), 3).item() == pytest.approx(3.18244631, abs=1e-8)


def test_location_and_scale(cases, call):
    u = cases.levels(50)
    assert_allclose(call(quantiles.gamma, u, 3, 4), special.gammaincinv(3, u) / 4)
    assert_allclose(call(quantiles.chi2, u, 3), special.gammaincinv(1.5, u) * 2)
    assert_allclose(call(quantiles.student_t, u, 1, 3, 4), call(quantiles.cauchy, u, 3, 4))
    assert_allclose(call(quantiles.student_t, u, math.inf), special.ndtri(u))


def test_ends_and_median(call):
    for shape in (0.1, 3):
        assert call(quantiles.gamma, [0, 1], shape).tolist() == [0, math.inf]
        assert call(quantiles.beta, [0, 1], shape, 2).tolist() == [0, 1]
        assert call(quantiles.student_t, [0, 0.5, 1], shape).tolist() == [-math.inf, 0, math.inf]


def test_far_beyond_the_usual_ranges(cases, call):
    u = cases.log_uniform(1e-300, 1e-12, 200)
    shape = cases.log_uniform(2, 1e4, 200)
    assert_allclose(call(quantiles.gamma, u, shape), special.gammaincinv(shape, u))
    assert_allclose(call(quantiles.beta, u, shape, 1), u ** (1 / shape))
    assert_allclose(call(quantiles.student_t, u, 1), -1 / np.tan(np.pi * u))
    u, tiny = cases.levels(400), cases.log_uniform(1e-6, 1e-2, 400)
    assert_allclose(call(quantiles.gamma, u, tiny), special.gammaincinv(tiny, u), 1e-6, 1e-300)
    huge = cases.log_uniform(1e10, 1e30, 400)
    expected = huge + special.ndtri(u) * np.sqrt(huge) + (special.ndtri(u) ** 2 - 1) / 3
    assert_allclose(call(quantiles.gamma, u, huge), expected, rtol=1e-12)


def test_dirichlet(cases, call):
    u, concentration = cases.rng.random((20, 3)), np.array([0.5, 2, 30])
    draws = special.gammaincinv(concentration, u)
    assert_allclose(call(quantiles.dirichlet, u, concentration), draws / draws.sum(1)[:, None])
    # These gamma quantiles all underflow.
    assert call(quantiles.dirichlet, [0.1, 0.3, 0.2], [1e-4] * 3).tolist() == [0, 1, 0]
