"""Short cuts for the usual draws on real numbers, where Python's own overhead is the whole cost.

They give the same numbers as the general methods, to which they leave all other arguments.
"""

import bisect
import itertools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.special import cython_special as scalar

from ._counts import binomial_number, poisson_number
from ._generator import NUMBERS, Generator, as_shape
from ._laws import LARGEST_RATE, SUM_TOLERANCE
from ._streams import Streams

_MOST_LISTED = 64  # probabilities, up to which Python's lists are quicker than arrays


def single_uniforms(streams: Streams) -> Callable[[], float]:
    """The quickest way to one uniform, for a method that the user's code calls directly."""
    singles, frame_at = streams.singles, sys._getframe

    def single() -> float:
        frame = frame_at(2)
        draw = singles.get(id(frame.f_code) + frame.f_lasti)
        return streams.first_single(frame) if draw is None else draw()

    return single


def _listed(p: Any) -> list[float] | None:
    """Probabilities that are few, and certainly valid."""
    if type(p) is np.ndarray and p.ndim == 1 and len(p) <= _MOST_LISTED:
        p = p.tolist()
    if type(p) not in (list, tuple) or not NUMBERS.issuperset(map(type, p)):
        return None
    return p if abs(sum(p) - 1) < SUM_TOLERANCE and min(p) >= 0 and max(p) <= 1 else None


class RealGenerator(Generator):
    def __init__(self, streams: Streams, legacy: bool = False) -> None:
        super().__init__(streams, legacy)
        self._single, self._streams = single_uniforms(streams), streams

    def _many(self, size: Any) -> Any:
        return self._streams.uniforms(as_shape(size), sys._getframe(2))

    def random(self, size: Any = None, *args: Any, **named: Any) -> Any:
        if args or named:
            return super().random(size, *args, **named)
        return self._single() if size is None else self._many(size)

    def rand(self, *shape: int) -> Any:
        return self._many(shape) if shape else self._single()

    def randn(self, *shape: int) -> Any:
        return special.ndtri(self._many(shape)) if shape else scalar.ndtri(self._single())

    def standard_normal(self, size: Any = None, *args: Any, **named: Any) -> Any:
        if args or named:
            return super().standard_normal(size, *args, **named)
        return scalar.ndtri(self._single()) if size is None else special.ndtri(self._many(size))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if type(low) not in NUMBERS or type(high) not in NUMBERS or not low <= high:
            return super().uniform(low, high, size)
        u = self._single() if size is None else self._many(size)
        return float(low) + float(high - low) * u

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        if type(scale) not in NUMBERS or not (scale := float(scale)) >= 0.0:
            return super().exponential(scale, size)
        return -scale * (
            math.log1p(-self._single()) if size is None else np.log1p(-self._many(size))
        )

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if type(loc) not in NUMBERS or type(scale) not in NUMBERS or not scale >= 0.0:
            return super().normal(loc, scale, size)
        z = scalar.ndtri(self._single()) if size is None else special.ndtri(self._many(size))
        return float(loc) + float(scale) * z

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(mean) in NUMBERS and type(sigma) in NUMBERS and sigma >= 0.0:
            return math.exp(float(mean) + float(sigma) * scalar.ndtri(self._single()))
        return super().lognormal(mean, sigma, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        single = size is None and type(shape) in NUMBERS and type(scale) in NUMBERS
        if single and shape > 0.0 and scale >= 0.0:
            return float(scale) * scalar.gammaincinv(float(shape), self._single())
        return super().gamma(shape, scale, size)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(lam) in NUMBERS and 0.0 <= (lam := float(lam)) < LARGEST_RATE:
            return poisson_number(self._single(), lam)
        return super().poisson(lam, size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        single = size is None and type(n) in NUMBERS and type(p) in NUMBERS
        if single and n >= 0 and 0.0 <= (p := float(p)) <= 1.0:
            return binomial_number(self._single(), int(n), p)
        return super().binomial(n, p, size)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        if size is not None or type(n) not in NUMBERS or not n >= 0 or not (p := _listed(pvals)):
            return super().multinomial(n, pvals, size)
        counts, left, rest = [], int(n), 1.0
        for share in p[:-1]:
            chance = share / rest if rest > share else 1.0 * (share > 0)
            counts.append(binomial_number(self._single(), left, chance))
            left, rest = left - counts[-1], rest - share
        return np.array([*counts, left])

    def integers(self, low: Any, high: Any = None, *args: Any, **named: Any) -> Any:
        start, stop = (0, low) if high is None else (low, high)
        single = not (args or named) and type(start) in NUMBERS and type(stop) in NUMBERS
        if single and 0 < (width := int(stop) - int(start)) < LARGEST_RATE:
            return int(start) + int(self._single() * width)
        return super().integers(low, high, *args, **named)

    def choice(self, a: Any, size: Any = None, *args: Any, **named: Any) -> Any:
        plain = size is None and not args and named.keys() <= {"p"}
        if not plain or not (type(a) in (int, list, tuple) or np.ndim(a) == 1):
            return super().choice(a, size, *args, **named)
        n = a if type(a) is int else len(a)
        if named.get("p") is None and n > 0:
            position = int(self._single() * n)
        elif (p := _listed(named.get("p"))) and len(p) == n:
            cumulative = list(itertools.accumulate(p))
            position = bisect.bisect_left(cumulative, self._single() * cumulative[-1])
        else:
            return super().choice(a, **named)
        return position if type(a) is int else np.asarray(a)[position]
