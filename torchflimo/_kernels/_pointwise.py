"""PyTorch's elementwise operations, by their ATen names, in terms of the table of operations.

A rule takes the operation's arguments, with an `Array` for each tensor.
"""

import math
from collections.abc import Callable
from typing import Any

from ._symbolic import Array

_LARGEST_MULTIPLIED_POWER = 16


def apply(operation: str, *operands: Any) -> Array:
    return next(each for each in operands if isinstance(each, Array)).apply(operation, *operands)


def where(condition: Array, a: Any, b: Any) -> Array:
    return condition.choose(a, b)


def _direct(operation: str) -> Callable[..., Array]:
    return lambda *operands: apply(operation, *operands)


def _scaled(x: Any, factor: float) -> Any:
    return x if factor == 1 else x * factor


def _is_infinite(x: Array) -> Array:
    return abs(x).to("eq", math.inf)


def _clamp(x: Array, min: Any = None, max: Any = None) -> Array:
    x = x if min is None else x.to("max", min)
    return x if max is None else x.to("min", max)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Array:
    if rounding_mode == "floor":  # the rounded quotient may lie across a whole number
        quotient = ((a - _remainder(a, b)) / b).to("round")
        return where(quotient.is_nan(), (a / b).to("floor"), quotient)
    return a / b if rounding_mode is None else (a / b).to("trunc")


def _fmod(a: Any, b: Any) -> Array:
    """Exact while the quotient is below 1 / eps."""
    size, divisor = abs(a), abs(b)
    rest = apply("fma", (size / divisor).to("floor"), -divisor, size)
    rest = where(rest < 0, rest + divisor, rest).to("copysign", a)
    return where(size < divisor, a, rest)


def _remainder(a: Any, b: Any) -> Array:
    rest = _fmod(a, b)
    return where(rest.to("ne", 0) & (rest < 0).to("ne", b < 0), rest + b, rest)


def _power(x: Any, y: Any) -> Array:
    if isinstance(y, Array):
        return apply("pow", x, y)
    if abs(y) == 0.5 or (y == round(y) and 0 < abs(y) <= _LARGEST_MULTIPLIED_POWER):
        result = x.to("sqrt") if abs(y) == 0.5 else x
        for digit in bin(int(abs(y)))[3:]:
            result = result * result * x if digit == "1" else result * result
        return result if y > 0 else 1 / result
    return x.to("pow", y)


def _lerp(start: Array, end: Array, weight: Any) -> Array:
    gap = end - start
    if isinstance(weight, Array):
        return where(abs(weight) < 0.5, start + weight * gap, end + (weight - 1) * gap)
    return start + weight * gap if abs(weight) < 0.5 else end + (weight - 1) * gap


def _nan_to_num(x: Array, nan: Any, posinf: float, neginf: float) -> Array:
    finite = where(x.to("eq", math.inf), posinf, where(x.to("eq", -math.inf), neginf, x))
    return where(x.is_nan(), nan or 0.0, finite)


def _logit(x: Array, eps: float | None = None) -> Array:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return (x / (1 - x)).to("log")


def _softplus(x: Array, beta: float = 1, threshold: float = 20) -> Array:
    return where(
        x * beta > threshold, x, (x * beta).to("min", threshold).to("exp").to("log1p") / beta
    )


def _sinh(x: Array) -> Array:
    half = (0.5 * abs(x)).to("expm1")  # halves stay finite for as long as the result does
    return (0.5 * half * (1 + 1 / (half + 1)) * (half + 1 + 1 / (half + 1))).to("copysign", x)


def _cosh(x: Array) -> Array:
    half = (0.5 * abs(x)).to("exp")
    return 0.5 * half * half + 0.5 / half / half


def _asinh(x: Array) -> Array:
    size = abs(x)
    moderate = (size + size * size / (1 + (1 + size * size).to("sqrt"))).to("log1p")
    return where(size > 1e8, size.to("log") + math.log(2), moderate).to("copysign", x)


def _acosh(x: Array) -> Array:
    moderate = (x - 1 + (x - 1).to("sqrt") * (x + 1).to("sqrt")).to("log1p")
    return where(x > 1e8, x.to("log") + math.log(2), moderate)


def _atan2(y: Array, x: Array) -> Array:
    diagonal = abs(y).to("eq", abs(x))  # also 0 and 0, or two infinities
    angle = where(diagonal & (_is_infinite(x) | x.to("eq", 0)), y.to("ne", 0), abs(y / x)).to(
        "atan"
    )
    return where(apply("copysign", 1, x) < 0, math.pi - angle, angle).to("copysign", y)


def _hypot(a: Array, b: Array) -> Array:
    larger, smaller = abs(a).to("max", abs(b)), abs(a).to("min", abs(b))
    ratio = smaller / where(larger > 0, larger, 1)
    return where(
        _is_infinite(a) | _is_infinite(b), math.inf, larger * (1 + ratio * ratio).to("sqrt")
    )


def _log_ndtr(x: Array) -> Array:
    t = x * math.sqrt(0.5)
    left = (0.5 * abs(t).to("erfcx")).to("log") - t * t
    return where(x < -1, left, (-0.5 * t.to("erfc")).to("log1p"))


def _times_log(operation: str) -> Callable[[Any, Any], Array]:
    def rule(x: Any, y: Any) -> Array:
        logarithm = apply(operation, y) if isinstance(y, Array) else x.apply(operation, y)
        return where(logarithm.apply("eq", x, 0) & logarithm.apply("eq", y, y), 0, x * logarithm)

    return rule


def _gelu(x: Array, approximate: str = "none") -> Array:
    if approximate == "none":
        return 0.5 * x * (1 + (x * math.sqrt(0.5)).to("erf"))
    return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)).to("tanh"))


def _elu(x: Array, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Array:
    return scale * where(x > 0, x, alpha * (x * input_scale).to("expm1"))


def _entropy(x: Array) -> Array:
    return where(x < 0, -math.inf, where(x.to("eq", 0), 0, -x * x.to("log")))


def _doubled(times: Any) -> Any:
    return times.to("power_of_two") if isinstance(times, Array) else 2.0**times


def _bessel(scaled: str) -> Callable[[Array], Array]:
    return lambda x: x.to(scaled) * abs(x).to("exp")


def _polygamma(n: int, x: Array) -> Array:
    if n < 2:
        return x.to("trigamma" if n else "digamma")
    return (-1) ** (n + 1) * math.factorial(n) * x.apply("zeta", n + 1, x)


def _round(x: Array, decimals: int = 0) -> Array:
    if decimals < 0:
        return (x / 10.0**-decimals).to("round") * 10.0**-decimals
    return (x * 10.0**decimals).to("round") / 10.0**decimals


_SAME_NAME = (
    *("neg", "abs", "sqrt", "floor", "ceil", "trunc", "copysign", "lt", "le", "eq", "ne", "mul"),
    *("exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "atan", "erf", "erfc", "lgamma"),
    *("digamma", "sigmoid", "logaddexp"),
)

POINTWISE: dict[str, Callable[..., Any]] = {
    **{name: _direct(name) for name in _SAME_NAME},
    "add": lambda a, b, alpha=1: a + _scaled(b, alpha),
    "sub": lambda a, b, alpha=1: a - _scaled(b, alpha),
    "rsub": lambda a, b, alpha=1: b - _scaled(a, alpha),
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "fmod": _fmod,
    "remainder": _remainder,
    "addcmul": lambda x, a, b, value=1: x + _scaled(a, value) * b,
    "addcdiv": lambda x, a, b, value=1: x + _scaled(a, value) / b,
    "lerp": _lerp,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.to("sqrt"),
    "pow": _power,
    "round": _round,
    "frac": lambda x: x - x.to("trunc"),
    "sign": lambda x: (x > 0) - (x < 0),
    "sgn": lambda x: (x > 0) - (x < 0),
    "heaviside": lambda x, at_zero: where(x.to("eq", 0), at_zero, x > 0),
    "gt": lambda a, b: apply("lt", b, a),
    "ge": lambda a, b: apply("le", b, a),
    "logical_and": _direct("and"),
    "logical_or": _direct("or"),
    "logical_not": _direct("not"),
    "logical_xor": lambda a, b: apply("ne", a.to("ne", 0), a.apply("ne", b, 0)),
    "isnan": Array.is_nan,
    "isinf": _is_infinite,
    "isposinf": lambda x: x.to("eq", math.inf),
    "isneginf": lambda x: x.to("eq", -math.inf),
    "nan_to_num": _nan_to_num,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "maximum": _direct("max"),
    "minimum": _direct("min"),
    "fmax": lambda a, b: -apply("earlier", -a, -b),
    "fmin": _direct("earlier"),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "hardtanh": lambda x, min_val=-1, max_val=1: _clamp(x, min_val, max_val),
    "relu": lambda x: where(x <= 0, 0, x),
    "leaky_relu": lambda x, negative_slope=0.01: where(x > 0, x, x * negative_slope),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "elu": _elu,
    "gelu": _gelu,
    "silu": lambda x: x * x.to("sigmoid"),
    "logit": _logit,
    "softplus": _softplus,
    "log_sigmoid_forward": lambda x: (x.to("min", 0) - (-abs(x)).to("exp").to("log1p"), None),
    "special_entr": _entropy,
    "sinc": lambda x: where(x.to("eq", 0), 1, (math.pi * x).to("sin") / (math.pi * x)),
    "signbit": lambda x: apply("copysign", 1, x) < 0,
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    **{f"bitwise_{name}": _direct(f"bit_{name}") for name in ("and", "or", "xor")},
    "bitwise_not": lambda x: -1 - x,
    **dict.fromkeys(("bitwise_left_shift", "lshift"), lambda x, n: x * _doubled(n)),
    **dict.fromkeys(("bitwise_right_shift", "rshift"), lambda x, n: (x / _doubled(n)).to("floor")),
    "igamma": _direct("gammainc"),
    "igammac": _direct("gammaincc"),
    **{f"special_{name}": _direct(name) for name in ("i0e", "i1e", "zeta")},
    "i0": _bessel("i0e"),
    "special_i1": _bessel("i1e"),
    "polygamma": _polygamma,
    "exp2": lambda x: apply("pow", 2.0, x),
    "log2": lambda x: x.to("log") / math.log(2),
    "log10": lambda x: x.to("log") / math.log(10),
    "xlogy": _times_log("log"),
    "special_xlog1py": _times_log("log1p"),
    "tan": lambda x: x.to("sin") / x.to("cos"),
    "asin": lambda x: (x / ((1 - x) * (1 + x)).to("sqrt")).to("atan"),
    "acos": lambda x: 2 * ((1 - x) / (1 + x)).to("sqrt").to("atan"),
    "atan2": _atan2,
    "hypot": _hypot,
    "sinh": _sinh,
    "cosh": _cosh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": lambda x: (0.5 * (2 * abs(x) / (1 - abs(x))).to("log1p")).to("copysign", x),
    "special_erfcx": _direct("erfcx"),
    "special_log_ndtr": _log_ndtr,
    "special_ndtri": lambda u: (u - 0.5).to("score", u.to("min", 1 - u)),
    "erfinv": lambda y: (0.5 * y).to("score", 0.5 * (1 - abs(y))) * math.sqrt(0.5),
}
