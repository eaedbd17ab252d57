import math

import numpy as np
import pytest
import torch
from experiments.quantile_accuracy import COUNTS, is_quantile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from torchflimo import quantiles

SIZE = 4000


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.parametrize("largest", [50, 1e4, 1e11])
def test_exact(name, largest, cases, call):
    u, parameters = cases.levels(SIZE), cases.count_parameters(name, largest, SIZE)
    k = call(getattr(quantiles, name), u, *parameters)
    assert is_quantile(k, u, COUNTS[name](*parameters)).all()


@pytest.mark.parametrize("name", ["poisson", "binomial", "negative_binomial"])
def test_exact_on_both_sides_of_a_jump(name, cases, call):
    """Here an error bound that is too small, or a loose tolerance, gives the neighbour."""
    parameters = cases.count_parameters(name, 1e3, SIZE)
    reference = COUNTS[name](*parameters)
    k = call(getattr(quantiles, name), cases.levels(SIZE, 1e-6), *parameters)
    jump, rest = reference.cdf(k), reference.sf(k)
    step, clear = 1e-7 * np.minimum(jump, rest), rest > 1e-7
    assert clear.mean() > 0.5
    assert_array_equal(call(getattr(quantiles, name), jump - step, *parameters)[clear], k[clear])
    after = call(getattr(quantiles, name), jump + step, *parameters)
    assert_array_equal(after[clear], k[clear] + 1)


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.parametrize("largest", [1e3, 1e11])
def test_float32(name, largest, cases, call):
    arguments = [cases.levels(SIZE, 1e-7), *cases.count_parameters(name, largest, SIZE)]
    u, *parameters = (v.astype(np.float32).astype(float) for v in arguments)
    k = call(getattr(quantiles, name), u, *parameters, dtype=torch.float32)
    # Rounding is 1e-7 of a count, and of a probability near 1; it acts on tails down to 1e-4.
    assert is_quantile(k, u, COUNTS[name](*parameters), 1e-2, np.floor(k * 1e-5)).all()


@pytest.mark.parametrize("name", ["poisson", "binomial", "negative_binomial"])
def test_a_count_does_not_depend_on_the_size_of_the_call(name, cases, call):
    """Small calls take longer sums, and narrow ones skip the expansion."""
    arguments = np.stack([cases.levels(SIZE), *cases.count_parameters(name, 1e3, SIZE)])
    arguments = arguments[:, COUNTS[name](*arguments[1:]).var().argsort()]
    parts = [call(getattr(quantiles, name), *part) for part in np.array_split(arguments, 40, 1)]
    assert_array_equal(np.concatenate(parts), call(getattr(quantiles, name), *arguments))


def test_exact_ties_take_the_lower_count(call):
    n = np.array([1, 3, 11, 101, 1001, 100001])
    assert_array_equal(call(quantiles.binomial, 0.5, n, 0.5), (n - 1) / 2)
    assert call(quantiles.binomial, [0.25, 0.75], 2, 0.5).tolist() == [0, 1]
    assert call(quantiles.binomial, [1 / 16, 7 / 16], 2, 0.75).tolist() == [0, 1]
    assert call(quantiles.geometric, [0.5, 0.75, 0.875], 0.5).tolist() == [0, 1, 2]
    assert call(quantiles.bernoulli, [0.7, 0.75, 0.8], 0.25).tolist() == [0, 0, 1]


@pytest.mark.parametrize("relax", [False, True])
def test_degenerate_parameters(relax, call):
    u = [0, 1e-300, 0.3, 1 - 1e-16, 1]
    for name, parameters, count in [
        ("binomial", (0, 0.4), 0),
        ("binomial", (1e11, 0), 0),
        ("binomial", (1e11, 1), 1e11),
        ("poisson", (0,), 0),
        ("negative_binomial", (3, 0), 0),
        ("negative_binomial", (0, 0.5), 0),
        ("geometric", (1,), 0),
        ("bernoulli", (0,), 0),
        ("bernoulli", (1,), 1),
    ]:
        function = getattr(quantiles, name)
        k = call(lambda *v, function=function: function(*v, relax=relax), u, *parameters)
        assert k.tolist() == [count] * 5, name


def test_ends_of_the_support_and_far_tails(call):
    assert call(quantiles.poisson, [0, 1], 1e3).tolist() == [0, math.inf]
    assert call(quantiles.binomial, [0, 1], 1e11, 0.3).tolist() == [0, 1e11]
    assert call(quantiles.negative_binomial, [0, 1], 3, 0.3).tolist() == [0, math.inf]
    invalid = [2.5, -1000, math.inf, 10, 10, 10], [0.3, 2, 0.3, -0.2, 1.2, 1.7]
    assert np.isnan(call(quantiles.binomial, 0.5, *invalid)).all()
    u = np.array([1e-200, 1e-100, 1e-30])
    for n, p in [(1e4, 0.3), (100, 1 - 1e-15), (10, 0.5)]:
        assert is_quantile(call(quantiles.binomial, u, n, p), u, stats.binom(n, p)).all()


@pytest.mark.parametrize(
    ("name", "parameters", "reference"),
    [
        ("poisson", (3,), stats.poisson(3)),
        ("binomial", (10, 0.6), stats.binom(10, 0.6)),
        ("negative_binomial", (3, 0.6), stats.nbinom(3, 0.4)),
        ("geometric", (0.2,), stats.geom(0.2, loc=-1)),
        ("bernoulli", (0.2,), stats.bernoulli(0.2)),
    ],
)
def test_relaxation_is_the_clamped_normal(name, parameters, reference, cases, call):
    u = cases.levels(100)
    x = call(lambda u: getattr(quantiles, name)(u, *parameters, relax=True), u)
    normal = stats.norm(reference.mean(), reference.std())
    assert_allclose(x, normal.ppf(u).clip(*reference.support()))


def test_absorbed_paths_have_zero_derivatives(tensor):
    z = tensor([0.3, -0.5, 0.1])

    def drift(frequency):
        for score in z:
            frequency = quantiles.relaxed_binomial(score, 100, frequency) / 100
        return frequency

    start = tensor([0, 0.2, 1], requires_grad=True)
    (first,) = torch.autograd.grad(drift(start).sum(), start, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), start)
    forward = torch.func.jvp(drift, (start,), (torch.ones_like(start),))[1]
    for derivative in (first, second, forward):
        assert derivative[0] == derivative[2] == 0
        assert 0 < abs(derivative[1]) < 10
    rate = tensor(0.0, requires_grad=True)
    assert torch.autograd.grad(quantiles.relaxed_poisson(z, rate).sum(), rate)[0] == 0


def test_exact_counts_are_constants_in_a_graph(tensor):
    u, p = tensor([0.1, 0.9], requires_grad=True), tensor(0.3, requires_grad=True)

    def total(p):
        counts = quantiles.poisson(u, 10 * p) + quantiles.binomial(u, 10, p)
        counts = counts + quantiles.negative_binomial(u, 3, p) + quantiles.geometric(u, p)
        counts = counts + quantiles.bernoulli(u, p) + quantiles.categorical(u, p.expand(3))
        return (counts + quantiles.multinomial(u, 10 * p.detach().ceil(), p.expand(3))[0] + p).sum()

    assert torch.autograd.grad(total(p), p)[0] == 2
    assert torch.func.jvp(total, (p,), (torch.ones_like(p),))[1] == 2
