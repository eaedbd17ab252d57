"""Quantiles of counts on real numbers: a guess, then steps along SciPy's distribution function.

They share no code with `quantiles`, which they audit, and take about a microsecond for a number.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.special import cython_special as scalar

_MOST_SUMMED_MEAN = 12.0  # below it, adding the probabilities from 0 is the quickest way
_MOST_ONE_BY_ONE = 32


def poisson_number(u: float, rate: float) -> int:
    if rate < _MOST_SUMMED_MEAN:
        k, mass = 0, math.exp(-rate)
        while u > mass > 0.0:
            u -= mass
            k += 1
            mass *= rate / k
        return k
    z = scalar.ndtri(u)
    k = max(int(rate + z * math.sqrt(rate) + (z * z + 2) / 6), 0)
    while scalar.pdtr(k, rate) < u:
        k += 1
    while k and scalar.pdtr(k - 1, rate) >= u:
        k -= 1
    return k


def binomial_number(u: float, n: int, p: float) -> int:
    mean, q = n * p, 1.0 - p
    if mean < _MOST_SUMMED_MEAN and p <= 0.5:
        k, mass, odds = 0, math.exp(n * math.log1p(-p)), p / q
        while u > mass and k < n and mass:
            u -= mass
            mass *= odds * (n - k) / (k + 1)
            k += 1
        return k
    z = scalar.ndtri(u)
    k = min(max(int(mean + z * math.sqrt(mean * q) + (q - p) * (z * z - 1) / 6 + 0.5), 0), n)
    while k < n and scalar.betainc(float(n - k), k + 1.0, q) < u:
        k += 1
    while k and scalar.betainc(n - k + 1.0, float(k), q) >= u:
        k -= 1
    return k


def poisson(u: Any, rate: Any) -> Any:
    if (found := _without_search(u, poisson_number, special.pdtr, rate)) is not None:
        return found
    z = special.ndtri(u)
    return _settled(u, rate + z * np.sqrt(rate) + (z * z + 2) / 6, special.pdtr, rate)


def binomial(u: Any, n: Any, p: Any) -> Any:
    def cdf(k: Any, n: Any, p: Any) -> Any:
        return np.where(k < n, special.betainc(n - k, k + 1, 1.0 - p), 1.0)

    if (found := _without_search(u, binomial_number, cdf, n, p)) is not None:
        return found
    z, q = special.ndtri(u), 1.0 - p
    guess = n * p + z * np.sqrt(n * p * q) + (q - p) * (z * z - 1) / 6 + 0.5
    return _settled(u, np.minimum(guess, n), cdf, n, p)


def negative_binomial(u: Any, n: Any, p: Any) -> Any:
    """Failures before the n-th success of probability p, as in NumPy."""
    guess = np.where(p < 1, np.nan_to_num(special.nbdtrik(u, n, p)) + 1, 0.0)
    return _settled(u, guess, lambda k, n, p: special.betainc(n, k + 1, p), n, p)


def _without_search(u: Any, number: Callable[..., int], cdf: Callable, *parameters: Any) -> Any:
    """Few counts are quickest one by one, and many of one law from a table. Else None."""
    if np.size(u) <= _MOST_ONE_BY_ONE:
        every = np.broadcast(u, *parameters)
        counts = [number(*[each.item() for each in values]) for values in every]
        return np.array(counts, np.int64).reshape(every.shape) if every.shape else counts[0]
    if any(map(np.ndim, parameters)):
        return None
    plain = [np.asarray(each).item() for each in parameters]
    low, high = number(u.min().item(), *plain), number(u.max().item(), *plain)
    if high - low > u.size:
        return None
    return low + cdf(np.arange(low, high, dtype=float), *plain).searchsorted(u)


def _settled(u: Any, guess: Any, cdf: Callable[..., Any], *parameters: Any) -> Any:
    """The smallest counts with cdf(k, *parameters) >= u, in the shape of u; or an int."""
    shape = np.shape(u)
    k = np.floor(np.maximum(guess, 0.0)).reshape(-1)
    u, *flat = (np.broadcast_to(each, shape).reshape(-1) for each in (u, *parameters))
    short = cdf(k, *flat) < u
    rising, falling = np.flatnonzero(short), np.flatnonzero(~short & (k > 0))
    while len(rising):
        k[rising] += 1
        rising = rising[cdf(k[rising], *(each[rising] for each in flat)) < u[rising]]
    while len(falling):
        falling = falling[cdf(k[falling] - 1, *(each[falling] for each in flat)) >= u[falling]]
        k[falling] -= 1
        falling = falling[k[falling] > 0]
    return k.astype(np.int64).reshape(shape) if shape else int(k[0])
