"""NumPy's functions on simulated values, against NumPy itself."""

import copy
import math  # noqa: F401  (the expressions use it)

import numpy as np
import pytest
import torch
from scipy import special, stats  # noqa: F401

import torchflimo

TABLE = np.array([[1.0, 2.0, 4.0], [8.0, 16.0, 32.0]])
EDGES = np.array([-1.0, 0.0, 0.5, 2.0])


def written(array, index, value):
    array[index] = value
    return array


def through_view(x):
    table = np.zeros((2, 5))
    row, column = table[1], table[:, 2]
    row[:] = x
    return np.append(table, column)


def after_overwriting(x):
    first, total = x[0], x[1]
    alias = total
    total += 1
    x[:2] = 0
    return [first, total, alias]


def added_at(k, x):
    sums = np.zeros(4)
    np.add.at(sums, k, x)
    return sums


def sorted_in_place(x):
    x.sort()
    return x


def in_place_on_a_global(x):
    state = copy.deepcopy(TABLE)
    state *= x[0]
    return state


def branching_on_constants(x):
    times = np.linspace(0, 1, 5)
    return [x[i] if times[i] > 0.3 else -x[i] for i in range(len(times))]


# x (5,) holds floats of either sign, k (5,) counts from 0 to 3, and m (3, 3) is positive definite.
EXPRESSIONS = """
np.exp(x) + np.log1p(abs(x)) * np.tanh(x) - np.arctan2(x, 2) ** 2
[np.cbrt(x), np.sign(x), np.floor(x), np.rint(x), np.round(x, 1), np.heaviside(x, 0.5)]
[special.expit(x), special.ndtr(x), special.gamma(x), special.erf(x), special.softmax(x)]
[x // 0.3, x % 0.3, k // 2, -k % 3, k / 2, 2**k, k**2, 2.0**-k]
[math.exp(x[0]), math.log(2 + x[1] ** 2, 3), math.floor(x[2]), math.atan(x[3]), math.pow(2, x[4])]
[max(x[0], 0), min(x), max(v for v in x), int(3 * x[1]), float(k[0]), round(x[2]), sum(x)]
[(x > 0) & (k > 1), ~(x > 0), (x > 0) + (k > 1), (x > 0) * k, np.logical_or(x > 0, k)]
[np.where(x > 0, k, -1), np.clip(x, -0.5, None), np.maximum(x, k)]
np.select([x > 1, x < 0], [k, x])
[x.sum(), x.mean(), np.var(x, ddof=1), x.std(), np.prod(x), np.ptp(x), np.median(x), x.argmax()]
[np.any(x > 1), np.all(k), np.count_nonzero(k), np.average(x, weights=k + 1), special.logsumexp(x)]
[m.sum(0), m.max(axis=1), np.mean(m, axis=(0,)), m.min(1, keepdims=True)[:, 0], m.argmin(0)]
[np.quantile(m, [0.1, 0.6], axis=1), np.percentile(m, [25, 50], axis=0)]
[np.cov(x, x**2), np.corrcoef(m[:, :2], rowvar=False), np.cov(m[:2], bias=True)]
[stats.norm.cdf(x), stats.norm.sf(1, x, 2), stats.logistic.cdf(x, scale=1 + k)]
[np.cumsum(k), np.cumprod(x), np.sort(x), np.argsort(x), np.maximum.accumulate(x)]
[np.diff(x, prepend=0), np.roll(x, 2), x[::-1], np.flip(x), x[[4, 0, 0, 1, 2]]]
sorted_in_place(x)
np.concatenate([x, [1, 2], np.tile(k, 2), np.repeat(x[:2], 2), np.r_[0, x[0], k], np.pad(x, 2)])
np.column_stack([x, k]).T + np.vstack((k, x)) + np.stack([x, x], 1).swapaxes(0, 1) + np.c_[k, x].T
[np.tril(m), np.diag(x[:3]), m.T.reshape(3, 3), np.outer(x[:3], k[:3]), np.linalg.cholesky(m)]
[m @ x[:3], np.dot(x[:3], m), np.einsum("ij,j->i", m, x[:3]), np.linalg.solve(m, x[:3])]
[np.trace(m), np.linalg.det(m), np.linalg.norm(x), (TABLE @ x[:3])[1], np.linalg.inv(m)[0, 1]]
[np.convolve(x, [1, 2, 3], "same"), np.convolve([1, 2], x)[1:], np.interp(x, EDGES, EDGES**2)]
[np.searchsorted(EDGES, x), np.digitize(x, EDGES), np.take(EDGES, k), EDGES[k], x[k - 2]]
[np.bincount(k, minlength=4), added_at(k, x), np.histogram(x, 4, (-1, 1))[0]]
[TABLE[k[0] % 2, k[1] % 3], TABLE[1, k[0] % 3], TABLE[:, k[0] % 3].sum(), m[..., k[:2] % 3][1, 1]]
written(np.zeros_like(k), slice(None), 3 * x)
written(np.array([0, 0, 0, 0, 0]), 2, 3 * x[0])
(3 * x).astype(int) + np.array(3 * x, dtype=int) + np.full_like(k, 2.7) + np.full(5, x[0])
[written(x.copy(), x < 0, 0), written(np.ones(5), k, x), written(np.zeros(5), [3, 1], x[:2])]
written(np.zeros((2, 4)), (1, k[0]), x[0]) + written(np.zeros((2, 4)), (slice(None), k[1]), x[:2])
written(x, slice(1, None), x[:-1])
through_view(x)
after_overwriting(x)
in_place_on_a_global(x)
branching_on_constants(x)
np.linspace(x[0], x[1], 4) + np.atleast_2d(x[2]) + np.squeeze(x[None, :4]) + np.size(x)
{"first": x, "second": (k[0], m)}
"""


@pytest.mark.parametrize("expression", EXPRESSIONS.strip().split("\n"))
def test_a_batch_gives_what_numpy_gives(expression):
    compute = eval(f"lambda x, k, m: {expression}")

    def function(shift, rng):
        x, k = shift + rng.normal(size=5), rng.binomial(3, 0.5, size=5)
        root = rng.normal(size=(3, 3))
        return compute(x, k, root @ root.T + np.eye(3))

    simulator = torchflimo.model(function, {"shift": (-1, 1)})._for_call({"shift": (-1, 1)}, {})
    assert simulator._form.obstacle is None
    theta = torch.tensor([[0.2], [-0.4]], dtype=torch.float64)
    R = torchflimo.draw_uniforms(2, 8, simulator.n_draw)
    expected = simulator._reference()(theta, R)
    assert expected.isfinite().all()
    torch.testing.assert_close(simulator(theta, R), expected)
    torch.testing.assert_close(simulator(theta[:1], R[:1, :1]), expected[:1, :1])  # as traced
