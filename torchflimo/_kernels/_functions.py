"""Special functions in terms of the primitive operations, without branches.

The elementary ones take the precision that they serve. The others are for doubles.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from ._program import Value

# log 2 and pi / 2 in parts, the first with trailing zeros (Cody and Waite 1980).
_LOG_2 = {True: (0.6931471803691238, 1.9082149292705877e-10), False: (0.693359375, -2.12194440e-4)}
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
SHIFT = 10  # from here on, Stirling's series is exact to rounding
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_ERFCX_CENTRE = 4.0  # (x - 4) / (x + 4) maps x >= 0 to [-1, 1) (Shepherd and Laframboise 1981)

# Wichura's (1988) algorithm AS 241: numerators and denominators, from the constant term up.
_CENTRE = (
    (3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946),
    (45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227),
    (1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751),
    (21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854),
)
_TAIL = (
    (1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045),
    (1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 7.745450142783414e-4),
    (1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851),
    (0.14810397642748008, 0.015198666563616457, 5.475938084995345e-4, 1.0507500716444169e-9),
)
_FAR_TAIL = (
    (6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487),
    (0.026532189526576124, 0.0012426609473880784, 2.7115555687434876e-5, 2.0103343992922881e-7),
    (1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615),
    (7.868691311456133e-4, 1.8463183175100548e-5, 1.421511758316446e-7, 2.0442631033899397e-15),
)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """From the constant term up. Even and odd terms run side by side, which hides latency."""
    square = x * x

    def horner(terms: Sequence[float]) -> Value | float:
        total: Value | float = terms[-1]
        for term in terms[-2::-1]:
            total = square.to("fma", total, term)
        return total

    return x.to("fma", horner(coefficients[1::2]), horner(coefficients[::2]))


def _powers(series: Chebyshev) -> list[float]:
    return [float(each) for each in series.convert(kind=Polynomial).coef]


def _economised(taylor: Sequence[float], low: float, high: float, n_terms: int) -> list[float]:
    """Fewer terms that are nearly the best on [low, high] (Lanczos's economisation)."""
    series = Polynomial(taylor).convert(domain=[low, high], kind=Chebyshev)
    return _powers(series.truncate(n_terms))


def _halvings(x: Value, double: bool) -> tuple[Value, Value]:
    """e^x = 2^k (1 + f), as k and f."""
    k = (x * (1 / math.log(2))).to("round")
    high, low = _LOG_2[double]
    r = k.to("fma", -low, k.to("fma", -high, x))
    taylor = [1 / math.factorial(n) for n in range(2, 20)]
    rest = polynomial(r, _economised(taylor, -0.35, 0.35, 11 if double else 5))
    return k, (r * r).to("fma", rest, r)


def _reduce_exponential(x: Value, double: bool) -> tuple[Value, Value, Value]:
    """e^x = a b (1 + f), as f, a and b. Two powers of two reach subnormals and infinity."""
    x = x.to("max", -750 if double else -105).to("min", 711 if double else 90)
    k, fraction = _halvings(x, double)
    half = (k * 0.5).to("floor")
    return fraction, half.to("power_of_two"), (k - half).to("power_of_two")


def exp(x: Value, double: bool) -> Value:
    fraction, first, second = _reduce_exponential(x, double)
    return fraction.to("fma", first, first) * second


def expm1(x: Value, double: bool) -> Value:
    fraction, first, second = _reduce_exponential(x.to("max", -60), double)
    scale = first * second
    huge = fraction.to("fma", first, first) * second
    return (x > 60).choose(huge, fraction.to("fma", scale, scale - 1))


def log(x: Value, double: bool) -> Value:
    subnormal = x < (2.0**-1022 if double else 2.0**-126)
    normal = subnormal.choose(x * 2.0**54, x)
    mantissa = normal.to("mantissa")
    large = mantissa > math.sqrt(2)
    f = large.choose(mantissa * 0.5, mantissa) - 1
    k = normal.to("exponent") + large - subnormal.choose(54, 0)
    # log(1 + f) = 2 atanh s = f - s (f - s^2 P(s^2)), and |s| < 0.172.
    s = f / (2 + f)
    taylor = [2 / (2 * n + 3) for n in range(16)]
    rest = polynomial(s * s, _economised(taylor, 0.0, 0.172**2, 7 if double else 3))
    high, low = _LOG_2[double]
    result = k.to("fma", high, f + s.to("fma", (s * s).to("fma", rest, -f), k * low))
    special_value = x.to("eq", 0).choose(-math.inf, (x < 0).choose(math.nan, x))
    return ((x > 0) & (x < math.inf)).choose(result, special_value)


def log1p(x: Value, double: bool) -> Value:
    """The logarithm of the rounded sum, corrected by what rounding lost."""
    total = 1 + x
    lost = (x - (total - 1)) / total
    return total.to("log") + lost.is_nan().choose(0, lost)


def tanh(x: Value, double: bool) -> Value:
    k, fraction = _halvings((-2 * abs(x)).to("max", -60), double)
    scale = k.to("power_of_two")
    t = fraction.to("fma", scale, scale - 1)
    return (t / (t + 2)).to("copysign", x)


def sigmoid(x: Value, double: bool) -> Value:
    return 1 / (1 + exp(-x, double))


def power(x: Value, y: Value) -> Value:
    """Its relative error is about |y log x| roundings."""
    size = abs(x).to("eq", 1).choose(1, (y * abs(x).to("log")).to("exp"))
    whole = y.to("round").to("eq", y)
    odd = whole & (y * 0.5).to("round").to("ne", y * 0.5)
    invalid = (x < 0) & (x > -math.inf) & ~whole
    result = invalid.choose(math.nan, odd.choose(size.to("copysign", x), size))
    return y.to("eq", 0).choose(1, result)


def sine(x: Value, quarter_turns: int) -> Value:
    """sin(x + quarter_turns pi / 2), for |x| up to about 1e15."""
    k = (x * (2 / math.pi)).to("round")
    r = x
    for part in _HALF_PI:
        r = k.to("fma", -part, r)
    r = r.to("max", -1).to("min", 1)
    terms = [(-1) ** (n // 2) / math.factorial(n) for n in range(20)]
    odd = (r * r * r).to("fma", polynomial(r * r, terms[3::2]), r)
    even = (r * r).to("fma", polynomial(r * r, terms[2::2]), 1)
    turns = k + quarter_turns
    turns = turns - 4 * (turns * 0.25).to("floor")
    value = (turns.to("eq", 0) | turns.to("eq", 2)).choose(odd, even)
    value = (turns >= 2).choose(-value, value)
    return value if quarter_turns else x.to("eq", 0).choose(x, value)  # -0 keeps its sign


def atan(x: Value) -> Value:
    """Reduced to |t| <= tan(pi / 8), by a turn of pi / 4 or pi / 2."""
    size, reach = abs(x), math.sqrt(2) - 1
    large, middling = size > 1 / reach, size > reach
    above = large.choose(-1, middling.choose(size - 1, size))
    t = above / large.choose(size, middling.choose(size + 1, 1))
    taylor = [(-1) ** (n + 1) / (2 * n + 3) for n in range(26)]
    angle = (t * t * t).to("fma", polynomial(t * t, _economised(taylor, 0.0, reach**2, 12)), t)
    return (large.choose(math.pi / 2, middling.choose(math.pi / 4, 0)) + angle).to("copysign", x)


@functools.cache
def _erfcx_coefficients() -> list[float]:
    """Of (1 + 2 x) erfcx(x), which is nearly constant, in t = (x - 4) / (x + 4)."""

    def flattened(t: np.ndarray) -> np.ndarray:
        x = _ERFCX_CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * special.erfcx(x) - 1.25

    nodes = np.polynomial.chebyshev.chebpts1(400)  # many, so that their rounding averages out
    series = Chebyshev.fit(nodes, flattened(nodes), 23, domain=[-1, 1]) + 1.25
    return _powers(series)


def _scaled_tail(size: Value) -> Value:
    """erfcx of a number that is not negative."""
    t = 1 - 2 * _ERFCX_CENTRE / (size + _ERFCX_CENTRE)
    return polynomial(t, _erfcx_coefficients()) * 0.5 / (0.5 + size)


def _exp_of_square(x: Value, sign: int) -> Value:
    """e^(sign x^2), with the rounding of the square made good."""
    x = abs(x).to("min", 30)
    square = x * x
    return (sign * square).to("exp") * (1 + sign * x.to("fma", x, -square))


def erfcx(x: Value) -> Value:
    tail = _scaled_tail(abs(x))
    return (x < 0).choose(2 * _exp_of_square(x, 1) - tail, tail)


def erfc(x: Value) -> Value:
    tail = _scaled_tail(abs(x)) * _exp_of_square(x, -1)
    return x.to("eq", 0).choose(1, (x < 0).choose(2 - tail, tail))


def erf(x: Value) -> Value:
    taylor = [
        (-1) ** n * 2 / math.sqrt(math.pi) / math.factorial(n) / (2 * n + 1) for n in range(18)
    ]
    far = (1 - abs(x).to("erfc")).to("copysign", x)
    return (abs(x) < 1).choose(x * polynomial(x * x, taylor), far)


def _ratio_terms(r: Value, table: Sequence[tuple[float, ...]]) -> tuple[Value, Value]:
    return polynomial(r, table[0] + table[1]), polynomial(r, table[2] + table[3])


def normal_score(offset: Value, tail: Value) -> Value:
    """The normal quantile of 1/2 + offset, given its smaller tail too. NaN in the far tails."""
    r = (-tail.to("log")).to("sqrt")
    central = abs(offset) <= 0.425
    top, bottom = _ratio_terms(0.180625 - offset * offset, _CENTRE)
    tail_top, tail_bottom = _ratio_terms(r - 1.6, _TAIL)
    top = central.choose(offset * top, tail_top.to("copysign", offset))
    return (r <= 5).choose(top / central.choose(bottom, tail_bottom), math.nan)


def far_normal_score(offset: Value, tail: Value) -> Value:
    top, bottom = _ratio_terms((-tail.to("log")).to("sqrt") - 5, _FAR_TAIL)
    return tail.to("eq", 0).choose(math.inf, top / bottom).to("copysign", offset)


def _mirrored(x: Value) -> tuple[Value, Value, Value]:
    """For the reflection formulas: whether x <= 0, then 1 - x or x, and pi x modulo pi."""
    left = x <= 0
    return left, left.choose(1 - x, x), math.pi * (x - x.to("round"))


def lgamma(x: Value) -> Value:
    """Near its zeros, the error is a few roundings of log Gamma(10), not of the result."""
    left, y, angle = _mirrored(x)
    near = y < SHIFT
    product = functools.reduce(Value.__mul__, [y + j for j in range(SHIFT)])
    far = near.choose(y + SHIFT, y)
    terms = [b / (2 * n + 2) / (2 * n + 1) for n, b in enumerate(BERNOULLI)]
    value = (far - 0.5) * (far.to("log") - 1) + polynomial(1 / (far * far), terms) / far
    value = value + (math.log(2 * math.pi) - 1) / 2 - near.choose(product, 1).to("log")
    value = (y.to("eq", 1) | y.to("eq", 2)).choose(0, value)
    value = left.choose(math.log(math.pi) - abs(angle.to("sin")).to("log") - value, value)
    return (abs(x).to("eq", math.inf) | (left & angle.to("eq", 0))).choose(math.inf, value)


def digamma(x: Value) -> Value:
    left, y, angle = _mirrored(x)
    far = y + SHIFT
    terms = [0.0, *(b / (2 * n + 2) for n, b in enumerate(BERNOULLI))]
    value = far.to("log") - 0.5 / far - polynomial(1 / (far * far), terms)
    value = value - sum(1 / (y + j) for j in reversed(range(SHIFT)))
    mirror = value - math.pi * angle.to("cos") / angle.to("sin")
    pole = x.to("eq", 0).choose(-1 / x, math.nan)
    return left.choose(angle.to("eq", 0).choose(pole, mirror), value)


def trigamma(x: Value) -> Value:
    left, y, angle = _mirrored(x)
    far = y + SHIFT
    value = (polynomial(1 / (far * far), [1.0, *BERNOULLI]) + 0.5 / far) / far
    value = value + sum(1 / ((y + j) * (y + j)) for j in reversed(range(SHIFT)))
    cosecant = math.pi / angle.to("sin")
    return left.choose(cosecant * cosecant - value, value)
