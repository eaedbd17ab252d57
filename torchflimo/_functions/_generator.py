"""A NumPy generator that draws from fixed uniforms. It has the methods of `RandomState` too."""

import inspect
import math
import operator
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from . import _laws as laws
from ._array import CURRENT, Array, as_array, is_simulated, real, reject
from ._errors import RefusalError, users_line
from ._streams import without_quantile

NUMBERS = frozenset((float, int, np.float64, np.int64))
_IGNORED = ("dtype", "method", "check_valid", "tol", "shuffle")  # they leave a law as it is


class Source(Protocol):
    @property
    def in_order(self) -> bool: ...

    def uniforms(self, shape: tuple[int, ...]) -> Any: ...

    def generator(self, law: str) -> np.random.Generator: ...


class BatchSource:
    """The uniforms of the run on tensors that is under way."""

    in_order = True

    def uniforms(self, shape: tuple[int, ...]) -> Array:
        u = CURRENT.get().take(shape)
        return Array(u.clone() if shape else u)

    def generator(self, law: str) -> np.random.Generator:
        raise without_quantile(law)


def refuse_seeding(*_: Any, **__: Any) -> None:
    if any(seed is not None for seed in (*_, *__.values())):
        raise RefusalError(
            f"The function seeds a generator that outlives it{users_line()}, so every simulation "
            "would be the same. Remove that line: seed= makes a fit repeatable. For a fixed "
            "design, make a generator inside the function, as in np.random.default_rng(0)."
        )


def as_shape(size: Any) -> tuple[int, ...]:
    if size is None:
        return ()
    many = type(size) is tuple or (type(size) is not int and np.ndim(size))
    return tuple(map(operator.index, size)) if many else (operator.index(size),)


class Generator(np.random.Generator):
    """Each law in `_laws` is drawn through its quantile, and any other by NumPy's own sampler."""

    def __init__(self, source: Source, legacy: bool = False) -> None:
        super().__init__(np.random.PCG64(0))
        self._source, self._legacy = source, legacy

    def parameter(self, value: Any) -> Any:
        """A number or an array of the kind that the uniforms are."""
        if type(value) in NUMBERS:
            return value
        if isinstance(self._source, BatchSource):
            return as_array(value) if is_simulated(value) else np.asarray(real(value))[()]
        return np.asarray(value.detach() if isinstance(value, Tensor) else value)[()]

    def draw(self, quantile: Callable[..., Any], size: Any, *args: Any, **named: Any) -> Any:
        """Of an elementwise law."""
        args = tuple(map(self.parameter, args))
        named = {name: self.parameter(value) for name, value in named.items()}
        shapes = [x.shape for x in (*args, *named.values()) if getattr(x, "shape", ())]
        shape = as_shape(size)
        if shapes:
            whole = (
                shapes[0] if shapes == [shape or shapes[0]] else np.broadcast_shapes(shape, *shapes)
            )
            if size is not None and whole != shape:
                raise ValueError(f"size {shape} does not fit parameters of shapes {shapes}.")
            shape = whole
        value = quantile(self._source.uniforms(shape), *args, **named)
        return value if shape or not isinstance(value, np.generic | np.ndarray) else value.item()

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = int, endpoint: bool = False
    ) -> Any:
        low, high = (0, low) if high is None else (low, high)
        if not is_simulated([low, high]) and np.max(real(high)) > laws.LARGEST_RATE:
            own = self._source.generator("integers of over 53 bits")
            return own.integers(low, high, size, dtype, endpoint)
        value = self.draw(laws.integers, size, low, self.parameter(high) + int(endpoint))
        return value.astype(dtype) if np.ndim(value) else value

    def choice(  # type: ignore[override]
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, axis: int = 0, **_: Any
    ) -> Any:
        a, shape = self.parameter(a), as_shape(size)
        n = np.shape(a)[axis] if np.ndim(a) else a
        if p is not None:
            p = self.parameter(p)
            if p.shape != (n,):
                raise ValueError("a and p must have the same size.")
            reject(p < 0, "Probabilities are not non-negative")
            reject(np.logical_not(abs(p.sum() - 1) < laws.SUM_TOLERANCE), "p does not sum to 1")
        if not replace:
            positions = self._distinct(n, math.prod(shape), p).reshape(shape)[()]
        elif p is None:
            positions = self.draw(laws.integers, size, 0, n)
        else:
            positions = laws.categorical(self._source.uniforms(shape), p)
        return np.take(a, positions, axis) if np.ndim(a) else positions

    def _distinct(self, n: int, count: int, p: Any) -> Any:
        """The first to arrive in a race of exponential times, which is sampling one by one."""
        if count > n:
            raise ValueError("Cannot take a larger sample than the population without replacement.")
        if p is None and not self._source.in_order:  # no parameter is involved, and it is quicker
            return self._source.generator("choice").choice(n, count, replace=False)
        times = self._source.uniforms((n.__index__(),))
        if p is not None:
            reject((p > 0).sum() < count, "Fewer non-zero entries in p than size")
            times = laws.standard_exponential(times) / p
        return np.argsort(times)[:count]

    def permutation(self, x: Any, axis: int = 0) -> Any:
        x = self.parameter(x)
        n = np.shape(x)[axis] if np.ndim(x) else x
        order = self._distinct(n, n, None)
        return np.take(x, order, axis) if np.ndim(x) else order

    def shuffle(self, x: Any, axis: int = 0) -> None:
        if isinstance(x, list):
            x[:] = [x[position] for position in self.permutation(len(x))]
        else:
            x[...] = self.permutation(x, axis)

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        alpha = self.parameter(alpha)
        return laws.dirichlet(self._source.uniforms((*as_shape(size), len(alpha))), alpha)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        n, pvals = self.parameter(n), self.parameter(pvals)
        shape = np.broadcast_shapes(as_shape(size), np.shape(n), pvals.shape[:-1])
        return laws.multinomial(self._source.uniforms((*shape, pvals.shape[-1] - 1)), n, pvals)

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None, *_: Any, **__: Any) -> Any:
        mean, cov = self.parameter(mean), self.parameter(cov)
        if mean.ndim != 1 or cov.shape != 2 * mean.shape:
            raise ValueError("mean must have shape (d,), and cov (d, d).")
        u = self._source.uniforms((*as_shape(size), len(mean)))
        return laws.multivariate_normal(u, mean, cov)

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [self] * n_children

    @property
    def bit_generator(self) -> np.random.BitGenerator:
        return self._source.generator("a bit generator").bit_generator

    def rand(self, *shape: int) -> Any:
        return self.draw(laws.random, shape or None)

    def randn(self, *shape: int) -> Any:
        return self.draw(laws.standard_normal, shape or None)

    def randint(self, low: Any, high: Any = None, size: Any = None, dtype: Any = int) -> Any:
        return self.integers(low, high, size, dtype)

    def random_sample(self, size: Any = None) -> Any:
        return self.draw(laws.random, size)

    ranf = sample = random_sample
    seed = set_state = staticmethod(refuse_seeding)

    def __deepcopy__(self, _: dict) -> "Generator":
        return self


def _by_quantile(quantile: Callable[..., Any]) -> Callable[..., Any]:
    n_parameters = len(inspect.signature(quantile).parameters) - 1

    def method(self: Generator, *args: Any, size: Any = None, **named: Any) -> Any:
        size = args[n_parameters] if len(args) > n_parameters else size
        out = named.pop("out", None)
        named = {name: value for name, value in named.items() if name not in _IGNORED}
        law = laws.legacy_uniform if self._legacy and quantile is laws.uniform else quantile
        if out is None:
            return self.draw(law, size, *args[:n_parameters], **named)
        out[...] = self.draw(law, out.shape, *args[:n_parameters], **named)
        return out

    return method


def _by_numpy(name: str) -> Callable[..., Any]:
    return lambda self, *args, **named: getattr(self._source.generator(name), name)(*args, **named)


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and _name not in vars(Generator):
        _law = laws.LAWS.get(_name)
        setattr(Generator, _name, _by_numpy(_name) if _law is None else _by_quantile(_law))
