"""PyTorch's products, factors and solves of matrices, by their ATen names.

A rule takes the operation's arguments, with an `Array` for each tensor. It may leave out axes of
length 1, and may give None for a result that it cannot express.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ._along_axes import first_position, norm
from ._pointwise import where
from ._symbolic import Array

# Scaled to a norm of 1/2, these terms of the exponential's series are exact to rounding. A matrix
# whose norm needs more squarings has lost all its digits, and gives NaN.
_TAYLOR_TERMS, _MOST_SQUARINGS = 14, 24


def product(a: Array, b: Array) -> Array:
    """(..., i, k) @ (..., k, j)."""
    return a[..., None, :].dot(b.moved(-1, -2)[..., None, :, :])


def _add_product(x: Array, a: Array, b: Array, beta: float = 1, alpha: float = 1) -> Array:
    total = product(a, b) if len(b.shape) > 1 else a.dot(b)
    total = total if alpha == 1 else alpha * total
    return total + (x if beta == 1 else beta * x) if beta else total


def _cholesky(matrix: Array, upper: bool = False, check_errors: bool = False) -> Any:
    rest, factor = matrix.moved(-1, -2) if upper else matrix, np.zeros(matrix.shape, np.int64)
    failed_at = matrix.like(factor[..., 0, 0].copy())
    for j in range(matrix.shape[-1]):
        pivot = rest[..., 0, 0]
        failed_at = where(~failed_at & ~(pivot > 0), j + 1, failed_at)
        root = pivot.to("sqrt")
        column = rest[..., 1:, 0] * (1 / root)[..., None]
        factor[..., j, j], factor[..., j + 1 :, j] = root.ids, column.ids
        rest = rest[..., 1:, 1:] - column[..., None] * column[..., None, :]
    return matrix.like(factor.swapaxes(-1, -2) if upper else factor), failed_at


def _solve_triangular(
    matrix: Array, b: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    if not left:
        turned = matrix.moved(-1, -2), b.moved(-1, -2)
        return _solve_triangular(*turned, not upper, True, unitriangular).moved(-1, -2)
    if upper:
        reversed_ = matrix[..., ::-1, ::-1], b[..., ::-1, :]
        return _solve_triangular(*reversed_, False, True, unitriangular)[..., ::-1, :]
    solved = []
    for j in range(matrix.shape[-1]):
        line = b[..., :1, :] * (1 if unitriangular else 1 / matrix[..., j : j + 1, j : j + 1])
        solved.append(line.ids)
        b = b[..., 1:, :] - matrix[..., j + 1 :, j : j + 1] * line
    return b.like(np.concatenate(np.broadcast_arrays(*solved), -2))


def _solve_factored(b: Array, factor: Array, upper: bool = False) -> Array:
    lower = factor.moved(-1, -2) if upper else factor
    return _solve_triangular(lower.moved(-1, -2), _solve_triangular(lower, b, False), True)


def _eliminated(rest: Array) -> tuple[Array, Array]:
    """(..., n, n + k) made upper triangular, with partial pivoting, and the sign of the swaps."""
    upper, sign = np.zeros(rest.shape, np.int64), rest.known(1.0)
    for j in range(rest.shape[-2]):
        sizes = abs(rest[..., 0]).to("stop")
        largest = first_position(sizes, sizes.total("max"))
        chosen = largest[..., None].to("eq", rest.counting(sizes.shape[-1]))[..., None]
        line = where(chosen, rest, 0).moved(-2, -1).total()[..., None, :]
        upper[..., j : j + 1, j:], sign = line.ids, where(largest > 0, -sign, sign)
        others = where(chosen[..., 1:, :], rest[..., :1, :], rest[..., 1:, :])
        pivot = line[..., :1]
        rest = others[..., 1:] - others[..., :1] / where(pivot, pivot, 1) * line[..., 1:]
    return rest.like(upper), sign


def _diagonal(matrix: Array) -> Array:
    return matrix.like(matrix.ids.diagonal(0, -2, -1))


def _solved(matrix: Array, b: Array) -> tuple[Array, Array]:
    """matrix^-1 b, and the place from 1 of the first pivot that is zero, or else 0."""
    n, batch = matrix.shape[-1], np.broadcast_shapes(matrix.shape[:-2], b.shape[:-2])
    both = matrix.join([each.spread((*batch, *each.shape[-2:])) for each in (matrix, b)])
    upper = _eliminated(both)[0]
    failed_at = where(_diagonal(upper), n + 1, matrix.counting(n) + 1).total("min")
    return _solve_triangular(upper[..., :n], upper[..., n:], True), where(
        failed_at > n, 0, failed_at
    )


def _solve(matrix: Array, b: Array, left: bool = True, check_errors: bool = False) -> Any:
    if len(b.shape) == 1 or b.shape == matrix.shape[:-1]:
        solution, failed_at = _solved(matrix, b[..., None])
    elif left:
        solution, failed_at = _solved(matrix, b)
    else:
        turned, failed_at = _solved(matrix.moved(-1, -2), b.moved(-1, -2))
        solution = turned.moved(-1, -2)
    return solution, None, None, failed_at if failed_at.shape == matrix.shape[:-2] else 0


def _determinant(matrix: Array) -> Any:
    upper, sign = _eliminated(matrix)
    return sign * _diagonal(upper).total("mul"), None, None


def _log_determinant(matrix: Array) -> Any:
    upper, sign = _eliminated(matrix)
    pivots = _diagonal(upper)
    return (
        sign * ((pivots > 0) - (pivots < 0)).total("mul"),
        abs(pivots).to("log").total(),
        None,
        None,
    )


def _exponential(matrix: Array) -> Array:
    """By scaling and squaring. It keeps e^A - I, whose small entries the identity would swamp."""
    size = abs(matrix).total().total("max").to("stop")[..., None, None]
    n_squarings = size.to("max", 0.25).to("exponent") + 2
    scaled = matrix * where(
        n_squarings <= _MOST_SQUARINGS, (-n_squarings).to("power_of_two"), math.nan
    )
    excess = scaled / _TAYLOR_TERMS
    for term in range(_TAYLOR_TERMS - 1, 0, -1):
        excess = (scaled + product(scaled, excess)) / term
    for squaring in range(_MOST_SQUARINGS):
        excess = where(n_squarings > squaring, 2 * excess + product(excess, excess), excess)
    return excess + np.eye(matrix.shape[-1])


def _cross(a: Array, b: Array, dim: int = -1) -> Array:
    a, b = a.moved(dim, -1), b.moved(dim, -1)
    after, before = (..., [1, 2, 0]), (..., [2, 0, 1])
    return (a[after] * b[before] - a[before] * b[after]).moved(-1, dim)


def _distances(a: Array, b: Array, p: float = 2, compute_mode: Any = None) -> Array:
    return norm(a[..., None, :] - b[..., None, :, :], p, -1)


MATRICES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm"), product),
    **dict.fromkeys(("mv", "dot", "vdot"), Array.dot),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "trace": lambda matrix: _diagonal(matrix).total(),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _solve_factored,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda matrix, check_errors=False: _solved(
        matrix, matrix.known(np.eye(matrix.shape[-1]))
    ),
    "_linalg_det": _determinant,
    "_linalg_slogdet": _log_determinant,
    "linalg_matrix_exp": _exponential,
    "linalg_cross": _cross,
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), _distances),
}
