"""The operations that a kernel writes out in place, in terms of those that Triton has."""

import functools
import math

from .. import _functions as functions
from .._operations import OPERATIONS
from .._program import Program, Value, build

_SERIES_REACH = 0.5  # beyond it, exp(x) - 1 loses less than two bits
_SERIES_TERMS = {True: 14, False: 7}  # for full precision at that reach, by whether it is double


def _round(x: Value, double: bool) -> Value:
    """To even. From 2^digits on, every float is whole."""
    whole = 2.0 ** (52 if double else 23)
    return (abs(x) < whole).choose((abs(x) + whole - whole).to("copysign", x), x)


def _expm1(x: Value, double: bool) -> Value:
    taylor = [1 / math.factorial(n + 2) for n in range(_SERIES_TERMS[double])]
    near = (x * x).to("fma", functions.polynomial(x, taylor), x)
    return (abs(x) < _SERIES_REACH).choose(near, x.to("exp") - 1)


_UNARY = {
    "round": _round,
    "trunc": lambda x, _: abs(x).to("floor").to("copysign", x),
    "neg": lambda x, _: x * -1,  # Triton subtracts from zero, which loses the sign of a zero
    "expm1": _expm1,
    "sigmoid": lambda x, _: 1 / (1 + (-x).to("exp")),
}
_BINARY = {
    "at_least": lambda a, b: (b > a).choose(b, a),
    "at_most": lambda a, b: (b < a).choose(b, a),
    "max": lambda a, b: ((b > a) | b.is_nan()).choose(b, a),
    "min": lambda a, b: ((b < a) | b.is_nan()).choose(b, a),
    "later": lambda a, b: ((b > a) | b.is_nan()).choose(b, a),
    "earlier": lambda a, b: ((b < a) | a.is_nan()).choose(b, a),
}


@functools.cache
def lowered(name: str, double: bool) -> Program | None:
    """None if Triton has the operation, or if it is long enough to be a function of its own."""
    if name in _UNARY:
        return build(lambda x: [_UNARY[name](x, double)], 1)
    if name in _BINARY:
        return build(lambda a, b: [_BINARY[name](a, b)], 2)
    operation = OPERATIONS[name]
    # Triton's own exp and log are approximate in single precision, so ours serve there.
    if operation.stages is None or operation.double or (double and name in ("exp", "log")):
        return None
    (stage,) = operation.stages(double)
    return stage.start
