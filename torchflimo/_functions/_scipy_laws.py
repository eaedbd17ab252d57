"""A stand-in for the distributions of `scipy.stats`, which leaves SciPy's own objects alone."""

import copy
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from . import _laws as laws
from ._array import as_array, is_simulated, real, reject
from ._generator import Generator

# By SciPy's name, the quantile of the standard form: (u, *shapes).
_QUANTILES: dict[str, Callable[..., Any]] = {
    "uniform": laws.random,
    "norm": laws.standard_normal,
    "halfnorm": lambda u: -special.ndtri((1 - u) / 2),
    "truncnorm": laws.truncated_normal,
    "lognorm": lambda u, s: laws.lognormal(u, 0.0, s),
    "expon": laws.standard_exponential,
    "gamma": laws.standard_gamma,
    "invgamma": lambda u, a: 1 / laws.standard_gamma(1 - u, a),
    "chi2": laws.chisquare,
    "beta": laws.beta,
    "t": laws.standard_t,
    "f": laws.f,
    "cauchy": laws.standard_cauchy,
    "laplace": laws.laplace,
    "logistic": laws.logistic,
    "gumbel_r": laws.gumbel,
    "weibull_min": laws.weibull,
    "pareto": lambda u, b: 1 + laws.pareto(u, b),
    "rayleigh": laws.rayleigh,
    "bernoulli": lambda u, p: laws.binomial(u, 1, p),
    "binom": laws.binomial,
    "poisson": laws.poisson,
    "nbinom": laws.negative_binomial,
    "geom": laws.geometric,
    "randint": laws.integers,
}
# The distribution functions of symmetric laws, which serve as links.
_LINKS = {"norm": special.ndtr, "logistic": special.expit}


def is_scipy_law(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.stats.") and hasattr(type(value), "rvs")


def stand_in_law(law: Any, rng: Generator) -> "_AnyLaw":
    """For a distribution of SciPy's, frozen or not."""
    family = getattr(law, "dist", law)
    name = getattr(family, "name", None)
    stats = sys.modules["scipy.stats"]
    if name in _QUANTILES and type(family) is type(getattr(stats, name)):
        return _Family(family, rng) if family is law else _Frozen(family, rng, law.args, law.kwds)
    return _MultivariateNormal(law, rng) if law is stats.multivariate_normal else _AnyLaw(law, rng)


class _AnyLaw:
    """It draws by SciPy's own sampler, from our generator unless the function gives another."""

    def __init__(self, law: Any, rng: Generator) -> None:
        vars(self).update(_law=law, _rng=rng, random_state=None)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._law, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "random_state":
            vars(self)["_law"] = copy.copy(self._law)
            setattr(self._law, name, value)
        vars(self)[name] = value

    def _generator(self, given: Any) -> Any:
        chosen = self.random_state if given is None else given
        return (
            self._rng
            if chosen is None or getattr(chosen, "__name__", "") == "numpy.random"
            else chosen
        )

    def rvs(self, *args: Any, random_state: Any = None, **named: Any) -> Any:
        return self._law.rvs(*real(args), random_state=self._generator(random_state), **named)

    def __call__(self, *args: Any, seed: Any = None, **named: Any) -> "_AnyLaw":
        frozen = _AnyLaw(self._law(*real(args), **named), self._rng)
        frozen.random_state = np.random.RandomState(seed) if isinstance(seed, int) else seed
        return frozen


class _MultivariateNormal(_AnyLaw):
    def rvs(  # type: ignore[override]
        self, mean: Any = None, cov: Any = 1, size: Any = 1, random_state: Any = None
    ) -> Any:
        rng = self._generator(random_state)
        if not isinstance(rng, Generator) or np.ndim(cov := rng.parameter(cov)) != 2:
            return self._law.rvs(mean, cov, size, rng)
        mean = np.zeros(len(cov)) if mean is None else mean
        return np.squeeze(rng.multivariate_normal(mean, cov, size))[()]


class _Family(_AnyLaw):
    """One with a quantile function here."""

    def rvs(self, *args: Any, random_state: Any = None, **named: Any) -> Any:
        rng = self._generator(random_state)
        if not isinstance(rng, Generator):
            return super().rvs(*args, random_state=rng, **named)
        given = self._by_name(args, named)
        quantile, size = _QUANTILES[self._law.name], given.pop("size", None)
        shapes = [given.pop(name) for name in self._shapes]
        loc, scale = given.pop("loc", 0), given.pop("scale", 1)
        if given:
            raise TypeError(f"{self._law.name}.rvs got the unexpected arguments {list(given)}.")
        return rng.draw(functools.partial(_located, quantile), size, loc, scale, *shapes)

    def cdf(self, x: Any, *args: Any, **named: Any) -> Any:
        return self._link("cdf", 1, x, args, named)

    def sf(self, x: Any, *args: Any, **named: Any) -> Any:
        return self._link("sf", -1, x, args, named)

    def _link(self, method: str, sign: int, x: Any, args: tuple, named: dict[str, Any]) -> Any:
        if self._law.name not in _LINKS or not is_simulated([x, *args, *named.values()]):
            return getattr(self._law, method)(x, *args, **named)
        given = self._by_name(args, named)
        scale = as_array(given.get("scale", 1))
        z = sign * (as_array(x) - given.get("loc", 0)) / np.where(scale > 0, scale, np.nan)
        return _LINKS[self._law.name](z)

    @property
    def _shapes(self) -> list[str]:
        return (self._law.shapes or "").replace(",", " ").split()

    def _by_name(self, args: tuple, named: dict[str, Any]) -> dict[str, Any]:
        names = [*self._shapes, "loc", *["scale"] * hasattr(self._law, "pdf"), "size"]
        return dict(zip(names[: len(args)], args, strict=True), **named)

    def __call__(self, *args: Any, **named: Any) -> "_Frozen":
        return _Frozen(self._law, self._rng, args, named)


def _located(quantile: Callable[..., Any], u: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
    reject(scale < 0, "scale < 0")
    return loc + scale * quantile(u, *shapes)


class _Frozen(_AnyLaw):
    """A `_Family` with its parameters. SciPy takes longer to freeze one than to draw from it."""

    def __init__(self, family: Any, rng: Generator, args: tuple, kwds: dict[str, Any]) -> None:
        vars(self).update(_family=_Family(family, rng), _rng=rng, random_state=None)
        vars(self).update(args=args, kwds=kwds)

    @functools.cached_property
    def _law(self) -> Any:
        return self._family._law(*real(self.args), **self.kwds)

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:  # type: ignore[override]
        rng = self._generator(random_state)
        return self._family.rvs(*self.args, **self.kwds, size=size, random_state=rng)
