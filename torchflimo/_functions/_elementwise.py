"""The rules for NumPy's and SciPy's elementwise functions on simulated values."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, special

from .. import quantiles
from ._array import RULES, Array, alike, as_array, cast, is_simulated, numbers, real, truths
from ._errors import ObstacleError

_PYTHON_KINDS = {float: "f", np.float64: "f", int: "i", np.int64: "i"}


def _same_names(home: Any, names: str) -> dict[str, Callable]:
    return {name: getattr(home, name) for name in names.split()}


_TO_FLOATS: dict[str, Callable] = {
    **_same_names(torch, "sqrt exp exp2 expm1 log log2 log10 log1p logaddexp hypot copysign"),
    **_same_names(torch, "sin cos tan sinh cosh tanh arcsin arccos arctan arctan2"),
    **_same_names(torch, "arcsinh arccosh arctanh"),
    **_same_names(special, "expit logit ndtr ndtri log_ndtr erf erfc erfcx erfinv gammaln"),
    **_same_names(special, "xlogy xlog1py gammainc gammaincc i0 entr"),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "fabs": torch.abs,
    "rint": torch.round,
    "psi": special.digamma,
    "float_power": torch.pow,
    "cbrt": lambda x: x.sign() * x.abs() ** (1 / 3),
    "heaviside": lambda x, middle: torch.where(x == 0, middle, x.sign().clamp(min=0)),
    "gamma": lambda x: x.lgamma().exp() * torch.where(x < 0, 1 - 2 * (x.floor() % 2), 1.0),
    "gammaincinv": lambda a, u: quantiles.gamma(u, a),
    "betaincinv": lambda a, b, u: quantiles.beta(u, a, b),
    "stdtrit": lambda df, u: quantiles.student_t(u, df),
}
_KEEPING_KIND: dict[str, Callable] = {
    **_same_names(torch, "negative sign square floor ceil trunc fmod fmin fmax minimum maximum"),
    "absolute": torch.abs,
    "positive": torch.clone,
}
# With the kind of the result, or None to keep that of the operands.
_OPERATORS: dict[str, tuple[Callable, str | None]] = {
    "add": (operator.add, None),
    "subtract": (operator.sub, None),
    "multiply": (operator.mul, None),
    "floor_divide": (operator.floordiv, None),
    "remainder": (operator.mod, None),
    "divide": (torch.div, "f"),
    "less": (operator.lt, "b"),
    "less_equal": (operator.le, "b"),
    "greater": (operator.gt, "b"),
    "greater_equal": (operator.ge, "b"),
    "equal": (operator.eq, "b"),
    "not_equal": (operator.ne, "b"),
}


def _operand(value: Any) -> tuple[Any, str]:
    """A plain number stays one, which spares an operation."""
    kind = _PYTHON_KINDS.get(type(value))
    if kind is not None:
        return float(value), kind
    array = as_array(value)
    return numbers(array), array.kind


def _operator(name: str, function: Callable, result: str | None) -> Callable[[Any, Any], Array]:
    def rule(first: Any, second: Any) -> Array:
        (a, one), (b, other) = _operand(first), _operand(second)
        value = function(a, b)
        if result is not None or one != "b" or other != "b":
            return Array(value, result or ("f" if "f" in (one, other) else "i"))
        if name != "multiply" and not value.ndim:  # Python's True + True is 2, and NumPy's is True
            raise ObstacleError("it does arithmetic on two truth values", "Put int() around each")
        return Array(value != 0, "b")

    return rule


def _power(base: Any, exponent: Any) -> Array:
    (a, one), (b, other) = _operand(base), _operand(exponent)
    whole = "f" not in (one, other) and not is_simulated(exponent) and np.min(real(exponent)) >= 0
    return Array(a**b, "i" if whole else "f")


def _to_floats(function: Callable) -> Callable[..., Array]:
    return lambda *values: Array(function(*map(numbers, values)))


def _keeping_kind(function: Callable) -> Callable[..., Array]:
    def rule(*values: Any) -> Array:
        tensors, kind = alike(values)
        return Array(function(*tensors), kind)

    return rule


def _logical(function: Callable) -> Callable[..., Array]:
    return lambda *values: Array(function(*map(truths, values)), "b")


def _bitwise(function: Callable) -> Callable[..., Array]:
    def rule(*values: Any) -> Array:
        tensors, kind = alike(values)
        if kind != "b":
            raise ObstacleError("it works on the bits of integers", "Use // and %")
        return Array(function(*tensors), kind)

    return rule


def _test(function: Callable[[Tensor], Tensor]) -> Callable[[Any], Array]:
    return lambda value: Array(function(numbers(value)), "b")


def _where(condition: Any, *cases: Any) -> Array:
    if not cases:
        raise selecting()
    tensors, kind = alike(cases)
    return Array(torch.where(truths(condition), *tensors), kind)


def selecting() -> ObstacleError:
    return ObstacleError(
        "it selects by simulated values, so that the length of the result varies",
        "Keep every element, and write np.where(mask, x, 0) in place of x[mask]",
    )


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Array:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = as_array(a) if low is None else np.maximum(as_array(a), low)
    return a if high is None else np.minimum(a, high)


def _round(a: Any, decimals: int = 0) -> Array:
    scale, a = 10.0**decimals, as_array(a)
    return Array((a.tensor * scale).round() / scale if decimals else a.tensor.round(), a.kind)


def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Array:
    return Array(numbers(x).nan_to_num(nan, posinf, neginf), as_array(x).kind)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Array:
    a, b = as_array(a), as_array(b)
    return (a == b) | ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b))


_CONNECTIVES = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}
RULES.update(
    {name: _to_floats(function) for name, function in _TO_FLOATS.items()}
    | {name: _keeping_kind(function) for name, function in _KEEPING_KIND.items()}
    | {name: _operator(name, *entry) for name, entry in _OPERATORS.items()}
    | {f"logical_{name}": _logical(function) for name, function in _CONNECTIVES.items()}
    | {f"bitwise_{name}": _bitwise(function) for name, function in _CONNECTIVES.items()}
    | {name: _test(getattr(torch, name)) for name in ("isnan", "isinf", "isfinite")},
    logical_not=_logical(operator.invert),
    invert=_bitwise(operator.invert),
    power=_power,
    reciprocal=lambda x: cast(1 / as_array(x), as_array(x).kind),
    divmod=lambda a, b: (as_array(a) // b, as_array(a) % b),
    where=_where,
    select=_select,
    clip=_clip,
    round=_round,
    around=_round,
    nan_to_num=_nan_to_num,
    isclose=_isclose,
)
