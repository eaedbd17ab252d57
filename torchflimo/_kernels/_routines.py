"""From a record to a program, and from the routines that it calls to entries of the table."""

import functools
import math
from collections.abc import Callable
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from .._routine import Attempt, Routine
from ._arrays import Access
from ._derivative import partial_derivative
from ._joins import join, sources
from ._operations import OPERATIONS, Operation, Stage, no_derivative
from ._passes import optimise
from ._program import LEAVES, Builder, Program, Value, build, pruned
from ._recorder import OFFSET_BITS, Join, Record
from ._tracer import trace

_COST = 150  # of a routine whose first stage mostly answers


def to_program(record: Record) -> Program:
    """With equal nodes shared, constants folded and dead nodes dropped."""
    for routine in record.routines.values():
        _register(routine)
    raw, constants = _lines(record), record.constants.tolist()
    live = [False] * len(raw)
    for operand in record.outputs:
        live[operand >> OFFSET_BITS or operand] = True
    for line in range(len(raw) - 1, -1, -1):
        if live[line] and (node := raw[line])[1] not in LEAVES:
            for operand in sources(node[1].ids) if isinstance(node[1], Join) else node[2:]:
                live[operand >> OFFSET_BITS or operand] = True

    builder, moved = Builder(), [0] * len(raw)

    def position(operand: int) -> int:
        line, offset = divmod(operand, 1 << OFFSET_BITS)
        return builder.load(moved[line], Access((), (), offset)) if line else moved[offset]

    for line in compress(range(len(raw)), live):
        size, operation, *operands = raw[line]
        if operation == "input":
            new = builder.input(operands[0])
        elif operation == "constant":
            new = builder.constant(constants[operands[0]])
        elif isinstance(operation, Join):
            new = join(builder, operation.ids, position)
        elif operation in record.pieces:
            piece = trace_piece(record.pieces[operation], len(operands))
            new = builder.inline(piece, [*map(position, operands)])[0]
        else:
            new = builder.add(operation, *map(position, operands))
        moved[line] = builder.widened(new, size)
    return pruned(Program(builder.nodes, [*map(position, record.outputs)], record.n_inputs))


def _lines(record: Record) -> list[tuple]:
    """Each one's size, operation and operands. A leaf has its index."""
    lines = []
    for code, *operands in record.lines.tolist():
        name, arity = record.operations[code]
        if name == "array":
            lines.append(record.arrays[~operands[0]])
        else:
            lines.append(
                (1, name, ~operands[0]) if name in LEAVES else (1, name, *operands[:arity])
            )
    return lines


@functools.cache
def trace_piece(piece: Callable[..., Any], n_arguments: int) -> Program:
    """The program of an elementwise PyTorch function of doubles."""

    def results(*arguments: Tensor) -> tuple[Tensor, ...]:
        returned = piece(*arguments)
        return returned if isinstance(returned, tuple) else (returned,)

    with _disable_current_modes():  # it is no part of the caller's computation
        examples = torch.ones(n_arguments, 1, dtype=torch.float64, device="cpu").unbind()
        return to_program(trace(results, examples, ours=True, loops=False)[0])


@functools.cache
def _register(routine: Routine) -> None:
    n, guessed = routine.n_arguments, routine.interpolation is not None

    def stages(double: bool) -> tuple[Stage, ...]:
        if routine.first is None:
            first = build(lambda known, *arguments: [known, _all_numbers(*arguments)], n + 1)
        else:
            first = optimise(trace_piece(routine.first, n))
        return Stage(first), *(_stage(attempt, n, guessed) for attempt in routine.attempts)

    def partials(result: Value, *operands: Value) -> list[Any]:
        """The known result brings its own tangent, and these are zero where there is one."""
        known, *arguments = operands
        zero = known.is_nan().choose(math.nan, 0)
        names = (f"{routine.name}_in_{index}" for index in range(n))
        return [1, *(zero.to(name, result, *arguments) for name in names)]

    OPERATIONS[routine.name] = Operation(
        partials=routine.newton and partials,
        stages=functools.cache(stages),
        double=True,
        cost=_COST,
        interpolation=routine.interpolation,
    )
    for index in range(n if routine.newton else 0):
        slope = functools.cache(functools.partial(_slope_stages, routine, index))
        OPERATIONS[f"{routine.name}_in_{index}"] = Operation(
            no_derivative, stages=slope, double=True, cost=10
        )


def _stage(attempt: Attempt, n_arguments: int, guessed: bool) -> Stage:
    start = trace_piece(attempt.start, n_arguments)
    n_state, step = len(start.outputs) - 1, None
    if attempt.step is not None:
        step = _skipping(trace_piece(attempt.step, n_state + n_arguments), n_state, guessed)
    return Stage(_skipping(start, 0, guessed), step, attempt.most_steps)


def _skipping(program: Program, place: int, skip: bool) -> Program:
    """With an unused input at this place, for the known result."""
    nodes = [
        ("input", node[1] + skip) if node[0] == "input" and node[1] >= place else node
        for node in program.nodes
    ]
    return optimise(Program(nodes, program.outputs, program.n_inputs + skip))


def _slope_stages(routine: Routine, index: int, double: bool) -> tuple[Stage, ...]:
    """Of (zero or NaN, result, *arguments): the derivative in one argument, where it is NaN."""
    assert routine.newton is not None
    n = routine.n_arguments + 1
    slope = partial_derivative(trace_piece(routine.newton, n), index + 1)

    def start(zero: Value, *operands: Value) -> list[Value | float]:
        builder = zero.builder
        return [Value(builder, builder.inline(slope, [each.position for each in operands])[0]), 1]

    first = build(lambda zero, *operands: [zero, _all_numbers(*operands)], n + 1)
    return Stage(first), Stage(optimise(build(start, n + 1)))


def _all_numbers(*values: Value) -> Value:
    return ~functools.reduce(Value.__or__, [value.is_nan() for value in values])
