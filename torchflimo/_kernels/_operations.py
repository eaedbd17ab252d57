"""The table of operations: how each is differentiated, and how those that are not primitive run.

A back end implements the primitives. Every other operation is a list of stages, each a program.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._routine import Interpolation
from . import _functions as functions
from . import _rare_functions as rare
from ._program import Program, UntraceableError, Value, build


class Stage(NamedTuple):
    """One way to an operation's result.

    The first stage gives (result, valid), or only a result if there is no other stage. A later one
    runs if a valid lane's result is still NaN. Its `start` takes the operands, its `step` takes
    (*state, *operands), and both give (*state, done). The result is the state's first entry at the
    time that `done` first holds, and stays NaN if it never does.
    """

    start: Program
    step: Program | None = None
    most_steps: int = 0


@dataclass(frozen=True)
class Operation:
    """Without `partials` or `picks_first`, its derivative is zero.

    Attributes:
        partials: (result, *operands) -> the derivative in each operand, or None for zero.
        picks_first: (*operands) -> whether the result is the first of the last two operands.
        singular: a partial may be infinite at a finite result, where a zero tangent stays zero.
        stages: from whether the precision is double. None for a primitive.
        double: whether it always runs in double precision.
        cost: about how many additions it takes as long as.
        interpolation: its first operand is then a result known already, or NaN.
    """

    partials: Callable[..., Sequence[Any]] | None = None
    picks_first: Callable[..., Value] | None = None
    singular: bool = False
    stages: Callable[[bool], tuple[Stage, ...]] | None = None
    double: bool = False
    cost: int = 1
    interpolation: Interpolation | None = None


def _elementary(function: Callable[[Value, bool], Value], partials: Callable) -> Operation:
    def stages(double: bool) -> tuple[Stage, ...]:
        return (Stage(build(lambda x: [function(x, double)], 1)),)

    return Operation(partials, stages=functools.cache(stages), cost=40)


def _special(
    function: Callable[..., Value],
    partials: Callable | None,
    n_operands: int = 1,
    singular: bool = False,
) -> Operation:
    def stages(double: bool) -> tuple[Stage, ...]:
        return (Stage(build(lambda *operands: [function(*operands)], n_operands)),)

    return Operation(
        partials, stages=functools.cache(stages), double=True, cost=100, singular=singular
    )


@functools.cache
def _score_stages(double: bool) -> tuple[Stage, ...]:
    usual = build(lambda offset, tail: [functions.normal_score(offset, tail), tail >= 0], 2)
    return Stage(usual), Stage(build(lambda *both: [functions.far_normal_score(*both), 1], 2))


def _bell(x: Value) -> Value:
    return 2 / math.sqrt(math.pi) * (-x * x).to("exp")


def _power_partials(z: Value, x: Value, y: Value) -> tuple[Value, Value]:
    in_x = x.to("eq", 0).choose(y * (y > 1).choose(0, y.to("eq", 1).choose(1, math.inf)), y * z / x)
    return y.to("eq", 0).choose(0, in_x), x.to("eq", 0).choose(0, z * x.to("log"))


def no_derivative(*_: Value) -> Sequence[Any]:
    """In place of partials that are not zero, but unknown."""
    raise UntraceableError("a kernel lacks the second derivative of one of its functions")


def _softmax_partials(y: Value, a: Value, b: Value) -> tuple[Value, ...]:
    return tuple((each > -math.inf).choose((each - y).to("exp"), 0) for each in (a, b))


def _gamma_density(a: Value, x: Value) -> Value:
    return ((a - 1) * x.to("log") - x - a.to("lgamma")).to("exp")


def _gamma_partials(sign: int, y: Value, a: Value, x: Value) -> tuple[Any, Value]:
    """PyTorch has none in the shape, so its NaN sends a row on by differences."""
    return math.nan, sign * _gamma_density(a, x)


@functools.cache
def _gamma_stages(upper: bool, double: bool) -> tuple[Stage, ...]:
    def first(a: Value, x: Value) -> list[Any]:
        return [rare.gamma_at_the_ends(a, x, upper), (a > 0) & (x > 0)]

    start, step = (
        build(functools.partial(part, upper=upper), n)
        for part, n in ((rare.gamma_start, 2), (rare.gamma_step, 7))
    )
    return Stage(build(first, 2)), Stage(start, step, _MOST_GAMMA_TERMS)


_FLAT = Operation()
_MOST_GAMMA_TERMS = 100_000  # about 8 sqrt(a) are needed

OPERATIONS: dict[str, Operation] = {
    # Primitives
    "copy": Operation(lambda y, a: (1,)),
    "stop": _FLAT,  # a copy without a derivative
    "valued": Operation(lambda y, a, b: (None, 1), cost=0),  # a, with the derivative of b
    "scaled": Operation(lambda y, a, b: (b, a), cost=2),  # a b, but 0 wherever a is
    "single": Operation(lambda y, a: (1,)),  # rounded to float32
    "add": Operation(lambda y, a, b: (1, 1)),
    "sub": Operation(lambda y, a, b: (1, -1)),
    "mul": Operation(lambda y, a, b: (b, a)),
    "div": Operation(lambda y, a, b: (1 / b, -(y * (1 / b))), cost=8),
    "fma": Operation(lambda y, a, b, c: (b, a, 1)),
    "neg": Operation(lambda y, a: (-1,)),
    "abs": Operation(lambda y, a: (a.apply("copysign", 1, a),)),
    "copysign": Operation(lambda y, a, b: (a.apply("copysign", 1, a * b), None)),
    "sqrt": Operation(lambda y, a: (0.5 / y,), singular=True, cost=12),
    "select": Operation(picks_first=lambda condition, a, b: condition),
    "max": Operation(picks_first=lambda a, b: a >= b),  # NaN if either is
    "min": Operation(picks_first=lambda a, b: a <= b),
    "at_least": Operation(picks_first=lambda a, b: a >= b),  # max, for a b that is not NaN
    "at_most": Operation(picks_first=lambda a, b: a <= b),
    "earlier": Operation(picks_first=lambda a, b: (a <= b) | b.is_nan()),  # a sort puts NaN last
    "later": Operation(picks_first=lambda a, b: (a > b) | a.is_nan()),
    **dict.fromkeys(("floor", "ceil", "round", "trunc"), _FLAT),
    **dict.fromkeys(("lt", "le", "eq", "ne", "and", "or", "not"), _FLAT),
    **dict.fromkeys(("bit_and", "bit_or", "bit_xor"), _FLAT),  # of whole numbers
    "power_of_two": _FLAT,  # of a whole number, with a normal result
    "exponent": _FLAT,  # of a positive normal number: floor(log2 x)
    "mantissa": _FLAT,  # x / 2^exponent
    # Functions
    "exp": _elementary(functions.exp, lambda y, x: (y,)),
    "expm1": _elementary(functions.expm1, lambda y, x: (y + 1,)),
    "log": _elementary(functions.log, lambda y, x: (1 / x,)),
    "log1p": _elementary(functions.log1p, lambda y, x: (1 / (1 + x),)),
    "tanh": _elementary(functions.tanh, lambda y, x: (1 - y * y,)),
    "sigmoid": _elementary(functions.sigmoid, lambda y, x: (y * (1 - y),)),
    "pow": _special(functions.power, _power_partials, 2, singular=True),
    "sin": _special(lambda x: functions.sine(x, 0), lambda y, x: (x.to("cos"),)),
    "cos": _special(lambda x: functions.sine(x, 1), lambda y, x: (-x.to("sin"),)),
    "atan": _special(functions.atan, lambda y, x: (1 / (1 + x * x),)),
    "erf": _special(functions.erf, lambda y, x: (_bell(x),)),
    "erfc": _special(functions.erfc, lambda y, x: (-_bell(x),)),
    "erfcx": _special(functions.erfcx, lambda y, x: (2 * x * y - 2 / math.sqrt(math.pi),)),
    "lgamma": _special(functions.lgamma, lambda y, x: (x.to("digamma"),)),
    "digamma": _special(functions.digamma, lambda y, x: (x.to("trigamma"),)),
    "trigamma": _special(functions.trigamma, lambda y, x: (-2 * x.apply("zeta", 3, x),)),
    "zeta": _special(
        rare.zeta, lambda y, s, x: (math.nan, -s * (s + 1).to("zeta", x)), 2, singular=True
    ),
    "i0e": _special(
        functools.partial(rare.scaled_bessel, order=0),
        lambda y, x: (x.to("i1e") - x.apply("copysign", y, x),),
    ),
    "i1e": _special(
        functools.partial(rare.scaled_bessel, order=1),
        lambda y, x: (x.to("i0e") - abs(y) - x.to("eq", 0).choose(0.5, y / x),),
    ),
    "logaddexp": _special(rare.log_add_exp, _softmax_partials, 2),
    **{
        name: Operation(
            functools.partial(_gamma_partials, sign),
            singular=True,
            stages=functools.partial(_gamma_stages, sign < 0),
            double=True,
            cost=1000,
        )
        for name, sign in (("gammainc", 1), ("gammaincc", -1))
    },
    # The normal quantile of 1/2 + offset, from the offset and the smaller tail.
    "score": Operation(
        lambda z, offset, tail: (math.sqrt(2 * math.pi) * (0.5 * z * z).to("exp"), None),
        stages=_score_stages,
        double=True,
        cost=90,
    ),
}
