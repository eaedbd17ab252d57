"""Special functions of doubles that few models call, in terms of the primitive operations."""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from ._functions import BERNOULLI, SHIFT
from ._program import Value

_BESSEL_JOINT, _BESSEL_TERMS = 8.0, 30  # two Chebyshev series meet there, each exact to rounding
_TINY, _EPSILON = 1e-300, 2.0**-53


def log_add_exp(a: Value, b: Value) -> Value:
    total = a.to("max", b) + (-abs(a - b)).to("exp").to("log1p")
    return (abs(a).to("eq", math.inf) & a.to("eq", b)).choose(a, total)


def zeta(s: Value, x: Value) -> Value:
    """Hurwitz's, for s > 1, by the Euler-Maclaurin formula. A negative x needs a whole s."""
    far = x + 2 * SHIFT
    power = far.to("pow", -s)
    total, term = power * (far / (s - 1) + 0.5), power * s / far
    for n, bernoulli in enumerate(BERNOULLI, 1):
        total = total + bernoulli / math.factorial(2 * n) * term
        term = term * (s + (2 * n - 1)) * (s + 2 * n) / (far * far)
    for j in reversed(range(2 * SHIFT)):
        total = total + (x + j).to("pow", -s)
    return ((s > 1) & (x > -SHIFT)).choose(total, math.nan)


@functools.cache
def _bessel_series(order: int) -> tuple[list[float], list[float]]:
    """Of e^-x I(x) (1 + 1 / x)^order up to the joint, and of sqrt(x) e^-x I(x) in 1 / x beyond."""
    nodes = np.polynomial.chebyshev.chebpts1(400)  # many, so that their rounding averages out
    near, far = _BESSEL_JOINT * (1 + nodes) / 2, 2 * _BESSEL_JOINT / (1 + nodes)
    scaled = (special.i0e, special.i1e)[order]
    return tuple(  # type: ignore[return-value]
        Chebyshev.fit(nodes, values, _BESSEL_TERMS, domain=[-1, 1]).coef.tolist()
        for values in (scaled(near) * (1 / near + 1) ** order, scaled(far) * np.sqrt(far))
    )


def scaled_bessel(x: Value, order: int) -> Value:
    """e^-|x| I(x) of order 0 or 1, by Clenshaw's recurrence."""
    size = abs(x)
    near = size <= _BESSEL_JOINT
    t = near.choose(size * (2 / _BESSEL_JOINT), 2 * _BESSEL_JOINT / size) - 1
    first, *others = (near.choose(*pair) for pair in zip(*_bessel_series(order), strict=True))
    last: Any = 0
    before: Any = 0
    for coefficient in others[::-1]:
        last, before = (t + t) * last + (coefficient - before), last
    value = t * last + (first - before)
    value = near.choose(value * size / (1 + size) if order else value, value / size.to("sqrt"))
    return value.to("copysign", x) if order else value


def gamma_at_the_ends(a: Value, x: Value, upper: bool) -> Value:
    """The regularised incomplete gamma function where it is 0 or 1, and else NaN."""
    none = (x.to("eq", 0) & (a > 0)) | (a.to("eq", math.inf) & (x >= 0) & (x < math.inf))
    whole = (a.to("eq", 0) & (x > 0)) | (x.to("eq", math.inf) & (a >= 0) & (a < math.inf))
    return none.choose(float(upper), whole.choose(float(not upper), math.nan))


def gamma_start(a: Value, x: Value, upper: bool) -> list[Any]:
    """The state of `gamma_step`, and that it is not done."""
    series, lead = x < a + 1, (a * x.to("log") - x - a.to("lgamma")).to("exp")
    d = series.choose(1 / a, 1 / (x + 1 - a))
    return [math.nan, lead * d, series.choose(lead * d, 1 / _TINY), d, 1, 0]


def gamma_step(*state: Value, upper: bool) -> list[Any]:
    """One more term of the lower tail's series or, by Lentz's method, of the upper's fraction."""
    _, total, c, d, n, a, x = state
    series, term = x < a + 1, c * x / (a + n)
    top, bottom = n * (a - n), x + 2 * n + 1 - a
    d, ratio = 1 / (top * d + bottom), bottom + top / c
    total = series.choose(total + term, total * d * ratio)
    done = series.choose(term <= _EPSILON * total, abs(d * ratio - 1) <= 4 * _EPSILON)
    result = series.choose(*((1 - total, total) if upper else (total, 1 - total)))
    return [result, total, series.choose(term, ratio), d, n + 1, done]
