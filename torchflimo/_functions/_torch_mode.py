"""PyTorch's random operators as quantiles of fixed uniforms.

`torch.distributions` and Pyro draw through these operators, and so need no rules of their own.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.special import ndtri

from .. import quantiles
from ._array import CURRENT, Array, as_array, is_simulated
from ._errors import InvalidDrawError
from ._streams import Streams

Uniforms = Callable[..., Tensor]  # (*shapes) -> uniforms in the shape that they broadcast to
NOISE = torch.Generator()  # stands for any generator made outside the function; it never draws
_PLACEMENT = ("dtype", "device", "generator", "requires_grad", "layout", "memory_format")
_PLAIN = frozenset((int, float, tuple, slice))
_BLANK = frozenset(("empty", "empty_like", "new_empty", "new"))
_FRESH = frozenset(
    [f"{prefix}{name}" for name in ("zeros", "ones", "full") for prefix in ("", "new_")]
    + [f"{name}_like" for name in ("zeros", "ones", "full")]
    + ["tensor", "new_tensor", "clone", "repeat", "eye"]
)
_IN_PLACE = frozenset(f"__{name}__" for name in ("setitem", "iadd", "isub", "imul", "itruediv"))


def _sized(size: tuple) -> tuple[int, ...]:
    """From the lengths as arguments, or as one argument."""
    return tuple(size[0]) if len(size) == 1 and not isinstance(size[0], int) else size


def _shape(value: Any) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def _unexpanded(parameter: Tensor) -> Tensor:
    """`sample` expands its parameters, but a quantile is far quicker for draws that share one."""
    return parameter[tuple(slice(None if stride else 1) for stride in parameter.stride())]


def _normal(u: Uniforms, mean: Any = 0.0, std: Any = 1.0, size: Any = ()) -> Tensor:
    return quantiles.normal(u(size, _shape(mean), _shape(std)), mean, std)


def _multinomial(u: Uniforms, input: Tensor, num_samples: int, replacement: bool = False) -> Tensor:
    levels = u((*input.shape[:-1], num_samples))
    return quantiles.categorical(levels, input[..., None, :], replacement)


def _randint(u: Uniforms, *args: Any, low: int = 0, high: Any = None, size: Any = None) -> Tensor:
    args, size = (args[:-1], args[-1]) if size is None else (args, size)
    low, high = (low, *args, *([] if high is None else [high]))[-2:]
    return low + (u(size) * (high - low)).floor().clamp(max=high - low - 1)


def _filling(quantile: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda u, x, *args, **named: quantile(u(x.shape), *args, **named)


# A name that ends in _ fills its first argument.
_LAWS: dict[str, Callable[..., Tensor]] = {
    "rand": lambda u, *lengths, size=(): u(size or _sized(lengths)).clone(),
    "randn": lambda u, *lengths, size=(): ndtri(u(size or _sized(lengths))),
    "rand_like": lambda u, input: u(input.shape).clone(),
    "randn_like": lambda u, input: ndtri(u(input.shape)),
    "normal": _normal,
    "poisson": lambda u, input: quantiles.poisson(u(input.shape), _unexpanded(input)),
    "bernoulli": lambda u, input, p=None: quantiles.bernoulli(
        u(input.shape), input if p is None else p
    ),
    "binomial": lambda u, count, prob: quantiles.binomial(u(count.shape, prob.shape), count, prob),
    "multinomial": _multinomial,
    "randint": _randint,
    "randint_like": lambda u, input, *args, **named: _randint(u, *args, **named, size=input.shape),
    "randperm": lambda u, n: u((n,)).argsort(),
    "_standard_gamma": lambda u, a: quantiles.gamma(u(a.shape), _unexpanded(a)),
    "_sample_dirichlet": lambda u, a: quantiles.dirichlet(u(a.shape), a),
    "normal_": lambda u, x, mean=0.0, std=1.0: _normal(u, mean, std, x.shape),
    "uniform_": _filling(lambda u, low=0.0, to=1.0: quantiles.uniform(u, low, to)),
    "exponential_": _filling(lambda u, lambd=1.0: quantiles.exponential(u, lambd)),
    "cauchy_": _filling(lambda u, median=0.0, sigma=1.0: quantiles.cauchy(u, median, sigma)),
    "log_normal_": _filling(lambda u, mean=1.0, std=2.0: quantiles.log_normal(u, mean, std)),
    "geometric_": _filling(lambda u, p: 1 + quantiles.geometric(u, p)),
    "bernoulli_": _filling(lambda u, p=0.5: quantiles.bernoulli(u, p)),
}
_INTEGERS = ("multinomial", "randint", "randperm")
_WITHOUT_PARAMETERS = ("rand", "randn", "rand_like", "randn_like", "randperm")
_SPECIAL = frozenset(
    (
        *_LAWS,
        *_BLANK,
        *_FRESH,
        "_is_all_true",
        "__bool__",
        "float",
        "as_tensor",
        "clamp_",
        "_set_grad_enabled",
    )
)


@functools.lru_cache(maxsize=1024)
def _describe(func: Any) -> tuple[str, bool, bool]:
    """Its name, whether it writes into its first argument, and whether a mode has a rule for it."""
    name = getattr(func, "__name__", "")
    writes = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
    return name, writes, name in _SPECIAL


class RealMode(TorchFunctionMode):
    """For one simulation on the CPU. Every float has one precision, whatever the code asks for."""

    dtype, device, _on_cpu = torch.float64, torch.device("cpu"), True

    def __init__(self, streams: Streams) -> None:
        super().__init__()
        self._streams, self.met_torch = streams, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.met_torch = True
        name, kept, special = _describe(func)
        if name == "__get__":
            return func(*args)
        placed, dtype = self._placed, self.dtype
        for each in args:  # most calls need no change, and a simulation makes thousands
            if type(each) is Tensor and each.dtype is dtype and self._on_cpu and each.is_cpu:
                continue
            if type(each) not in _PLAIN:
                args = (*args[:kept], *map(placed, args[kept:]))
                break
        kwargs = {key: placed(value) for key, value in kwargs.items()} if kwargs else {}
        if not special:
            return placed(func(*args, **kwargs))
        # A generator made inside the function is a fixed design.
        if name in _LAWS and kwargs.get("generator") in (None, NOISE):
            return self._draw(name, args, kwargs)
        if name == "_is_all_true" or (name == "__bool__" and _is_checking_arguments()):
            self._fail_where(~args[0], "A distribution was given invalid parameters.")
            return True
        if name == "float":
            return args[0].to(self.dtype)
        return self._compute(name, func, args, kwargs)

    def _compute(self, name: str, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if name in _BLANK and (name != "new" or isinstance(args[-1], int | torch.Size)):
            result.zero_()  # so that a run repeats
        return self._placed(result)

    def _placed(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return self.dtype if value is torch.float32 or value is torch.float64 else value
        if value.dtype is not self.dtype and value.is_floating_point():
            return value.to(self.device, self.dtype)
        return value if self._on_cpu and value.is_cpu else value.to(self.device)

    def _draw(self, name: str, args: tuple, kwargs: dict[str, Any]) -> Tensor:
        if name == "randn" and not kwargs:
            return ndtri(self._uniforms(_sized(args)))

        def uniforms(*shapes: Any) -> Tensor:
            shape = shapes[0] if len(shapes) == 1 else torch.broadcast_shapes(*shapes)
            return self._uniforms(tuple(shape))

        named = {key: value for key, value in kwargs.items() if key not in (*_PLACEMENT, "out")}
        value = _LAWS[name](uniforms, *args, **named)
        if name not in _WITHOUT_PARAMETERS:
            self._fail_where(value.isnan(), f"torch.{name} was given invalid parameters.")
        target = args[0] if name.endswith("_") else kwargs.get("out")
        if target is not None:
            return target.copy_(value)
        if name in _INTEGERS:
            return value.nan_to_num(0.0).to(kwargs.get("dtype") or torch.int64)
        return value

    def _uniforms(self, shape: tuple[int, ...]) -> Tensor:
        return torch.from_numpy(np.asarray(self._streams.uniforms(shape)))

    def _fail_where(self, condition: Tensor, message: str) -> None:
        if condition.any():
            raise InvalidDrawError(message)


class BatchMode(RealMode):
    """For the run on tensors that is under way.

    With `writes`, the function writes simulated values into tensors that it makes. These are then
    batched from the start, at the price that it cannot branch on them.
    """

    def __init__(self, writes: bool) -> None:
        TorchFunctionMode.__init__(self)
        self._batch, self._writes = CURRENT.get(), writes
        self.dtype, self.device = self._batch.dtype, self._batch.device
        self._on_cpu = self.device.type == "cpu"

    def _compute(self, name: str, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        if name == "_set_grad_enabled":  # `sample` would cut the slopes
            return None
        if name == "clamp_":  # vmap has no rule for it, and Gamma calls it
            return args[0].copy_(args[0].clamp(*args[1:], **kwargs))
        if name in ("tensor", "as_tensor") and is_simulated(args[0]):
            array = as_array(args[0])
            dtype = torch.int64 if array.kind == "i" else array.tensor.dtype
            return array.tensor.to(kwargs.get("dtype") or dtype, copy=name == "tensor")
        if name == "new" and isinstance(args[-1], int | torch.Size):
            func, args = Tensor.new_empty, (args[0], _sized(args[1:]))
        result = super()._compute(name, func, args, kwargs)
        fresh = name in _BLANK or (self._writes and name in _FRESH)
        return self._batch.writable(result) if fresh else result

    def _placed(self, value: Any) -> Any:
        if type(value) is Array:
            return as_array(value).tensor.long() if value.kind == "i" else value.tensor
        return super()._placed(value)

    def _uniforms(self, shape: tuple[int, ...]) -> Tensor:
        return self._batch.take(shape)

    def _fail_where(self, condition: Tensor, message: str) -> None:
        self._batch.fail_where(condition)


def _is_checking_arguments() -> bool:
    """These few places in torch.distributions check with `if`, and all others with one operator."""
    module = sys._getframe(2).f_globals.get("__name__")
    return module in ("torch.distributions.constraints", "torch.distributions.geometric")


def draws_by_function(kind: type) -> bool:
    """Whether a class of distribution draws through an `autograd.Function`, which defeats vmap."""
    return issubclass(kind, torch.distributions.Beta | torch.distributions.Dirichlet)


@functools.cache
def by_quantile(kind: Any) -> type:
    """A subclass that draws through the quantile function."""

    def rsample(self: Any, sample_shape: Any = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape, *self.event_shape)
        return quantiles.icdf(self, torch.rand(shape))

    return type(kind)(kind.__name__, (kind,), {"rsample": rsample, "__module__": __name__})
