"""The numbers and comparisons in a user's function, whatever Python has compiled it.

Versions differ in which constants they fold, which code they inline or repeat, and in what order.
All of them record where in the source each instruction comes from.
"""

import dis
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

from torch import nn

from ._digests import attributes, digest_text


def thresholds(function: Any) -> str:
    """A digest of them, of the values that it refers to, and of the helpers in its module."""
    return digest_text(repr(list(_evidence(function, set()))))


def _evidence(given: Any, seen: set[CodeType]) -> Iterator[Any]:
    arguments, function = _unwrapped(given)
    yield from arguments
    if function is None or function.__code__ in seen:
        return
    seen.add(function.__code__)
    steps = sorted(_steps(function.__code__), key=_place)
    # Code that the compiler has repeated counts once.
    numbers = dict.fromkeys((_place(step), _numbers(_constant(step))) for step in steps)
    signs = dict.fromkeys((_place(s), s.argval) for s in steps if s.opname == "COMPARE_OP")
    yield [each for _, found in numbers for each in found], [sign for _, sign in signs]
    yield from attributes("", [function.__defaults__, function.__kwdefaults__], set())
    members = sorted({step.argval for step in steps if step.opname == "LOAD_ATTR"})
    for value in _referred(function, _global_names(steps)):
        if isinstance(value, FunctionType) and value.__module__ == function.__module__:
            yield from _evidence(value, seen)
        elif not callable(value) and not isinstance(value, ModuleType):
            own = getattr(value, "__dict__", {})  # as of an object that holds the configuration
            plain = [value, *(own[name] for name in members if name in own)]
            yield from attributes("", [each for each in plain if not callable(each)], set())


def _unwrapped(function: Any) -> tuple[list[Any], FunctionType | None]:
    """What a partial function was given, and the Python code behind it, if there is any."""
    arguments = []
    if isinstance(function, partial):
        arguments = list(attributes("", [function.args, function.keywords], set()))
        function = function.func
    function = function.forward if isinstance(function, nn.Module) else function
    function = getattr(function, "__func__", function)
    return arguments, function if isinstance(function, FunctionType) else None


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)


def _place(step: dis.Instruction) -> tuple[int, ...]:
    at = step.positions or dis.Positions()
    return tuple(each or 0 for each in (at.lineno, at.col_offset, at.end_lineno, at.end_col_offset))


def _constant(step: dis.Instruction) -> Any:
    """The one that it loads, or None."""
    if step.opname == "LOAD_COMMON_CONSTANT":  # Python 3.14 gives its index in place of its value
        return step.argval if step.argval is not step.arg else None
    return step.argval if step.opname in ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST") else None


def _numbers(constant: Any) -> tuple[float, ...]:
    """Without True and False, which compilers add of their own."""
    return tuple(each for each in _flat(constant) if type(each) in (int, float))


def _flat(constant: Any) -> list[Any]:
    if isinstance(constant, slice):
        constant = constant.start, constant.stop, constant.step
    elif isinstance(constant, frozenset):
        constant = tuple(sorted(constant, key=repr))
    if not isinstance(constant, tuple):
        return [constant]
    return [each for part in constant for each in _flat(part)]


def _global_names(steps: Iterable[dis.Instruction]) -> set[str]:
    return {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}


def _referred(function: FunctionType, names: Iterable[str]) -> list[Any]:
    """The values of these globals and of its closure, in the order of their names."""
    values = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            values[name] = cell.cell_contents
    return [values[name] for name in sorted(values)]


def thresholds_of_old_releases(given: Any) -> set[str]:
    """The digests that releases 0.1.0 and 0.2.0 made of it, under this Python or an earlier one.

    They listed the bytecode as it was. Python 3.12 began to inline comprehensions, a later one to
    tell globals from attributes, and 3.14 to fold slices.
    """
    arguments, function = _unwrapped(given)
    if function is None:
        return {digest_text(repr(arguments))}
    steps, digests = list(dis.get_instructions(function)), set()
    for listed, names, unfolding in product(
        (steps, list(_outside_comprehensions(steps))),
        (function.__code__.co_names, _global_names(steps)),
        (False, True),
    ):
        numbers = [each for step in listed for each in _as_listed(step, unfolding)]
        plain = [value for value in _referred(function, names) if not callable(value)]
        values = attributes("", [plain, function.__defaults__, function.__kwdefaults__], set())
        digests.add(digest_text(repr([*arguments, *numbers, *values])))
    return digests


def _outside_comprehensions(steps: list[dis.Instruction]) -> Iterator[dis.Instruction]:
    begun, end = False, 0
    for step in steps:
        if step.offset < end:
            continue
        begun = begun or step.opname == "LOAD_FAST_AND_CLEAR"
        if begun and step.opname == "FOR_ITER":
            begun, end = False, step.argval
        yield step


def _as_listed(step: dis.Instruction, unfolding: bool) -> list[Any]:
    if step.opname == "COMPARE_OP":
        return [step.argval]
    parts = [constant := _constant(step)]
    indices = constant if isinstance(constant, tuple) else parts
    if unfolding and any(isinstance(each, slice) for each in indices):
        parts = _flat(constant)
    elif not unfolding and step.opname not in ("LOAD_CONST", "LOAD_SMALL_INT"):
        parts = []
    return [each for each in parts if isinstance(each, Number)]
