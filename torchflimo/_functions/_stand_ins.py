"""What the private copy of a function finds in place of generators and of NumPy's functions."""

import copy
import functools
import math
import random
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType
from typing import Any, NoReturn

import numpy as np
import torch

from . import _indexing, _reductions  # noqa: F401  (they fill RULES)
from ._array import Array, apply, as_array, cast, is_simulated, name_of, real, reject
from ._bytecode import catching_line
from ._errors import ObstacleError, is_library, quoted
from ._generator import BatchSource, Generator, refuse_seeding
from ._python_random import Random, RealRandom
from ._real_generator import RealGenerator
from ._scipy_laws import is_scipy_law, stand_in_law
from ._streams import Streams
from ._torch_mode import NOISE, by_quantile, draws_by_function

_SEEDED_BITS = 4  # words of 53 bits from which a bit generator without a seed gets one
_SEEDING = ("numpy.random", "torch.random", "pyro.")
_MATH_NAMES = {
    "fsum": "sum",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "pow": "float_power",
    "lgamma": "gammaln",
}
_MATH_RAISES = ("log", "log2", "log10", "log1p", "sqrt", "pow", "asin", "acos", "acosh", "atanh")


class _StandsFor(type):
    """A class that passes for another, and makes its instances in its own way."""

    stands_for: type
    make: Callable[..., Any]

    def __call__(cls, *args: Any, **named: Any) -> Any:
        return cls.make(*args, **named)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, cls.stands_for)

    def __getattr__(cls, name: str) -> Any:
        if name == "dtype":  # how NumPy reads a type
            return np.dtype(cls.stands_for)
        return getattr(cls.stands_for, name)


def _class_for(kind: type, make: Callable[..., Any]) -> type:
    return _StandsFor(kind.__name__, (), {"stands_for": kind, "make": staticmethod(make)})


class RealStandIns:
    """For one simulation at a time: only the sources of randomness are replaced."""

    def __init__(self, streams: Streams) -> None:
        self.rng: Generator = RealGenerator(streams)
        self.legacy: Generator = RealGenerator(streams, legacy=True)
        self.random: Random = RealRandom(self.rng, streams)
        self.builtins: dict[str, Any] = {}

    def find(self, value: Any) -> Any:
        """The stand-in, or else the value itself."""
        if isinstance(value, np.random.Generator):
            return self.rng
        if isinstance(value, np.random.RandomState):
            return self.legacy
        if isinstance(value, random.Random):
            return self.random
        if isinstance(value, torch.Generator):
            return NOISE
        if isinstance(value, type):
            return self._class(value)
        if is_scipy_law(value):
            return stand_in_law(value, self.rng)
        if draws_by_function(type(value)):
            twin = copy.copy(value)
            twin.__class__ = by_quantile(value.__class__)
            return twin
        return self._function(value) if callable(value) else value

    def array(self, values: np.ndarray) -> Any:
        """For the private copy of an array."""
        return values

    def _class(self, kind: Any) -> type:
        if kind is np.random.RandomState:
            return _class_for(kind, functools.partial(self._generator, kind, self.legacy))
        if kind is random.Random or kind is random.SystemRandom:
            return _class_for(kind, functools.partial(self._generator, kind, self.random))
        if issubclass(kind, np.random.BitGenerator | np.random.SeedSequence):
            return _class_for(kind, functools.partial(self._seeded, kind))
        return by_quantile(kind) if draws_by_function(kind) else kind

    def _function(self, function: Any) -> Any:
        if function is np.random.default_rng:
            return functools.partial(self._generator, function, self.rng)
        home, name = str(getattr(function, "__module__", "")), getattr(function, "__name__", "")
        if name in ("seed", "manual_seed", "set_rng_seed") and home.startswith(_SEEDING):
            return refuse_seeding
        if function is np.empty or function is np.empty_like:  # so that a run repeats
            return np.zeros if function is np.empty else np.zeros_like
        if name in ("ranf", "sample") and home.startswith("numpy.random"):
            return self.legacy.random_sample
        return function

    def _generator(self, make: Callable[..., Any], ours: Any, *args: Any, **named: Any) -> Any:
        """With a seed of its own, a generator is a fixed design."""
        seed = next(iter((*args, *named.values())), None)
        if seed is None or make is random.SystemRandom:
            return ours
        return seed if isinstance(seed, Generator) else fixed_design(make, *args, **named)

    def _seeded(self, kind: type, *args: Any, **named: Any) -> Any:
        if all(each is None for each in (*args, *named.values())):
            return kind([int(each) for each in self.rng.integers(2**53, size=_SEEDED_BITS)])
        return fixed_design(kind, *args, **named)


def fixed_design(make: Callable[..., Any], *args: Any, **named: Any) -> Any:
    """A generator with the function's own seed. `no_entropy` watches for this call."""
    return make(*real(args), **named)


class BatchStandIns(RealStandIns):
    """For a run on tensors: functions that need real numbers are replaced too.

    With `tensors`, the function computes with PyTorch, and gets tensors back from them.
    """

    def __init__(self, tensors: bool) -> None:
        self.rng, self.legacy = Generator(BatchSource()), Generator(BatchSource(), legacy=True)
        self.random, self._tensors = Random(self.rng), tensors
        self.builtins = {
            "max": self._on_numbers(max, functools.partial(_extreme, np.greater)),
            "min": self._on_numbers(min, functools.partial(_extreme, np.less)),
            "float": self._class(float),
            "int": self._class(int),
        }

    def array(self, values: np.ndarray) -> Any:
        plain = type(values) is np.ndarray and values.ndim and values.dtype.kind in "biuf"
        return Array.known(values) if plain and not self._tensors else values

    def _class(self, kind: type) -> type:
        if kind in (float, np.float64, int, np.int64):
            letter = "f" if issubclass(kind, float) else "i"
            return _class_for(kind, self._on_numbers(kind, lambda x: cast(x, letter).reshape(())))
        return super()._class(kind)

    def find(self, value: Any) -> Any:
        if value is np.r_ or value is np.c_:
            return _Joining(value)
        return super().find(value)

    def _function(self, function: Any) -> Any:
        function = super()._function(function)
        home = str(getattr(function, "__module__", "")).partition(".")[0]
        if (obstacle := _never_on_tensors(function)) is not None:
            return _raising(obstacle)
        if home == "math":
            return self._on_numbers(function, functools.partial(_math, function.__name__))
        if function is torch.from_numpy:
            return torch.as_tensor
        lifted = home in ("numpy", "scipy") or isinstance(function, np.ufunc)
        return _Lifted(function) if lifted and not self._tensors else function

    def _on_numbers(self, function: Callable[..., Any], rule: Callable[..., Array]) -> Any:
        def either(*args: Any, **named: Any) -> Any:
            args = tuple(list(each) if hasattr(each, "__next__") else each for each in args)
            if named or not is_simulated(args):
                return function(*args, **named)
            result = rule(*args)
            return result.tensor if self._tensors else result

        return either


def _never_on_tensors(function: Any) -> ObstacleError | None:
    """On tensors these could differ so seldom that no comparison would show it."""
    if isinstance(function, FunctionType):
        code = function.__code__
        if is_library(function.__globals__.get("__name__")) or not (line := catching_line(code)):
            return None
        return ObstacleError(
            f"it catches errors, which tensors do not raise{quoted(code.co_filename, line)}",
            "Avoid the error with np.where or np.maximum, or let that simulation fail",
        )
    maker, home = type(function).__module__.partition(".")[0], getattr(function, "__module__", None)
    compiled = isinstance(function, BuiltinFunctionType) or "cython" in type(function).__name__
    if maker in ("numba", "ctypes") or (compiled and home and not is_library(home)):
        return ObstacleError("it calls compiled code", "Call the plain Python function instead")
    return None


def _raising(obstacle: ObstacleError) -> Callable[..., NoReturn]:
    def function(*args: Any, **named: Any) -> NoReturn:
        raise obstacle

    return function


class _Lifted:
    """A function of NumPy's or SciPy's that takes simulated values, even in lists."""

    def __init__(self, function: Any, name: str | None = None) -> None:
        self.stands_for, self._name = function, name or name_of(function)

    def __call__(self, *args: Any, **named: Any) -> Any:
        if "out" in named:
            return self.stands_for(*args, **named)
        return apply(self._name, self.stands_for, args, named)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.stands_for, name)
        return _Lifted(found, f"{self._name}.{name}") if callable(found) else found


class _Joining:
    """np.r_ or np.c_."""

    def __init__(self, joiner: Any) -> None:
        self._join = joiner.__getitem__

    def __getitem__(self, parts: Any) -> Any:
        if is_simulated(parts):
            return _indexing.moving(self._join, {0: ""})(parts)
        return Array.known(self._join(real(parts)))


def _extreme(beats: np.ufunc, *values: Any) -> Any:
    """As Python's max and min, in which the first of equals wins, and a later NaN never does."""
    candidates = values if len(values) > 1 else values[0]
    best, *others = candidates
    for each in others:
        best = np.where(beats(as_array(each), best), each, best)
    return as_array(best)


def _math(name: str, *values: Any) -> Array:
    if name == "log" and len(values) == 2:
        return _math(name, values[0]) / _math(name, values[1])
    result = apply(_MATH_NAMES.get(name, name), math.isnan, tuple(map(as_array, values)), {})
    if name in _MATH_RAISES:
        reject(~np.isfinite(result), "math domain error")
    return cast(result, "i") if name in ("floor", "ceil", "trunc") else result
