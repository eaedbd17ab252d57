"""A stand-in for the generators of Python's `random` module."""

import math
import random
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._array import Array, as_array
from ._generator import Generator, refuse_seeding
from ._real_generator import single_uniforms
from ._streams import Streams


class Random(random.Random):
    """It draws as the NumPy stand-in does. The inherited methods draw through `random`."""

    def __new__(cls, *_: Any) -> "Random":
        return super().__new__(cls, 0)  # type: ignore[call-arg]  # no seed from the system

    def __init__(self, rng: Generator) -> None:
        self._rng = rng

    seed = setstate = staticmethod(refuse_seeding)

    def random(self) -> Any:
        return self._rng.rand()

    def getrandbits(self, k: int) -> int:
        return int.from_bytes(self._rng.bytes(-(-k // 8))) >> (-k % 8)

    def _randbelow(self, n: int) -> Any:
        """What `shuffle`, `sample` and the like call."""
        return self._rng.integers(n) if n < 2**63 else self.getrandbits(n.bit_length() + 64) % n

    def randrange(self, start: Any, stop: Any = None, step: Any = 1) -> Any:
        start, stop = (0, start) if stop is None else (start, stop)
        return start + step * self._rng.integers(-((start - stop) // step))

    def choice(self, seq: Sequence) -> Any:  # type: ignore[override]
        position = self._rng.integers(len(seq))
        return as_array(seq)[position] if type(position) is Array else seq[position]

    def expovariate(self, lambd: Any = 1.0) -> Any:
        return self._rng.standard_exponential() / lambd

    def gauss(self, mu: Any = 0.0, sigma: Any = 1.0) -> Any:
        return mu + sigma * self._rng.randn()

    normalvariate = gauss

    def lognormvariate(self, mu: Any, sigma: Any) -> Any:
        return np.exp(self.gauss(mu, sigma))

    def gammavariate(self, alpha: Any, beta: Any) -> Any:
        return self._rng.gamma(alpha, beta)

    def betavariate(self, alpha: Any, beta: Any) -> Any:
        return self._rng.beta(alpha, beta)

    def paretovariate(self, alpha: Any) -> Any:
        return 1 + self._rng.pareto(alpha)

    def weibullvariate(self, alpha: Any, beta: Any) -> Any:
        return alpha * self._rng.weibull(beta)

    def binomialvariate(self, n: Any = 1, p: Any = 0.5) -> Any:
        return self._rng.binomial(n, p)

    def __deepcopy__(self, _: dict) -> "Random":
        return self


class RealRandom(Random):
    """With short cuts for the draws of an event-by-event simulation."""

    def __init__(self, rng: Generator, streams: Streams) -> None:
        super().__init__(rng)
        self._single = single_uniforms(streams)

    def random(self) -> float:
        return self._single()

    def uniform(self, a: float, b: float) -> float:
        return a + (b - a) * self._single()

    def expovariate(self, lambd: float = 1.0) -> float:
        return -math.log1p(-self._single()) / lambd

    _randbelow = Random._randbelow  # or the base class would choose one that skips about
