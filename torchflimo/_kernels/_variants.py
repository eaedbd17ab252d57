"""A simulation's tapes, and those of its derivatives.

The row's tape hands values to the main one, whose last outputs are `n_last` that have no
derivative: counts of faults, and the flag. A derivative in the row's inputs passes through both.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ._backend import MOST_NODES
from ._forward import Directions, differentiate, moving_buffers
from ._reverse import adjoint
from ._tape import Place, Tape, feeding, fill
from ._trimming import shortened


class Tapes(NamedTuple):
    row: Tape
    main: Tape
    back: Tape | None = None  # from the main one's means, and the row's inputs, to a gradient


def leading_inputs(row: Tape, columns: Sequence[int]) -> list[tuple[int, int]]:
    """The start and the size of each input, up to the last one that holds any of the columns."""
    sizes = [row.sizes[each] for each in row.inputs]
    return [
        pair
        for pair in zip(accumulate([0, *sizes]), sizes, strict=False)
        if pair[0] <= max(columns)
    ]


def with_slopes(tapes: Tapes, n_last: int, columns: Sequence[int]) -> Tapes:
    """The outputs are followed by their slopes in each column. Zero slopes cost nothing."""
    seeds, directions = Tape(), []
    for start, size in leading_inputs(tapes.row, columns):
        own = [
            (j, column - start) for j, column in enumerate(columns) if 0 <= column - start < size
        ]
        directions.append(tuple(j for j, _ in own))
        for _, offset in own:
            seeds.outputs.append(seeds.zeros(size) if size > 1 else seeds.buffer(1))
            seeds.items.append(fill(Place(seeds.outputs[-1], offset), 1.0))
    row, main, _ = _with_tangents(tapes, n_last, directions, len(columns))
    return Tapes(feeding(seeds, row, 0), main)


def with_tangents(tapes: Tapes, n_last: int, columns: Sequence[int], n_directions: int) -> Tapes:
    """The same for any directions, which the row's tape takes first, as `seeds` lays them out."""
    directions = [tuple(range(n_directions))] * len(leading_inputs(tapes.row, columns))
    return _with_tangents(tapes, n_last, directions, n_directions)


def seeds(row: Tape, columns: Sequence[int], n_directions: int) -> np.ndarray:
    """(groups, inputs): the tangents that take the columns, so many at a time."""
    inputs, n_groups = leading_inputs(row, columns), -(-len(columns) // n_directions)
    ones = np.zeros((n_groups * n_directions, sum(inputs[-1])))
    ones[range(len(columns)), columns] = 1
    return np.concatenate([ones[:, at : at + n].reshape(n_groups, -1) for at, n in inputs], 1)


def _with_tangents(tapes: Tapes, n_last: int, directions: list[Directions], q: int) -> Tapes:
    row, handed = differentiate(tapes.row, directions)
    row.outputs = [*(buffer for each in handed for buffer in each.values()), *row.outputs]
    main = shortened(tapes.main, MOST_NODES // (1 + 2 * q))  # a tangent takes about two nodes
    main, tangents = differentiate(main, [tuple(each) for each in handed])
    values, last = main.outputs[:-n_last], main.outputs[-n_last:]
    slopes = [
        _or_zeros(main, each, own, j)
        for j in range(q)
        for each, own in zip(values, tangents, strict=False)
    ]
    main.outputs = [*values, *slopes, *last]
    return Tapes(row, main)


def _or_zeros(tape: Tape, buffer: int, tangents: dict[int, int], direction: int) -> int:
    return tangents[direction] if direction in tangents else tape.zeros(tape.sizes[buffer])


def with_gradient(tapes: Tapes, n_last: int, columns: Sequence[int], n_directions: int) -> Tapes:
    """The row's tape takes a cotangent of the outputs last, and `back` gives the inputs' own.

    With directions, `back` gives the gradient's tangents in its place. It then takes the main
    tape's means on both sides of the seeds.
    """
    row, main, _ = tapes
    leading = range(len(leading_inputs(row, columns)))
    moving = moving_buffers(row, {row.inputs[each]: (0,) for each in leading})
    active = [index for index, buffer in enumerate(row.outputs) if buffer in moving]
    n_outputs, n_handed = len(main.outputs) - n_last, len(row.outputs)
    reverse, back = adjoint(main, active, range(n_outputs)), adjoint(row, leading, active)
    inputs = reverse.inputs
    cotangents, handed = inputs[:n_outputs], inputs[n_outputs : n_outputs + n_handed]
    reverse.inputs = [*handed, *cotangents, *inputs[n_outputs + n_handed :]]
    if n_directions:
        every = tuple(range(n_directions))
        row = _tangents_first(row, [every] * len(leading), active, every)
        own = [every * (index in active) for index in range(n_handed)]
        reverse = _tangents_first(reverse, own, range(len(active)), every)
        back, tangents = differentiate(back, [every] * (len(active) + len(leading)))
        pairs = list(zip(back.outputs, tangents, strict=True))
        back.outputs = [_or_zeros(back, *pair, j) for j in every for pair in pairs]
    row = row.copy()
    passed = [row.buffer(reverse.sizes[each]) for each in cotangents]
    row.inputs, row.outputs = row.inputs + passed, row.outputs + passed
    reverse.outputs = [*reverse.outputs, *main.outputs[-n_last:]]
    return Tapes(row, reverse, back)


def _tangents_first(
    tape: Tape, directions: list[Directions], outputs: Sequence[int], every: Directions
) -> Tape:
    """The tangents of these outputs, in every direction, come before all the outputs."""
    tape, tangents = differentiate(tape, directions)
    own = [_or_zeros(tape, tape.outputs[i], tangents[i], j) for i in outputs for j in every]
    tape.outputs = [*own, *tape.outputs]
    return tape
