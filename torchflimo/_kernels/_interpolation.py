"""Replacing a costly routine f(z, shapes) by a polynomial in z, where draws share shapes.

The coefficients depend on the shapes alone, so they become work for each row, and a draw costs one
multiplication and addition for each term. They are those of the Chebyshev interpolant on
|z| <= reach(shapes). The routine still runs for a z beyond that, or if the series has not died out.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial import Chebyshev, chebyshev
from torch.utils._python_dispatch import _disable_current_modes

from .._routine import Interpolation
from ._arrays import SINGLE
from ._operations import OPERATIONS
from ._passes import NOISE, dependence
from ._program import Builder, Program, Value, pruned
from ._routines import trace_piece
from ._shared_shapes import MOST_CONSTANT_SHAPES, MOST_SHAPES

# Terms, and the size below which the last two must lie, by whether the precision is double.
_N_TERMS, _TOLERANCE = {True: 48, False: 24}, {True: 1e-10, False: 3e-6}
# Powers of z lose digits to cancellation, so they stop at degree 7; a polynomial in T_8 joins them.
_DOUBLINGS = 3
_RUN = 2**_DOUBLINGS

Number = Value | float


def interpolate_routines(program: Program, n_row_inputs: int, double: bool) -> Program:
    smooth = {name for name, operation in OPERATIONS.items() if operation.interpolation}
    if not any(node[0] in smooth for node in program.nodes):
        return program
    builder, kinds = Builder(), dependence(program.nodes, n_row_inputs)
    fitted: dict[tuple, tuple[Number, list[Number]]] = {}
    moved: list[int] = []
    for node in program.nodes:
        if node[0] in smooth and not any(kinds[shape] & NOISE for shape in node[3:]):
            name, z, shapes = node[0], moved[node[2]], [moved[shape] for shape in node[3:]]
            constant = all(shape in builder.constants for shape in shapes)
            key, most = (name, *shapes), MOST_CONSTANT_SHAPES if constant else MOST_SHAPES
            single = all(builder.extents[shape] == SINGLE for shape in shapes)
            if key not in fitted and single and len(fitted) < most:
                fitted[key] = (_fit_now if constant else _fit)(builder, name, shapes, double)
            if key in fitted:
                known = _evaluate(Value(builder, z), *fitted[key])
                moved.append(builder.add(name, known.position, z, *shapes))
                continue
        moved.append(builder.copy(node, moved))
    outputs = [moved[output] for output in program.outputs]
    return pruned(Program(builder.nodes, outputs, program.n_inputs))


def _fit(
    builder: Builder, name: str, shapes: list[int], double: bool
) -> tuple[Number, list[Number]]:
    """1 / reach, or NaN if the polynomial is no good, and the coefficients."""
    nodes, to_series, to_runs = _matrices(_N_TERMS[double])
    program = trace_piece(_interpolation(name).reach, len(shapes))
    # Any reach gives the same function, so it need not be differentiated.
    reach = Value(builder, builder.inline(program, shapes)[0]).to("stop")
    arguments = [Value(builder, shape) for shape in shapes]
    values = [reach.apply(name, math.nan, reach * node, *arguments) for node in nodes.tolist()]
    series = _product(to_series, values)
    sound = abs(series[-1]) + abs(series[-2]) <= _TOLERANCE[double]
    return sound.choose(1 / reach, math.nan), [*_product(to_runs, series)]


def _fit_now(
    builder: Builder, name: str, shapes: list[int], double: bool
) -> tuple[Number, list[Number]]:
    """The same as numbers, for constant shapes. Terms too small to matter are left out."""
    interpolation, (nodes, to_series, to_runs) = _interpolation(name), _matrices(_N_TERMS[double])
    with _disable_current_modes():  # it is no part of the caller's computation
        arguments = torch.from_numpy(
            np.array([builder.constants[each] for each in shapes])
        ).unbind()
        reach = float(interpolation.reach(*arguments))
        values = interpolation.evaluate(torch.from_numpy(reach * nodes), *arguments).numpy()
    series = to_series @ values
    if not np.abs(series[-2:]).sum() <= _TOLERANCE[double]:
        return math.nan, [0.0]
    n_terms = 1 + np.flatnonzero(np.abs(series) > 1e-3 * _TOLERANCE[double]).max(initial=0)
    return 1 / reach, (to_runs[:n_terms, :n_terms] @ series[:n_terms]).tolist()


def _interpolation(name: str) -> Interpolation:
    interpolation = OPERATIONS[name].interpolation
    assert interpolation is not None
    return interpolation


def _evaluate(z: Value, scale: Number, coefficients: list[Number]) -> Value:
    """The sum over j of coefficients[j] x^(j % 8) T_8(x)^(j // 8), or NaN unless |x| <= 1."""
    x = outer = z * scale
    for _ in range(_DOUBLINGS):
        outer = (outer + outer).to("fma", outer, -1)
    runs = [_horner(x, coefficients[j : j + _RUN]) for j in range(0, len(coefficients), _RUN)]
    return (abs(x) <= 1).choose(_horner(outer, runs), math.nan)


def _horner(x: Value, coefficients: Sequence[Number]) -> Number:
    return functools.reduce(lambda total, term: x.to("fma", total, term), coefficients[::-1])


def _product(matrix: np.ndarray, vector: Sequence[Value]) -> list[Value]:
    results = []
    for line in matrix.tolist():
        terms = [(value, entry) for value, entry in zip(vector, line, strict=True) if entry]
        total = terms[0][0] * terms[0][1]
        for value, entry in terms[1:]:
            total = value.to("fma", entry, total)
        results.append(total)
    return results


@functools.cache
def _matrices(n_terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes (n,), and the maps (n, n) from values to a Chebyshev series, and on to runs."""
    nodes = chebyshev.chebpts1(n_terms)
    to_series = chebyshev.chebvander(nodes, n_terms - 1).T * 2 / n_terms
    to_series[0] /= 2
    from_runs = np.zeros((n_terms, n_terms))
    for j in range(n_terms):
        term = Chebyshev.basis(1) ** (j % _RUN) * Chebyshev.basis(_RUN) ** (j // _RUN)
        from_runs[: j + 1, j] = term.coef
    return nodes, to_series, np.linalg.inv(from_runs).round()  # its entries are whole numbers
