"""NumPy's laws as quantile functions, for real numbers and for simulated values alike.

Each takes the uniforms, in the shape of the result, and then NumPy's own arguments.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .. import quantiles
from . import _counts
from ._array import Array, cast, numbers, reject

LAWS: dict[str, Callable[..., Any]] = {}
LARGEST_RATE = 2.0**53  # beyond it, floats cannot count
SUM_TOLERANCE = 1e-5  # of probabilities that should add up to 1, which single precision must meet


def _law(quantile: Callable[..., Any]) -> Callable[..., Any]:
    LAWS[quantile.__name__] = quantile
    return quantile


def _at_least_zero(value: Any, name: str) -> Any:
    reject(value < 0, f"{name} < 0")
    return value


def _positive(value: Any, name: str) -> Any:
    reject(value <= 0, f"{name} <= 0")
    return value


def _count(quantile: Callable[..., Any], *values: Any) -> Array:
    """A simulated count, which is NaN where its parameters are invalid."""
    count = Array(quantile(*map(numbers, values)), "i")
    reject(np.isnan(count), "")
    return count


def _check_probability(p: Any) -> None:
    reject(np.logical_not((p >= 0) & (p <= 1)), "p < 0, p > 1 or p is NaN")


def whole(value: Any) -> Any:
    """Rounded towards zero, as integers."""
    if type(value) is Array:
        return cast(value, "i")
    return value.astype(np.int64) if np.ndim(value) else int(value)


@_law
def random(u: Any) -> Any:
    return u


@_law
def uniform(u: Any, low: Any = 0.0, high: Any = 1.0) -> Any:
    return low + _at_least_zero(high - low, "high - low") * u


def legacy_uniform(u: Any, low: Any = 0.0, high: Any = 1.0) -> Any:
    """`RandomState` takes the ends in either order."""
    return low + (high - low) * u


@_law
def standard_normal(u: Any) -> Any:
    return special.ndtri(u)


@_law
def normal(u: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc + _at_least_zero(scale, "scale") * special.ndtri(u)


@_law
def lognormal(u: Any, mean: Any = 0.0, sigma: Any = 1.0) -> Any:
    return np.exp(mean + _at_least_zero(sigma, "sigma") * special.ndtri(u))


@_law
def standard_exponential(u: Any) -> Any:
    return -np.log1p(-u)


@_law
def exponential(u: Any, scale: Any = 1.0) -> Any:
    return _at_least_zero(scale, "scale") * standard_exponential(u)


@_law
def standard_gamma(u: Any, shape: Any) -> Any:
    zero = _at_least_zero(shape, "shape") == 0
    if type(zero) is not Array and not np.any(zero):
        return special.gammaincinv(shape, u)
    return np.where(zero, 0.0, special.gammaincinv(np.where(zero, 1.0, shape), u))


@_law
def gamma(u: Any, shape: Any, scale: Any = 1.0) -> Any:
    return _at_least_zero(scale, "scale") * standard_gamma(u, shape)


@_law
def chisquare(u: Any, df: Any) -> Any:
    return 2 * special.gammaincinv(_positive(df, "df") / 2, u)


@_law
def beta(u: Any, a: Any, b: Any) -> Any:
    return special.betaincinv(_positive(a, "a"), _positive(b, "b"), u)


@_law
def f(u: Any, dfnum: Any, dfden: Any) -> Any:
    a, b = _positive(dfnum, "dfnum"), _positive(dfden, "dfden")
    share = special.betaincinv(a / 2, b / 2, u)
    return b * share / (a * (1 - share))


@_law
def standard_t(u: Any, df: Any) -> Any:
    return special.stdtrit(_positive(df, "df"), u)


@_law
def standard_cauchy(u: Any) -> Any:
    return np.tan(math.pi * (u - 0.5))


@_law
def laplace(u: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    tail = np.log(2 * np.minimum(u, 1 - u))
    return loc + _at_least_zero(scale, "scale") * np.where(u < 0.5, tail, -tail)


@_law
def logistic(u: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc + _at_least_zero(scale, "scale") * special.logit(u)


@_law
def gumbel(u: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return loc - _at_least_zero(scale, "scale") * np.log(-np.log(u))


@_law
def weibull(u: Any, a: Any) -> Any:
    return np.where(_at_least_zero(a, "a") == 0, 0.0, standard_exponential(u) ** np.divide(1.0, a))


@_law
def pareto(u: Any, a: Any) -> Any:
    return np.expm1(standard_exponential(u) / _positive(a, "a"))


@_law
def power(u: Any, a: Any) -> Any:
    return u ** (1 / _positive(a, "a"))


@_law
def rayleigh(u: Any, scale: Any = 1.0) -> Any:
    return _at_least_zero(scale, "scale") * np.sqrt(2 * standard_exponential(u))


@_law
def triangular(u: Any, left: Any, mode: Any, right: Any) -> Any:
    rise, fall = (
        _at_least_zero(mode - left, "mode - left"),
        _at_least_zero(right - mode, "right - mode"),
    )
    width = _positive(right - left, "right - left")
    rising = u * width < rise
    root = np.sqrt(np.where(rising, u * rise, (1 - u) * fall) * width)
    return np.where(rising, left + root, right - root)


@_law
def poisson(u: Any, lam: Any = 1.0) -> Any:
    if type(u) is Array:
        return _count(quantiles.poisson, u, lam)
    reject(np.logical_not((lam >= 0) & (lam < LARGEST_RATE)), "lam < 0, too large or NaN")
    return _counts.poisson(u, lam)


@_law
def binomial(u: Any, n: Any, p: Any) -> Any:
    if type(u) is Array:
        return _count(quantiles.binomial, u, whole(n), p)
    reject(np.logical_not(n >= 0), "n < 0")
    _check_probability(p)
    return _counts.binomial(u, whole(n), p)


@_law
def negative_binomial(u: Any, n: Any, p: Any) -> Any:
    n, p = _positive(n, "n"), _positive(p, "p")
    if type(u) is Array:
        return _count(quantiles.negative_binomial, u, n, 1 - p)
    _check_probability(p)
    reject(np.logical_not(n * (1 - p) / p < LARGEST_RATE), "n is too large or NaN, or p too small")
    return _counts.negative_binomial(u, n, p)


@_law
def geometric(u: Any, p: Any) -> Any:
    _check_probability(_positive(p, "p"))
    return whole(np.maximum(np.ceil(np.log1p(-u) / np.log1p(-p)), 1.0))


def integers(u: Any, low: Any, high: Any) -> Any:
    width = _positive(whole(high) - whole(low), "high - low")
    return whole(low) + whole(np.minimum(np.floor(u * width), width - 1))


def categorical(u: Any, weights: Any) -> Any:
    """Positions among weights (k,)."""
    if type(u) is Array:
        return _count(quantiles.categorical, u, weights)
    cumulative = np.cumsum(weights)
    return whole(np.searchsorted(cumulative, u * cumulative[-1]))


def dirichlet(u: Any, alpha: Any) -> Any:
    """From uniforms (..., k)."""
    alpha = _positive(alpha, "alpha")
    if type(u) is Array:
        return Array(quantiles.dirichlet(numbers(u), numbers(alpha)))
    draws = special.gammaincinv(alpha, u)
    # Where a small shape's draw underflows, the first term of its series is exact.
    first_term = (np.log(u) + special.gammaln(alpha + 1)) / alpha
    return special.softmax(np.where(draws > np.finfo(float).tiny, np.log(draws), first_term), -1)


def multinomial(u: Any, n: Any, pvals: Any) -> Any:
    """From uniforms (..., k - 1). As in NumPy, the last category takes what the others leave."""
    _check_probability(pvals)
    rest = 1 - np.cumsum(pvals, -1) + pvals
    reject(rest[..., -1] < -SUM_TOLERANCE, "sum(pvals[:-1]) > 1")
    shares = np.minimum(pvals / np.maximum(rest, np.finfo(np.float32).tiny), 1.0)
    counts, left = [], whole(n) + np.zeros(u.shape[:-1], np.int64)
    for category in range(u.shape[-1]):
        counts.append(binomial(u[..., category], left, shares[..., category]))
        left = left - counts[-1]
    return np.stack([*counts, left], -1)


def multivariate_normal(u: Any, mean: Any, cov: Any) -> Any:
    """From uniforms (..., d)."""
    try:
        factor = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:  # NumPy allows a singular covariance
        variances, axes = np.linalg.eigh(cov)
        reject(variances < -SUM_TOLERANCE * variances[-1], "cov is not positive-semidefinite")
        factor = axes * np.sqrt(np.maximum(variances, 0.0))
    return mean + special.ndtri(u) @ factor.T


def truncated_normal(u: Any, low: Any, high: Any) -> Any:
    """Of the standard normal."""
    reject(low >= high, "a >= b")
    if type(u) is Array:
        return Array(quantiles.truncated_normal(numbers(u), 0.0, 1.0, numbers(low), numbers(high)))
    sign = np.where(low + high > 0, -1.0, 1.0)  # work in the tail that keeps its precision
    ends = special.log_ndtr(sign * low), special.log_ndtr(sign * high)
    return sign * special.ndtri_exp(np.logaddexp(np.log1p(-u) + ends[0], np.log(u) + ends[1]))
