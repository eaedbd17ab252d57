"""PyTorch's reductions, scans, sorts, look-ups and small matrix operations, by their ATen names.

A rule takes the operation's arguments, with an `Array` for each tensor. It may leave out axes of
length 1, and may give None for a result that it cannot express.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ._pointwise import POINTWISE, apply, where
from ._recorder import Array

# Beyond these, PyTorch's own algorithms are the faster.
_LONGEST_SORT = 1024
_MOST_PRODUCTS = 50_000
_LARGEST_FACTORISED = 32

Axes = Sequence[int] | int | None


def _gathered(x: Array, dim: Axes) -> Array:
    """With the axes to reduce joined into the last one."""
    nodes = np.atleast_1d(x.nodes)
    axes = [dim] if isinstance(dim, int) else dim or range(nodes.ndim)
    moved = np.moveaxis(nodes, list(axes), range(-len(axes), 0))
    return x.like(moved.reshape(*moved.shape[: -len(axes)], math.prod(moved.shape[-len(axes) :])))


def _reduction(reduce: Callable[[Array], Any]) -> Callable[..., Any]:
    return lambda x, dim=None, keepdim=False, dtype=None: reduce(_gathered(x, dim))


def _scan(operation: str) -> Callable[..., Array]:
    return lambda x, dim, dtype=None: x.moved(dim, -1).running(operation).moved(-1, dim)


def _variance_and_mean(
    x: Array, dim: Axes = None, correction: float | None = None, keepdim: bool = False
) -> tuple[Array, Array]:
    x = _gathered(x, dim)
    # Measured from its first value, a constant sample has a variance of exactly 0.
    shifted, n = x - x[..., :1], x.shape[-1]
    deviations = shifted - (shifted.total() / n)[..., None]
    lost = 1 if correction is None else correction
    return (deviations * deviations).total() / max(n - lost, 0), x.total() / n


def _deviation_and_mean(*arguments: Any, **keywords: Any) -> tuple[Array, Array]:
    variance, mean = _variance_and_mean(*arguments, **keywords)
    return variance.to("sqrt"), mean


def _first_position(x: Array, value: Array) -> Array:
    found = x.to("eq", value[..., None]) | x.is_nan()
    return where(found, x.counting(x.shape[-1]), x.shape[-1]).total("min")


def _extreme(operation: str) -> Callable[..., Any]:
    def rule(x: Array, dim: Any = None, keepdim: bool = False) -> Any:
        x = _gathered(x, dim)
        value = x.total(operation)
        return value if dim is None else (value, _first_position(x, value))

    return rule


def _log_sum_exp(x: Array) -> Array:
    top = x.total("max")
    top = where(abs(top).to("eq", math.inf), 0, top)
    return (x - top[..., None]).to("exp").total().to("log") + top


def _softmax(x: Array, dim: int, half_to_float: bool, logarithm: bool = False) -> Array:
    x = x.moved(dim, -1)
    x = x - x.total("max")[..., None]
    terms = x.to("exp")
    total = terms.total()[..., None]
    return (x - total.to("log") if logarithm else terms / total).moved(-1, dim)


def _norm(x: Array, ord: float = 2, dim: Axes = None, keepdim: bool = False, **_: Any) -> Array:
    x = abs(_gathered(x, dim))
    if math.isinf(ord) or ord == 0:
        return x.total("max" if ord > 0 else "min") if ord else x.to("ne", 0).total()
    return POINTWISE["pow"](POINTWISE["pow"](x, ord).total(), 1 / ord)


def _comparisons(n: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pairs of each round of Batcher's merge exchange (Knuth, algorithm 5.2.2M)."""
    places, top = np.arange(n), 1 << (n - 1).bit_length() >> 1
    p = top
    while p:
        q, r, distance = top, 0, p
        while distance:
            first = places[: n - distance][places[: n - distance] & p == r]
            yield first, first + distance
            q, r, distance = q >> 1, p, q - p
        p >>= 1


def _sorted(x: Array, dim: int, descending: bool = False) -> Array:
    """Along the last axis, to which `dim` is moved."""
    nodes = x.moved(dim, -1).nodes.copy()
    if nodes.shape[-1] > _LONGEST_SORT:
        raise NotImplementedError(f"of more than {_LONGEST_SORT} values")
    for first, second in _comparisons(nodes.shape[-1]):
        pair = nodes[..., first], nodes[..., second]
        nodes[..., first], nodes[..., second] = (
            x.recorder.emit(name, *pair) for name in ("earlier", "later")
        )
    return x.like(nodes[..., ::-1] if descending else nodes)


def _sort(x: Array, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    return _sorted(x, dim, descending).moved(-1, dim), None


def _top(x: Array, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
    return _sorted(x, dim, largest)[..., :k].moved(-1, dim), None


def _median(x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
    ordered = _sorted(_gathered(x, dim), -1)
    value = where(ordered[..., -1].is_nan(), math.nan, ordered[..., (ordered.shape[-1] - 1) // 2])
    return value if dim is None else (value, None)


def look_up(table: Array, index: Array) -> Array:
    """table (..., k) at index (...), which counts from the end if negative. NaN out of range."""
    length, found = table.shape[-1], index.like(index.nodes_of(math.nan))
    index = where(index < 0, index + length, index)
    for place in range(length):
        found = where(index.to("eq", place), table[..., place], found)
    return found


def _gather(x: Array, dim: int, index: Array, sparse_grad: bool = False) -> Array:
    index = index.moved(dim, -1)
    table = x.moved(dim, -1)[tuple(slice(length) for length in index.shape[:-1])]
    return look_up(table[..., None, :], index).moved(-1, dim)


def _scatter_add(x: Array, dim: int, index: Array, source: Array) -> Array:
    source = source[tuple(slice(length) for length in index.shape)].moved(dim, -1)
    x, index = x.moved(dim, -1), index.moved(dim, -1)
    if x.shape[:-1] != index.shape[:-1]:
        raise NotImplementedError("into a part of a tensor")
    hits = index[..., None, :].to("eq", x.counting(x.shape[-1])[:, None])
    return (x + where(hits, source[..., None, :], 0).total()).moved(-1, dim)


def _count_below(x: Any, edges: Array, right: bool = False, side: Any = None, **more: Any) -> Array:
    if more.get("sorter") is not None:
        raise NotImplementedError("with a sorter")
    edges = edges[..., None, :] if len(edges.shape) > 1 else edges
    x = x[..., None] if isinstance(x, Array) else x
    return (~apply("lt" if right or side == "right" else "le", x, edges)).total()


def _product(a: Array, b: Array) -> Array:
    """(..., i, k) @ (..., k, j)."""
    if a.nodes.size * b.shape[-1] > _MOST_PRODUCTS:
        raise NotImplementedError("of large matrices")
    return (a[..., None, :] * b.moved(-1, -2)[..., None, :, :]).total()


def _add_product(x: Array, a: Array, b: Array, beta: float = 1, alpha: float = 1) -> Array:
    return alpha * _product(a, b) + (beta * x if beta else 0)


def _cholesky(matrix: Array, upper: bool = False, check_errors: bool = False) -> Any:
    n = matrix.shape[-1]
    if n > _LARGEST_FACTORISED:
        raise NotImplementedError("of a large matrix")
    rest, factor = matrix.moved(-1, -2) if upper else matrix, np.zeros_like(matrix.nodes)
    failed_at = matrix.like(np.zeros_like(factor[..., 0, 0]))
    for j in range(n):
        pivot = rest[..., 0, 0]
        failed_at = where(~failed_at & ~(pivot > 0), j + 1, failed_at)
        root = pivot.to("sqrt")
        column = rest[..., 1:, 0] * (1 / root)[..., None]
        factor[..., j, j], factor[..., j + 1 :, j] = root.nodes, column.nodes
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
    if matrix.shape[-1] > _LARGEST_FACTORISED:
        raise NotImplementedError("of a large matrix")
    solved = []
    for j in range(matrix.shape[-1]):
        line = b[..., :1, :] * (1 if unitriangular else 1 / matrix[..., j : j + 1, j : j + 1])
        solved.append(line.nodes)
        b = b[..., 1:, :] - matrix[..., j + 1 :, j : j + 1] * line
    return b.like(np.concatenate(np.broadcast_arrays(*solved), -2))


ALONG_AXES: dict[str, Callable[..., Any]] = {
    "sum": _reduction(Array.total),
    "nansum": _reduction(lambda x: where(x.is_nan(), 0, x).total()),
    "mean": _reduction(lambda x: x.total() / x.shape[-1]),
    "prod": _reduction(lambda x: x.total("mul")),
    "amax": _reduction(lambda x: x.total("max")),
    "amin": _reduction(lambda x: x.total("min")),
    "aminmax": _reduction(lambda x: (x.total("min"), x.total("max"))),
    "argmax": _reduction(lambda x: _first_position(x, x.total("max"))),
    "argmin": _reduction(lambda x: _first_position(x, x.total("min"))),
    "any": _reduction(lambda x: x.to("ne", 0).total("or")),
    "all": _reduction(lambda x: x.to("ne", 0).total("and")),
    "count_nonzero": _reduction(lambda x: x.to("ne", 0).total()),
    "logsumexp": _reduction(_log_sum_exp),
    "max": _extreme("max"),
    "min": _extreme("min"),
    "var": lambda *arguments, **keywords: _variance_and_mean(*arguments, **keywords)[0],
    "std": lambda *arguments, **keywords: _deviation_and_mean(*arguments, **keywords)[0],
    "var_mean": _variance_and_mean,
    "std_mean": _deviation_and_mean,
    "linalg_vector_norm": _norm,
    "cumsum": _scan("add"),
    "cumprod": _scan("mul"),
    "cummax": lambda x, dim: (_scan("max")(x, dim), None),
    "cummin": lambda x, dim: (_scan("min")(x, dim), None),
    "_softmax": _softmax,
    "_log_softmax": lambda *arguments: _softmax(*arguments, logarithm=True),  # type: ignore[misc]
    "sort": _sort,
    "topk": _top,
    "median": _median,
    "kthvalue": lambda x, k, dim=-1, keepdim=False: (_sorted(x, dim)[..., k - 1], None),
    "gather": _gather,
    "index_select": lambda x, dim, index: look_up(x.moved(dim, -1)[..., None, :], index).moved(
        -1, dim
    ),
    "scatter_add": _scatter_add,
    "bucketize": _count_below,
    "searchsorted": lambda edges, x, **keywords: _count_below(x, edges, **keywords),
    "mm": _product,
    "bmm": _product,
    "mv": lambda a, b: (a * b).total(),
    "dot": lambda a, b: (a * b).total(),
    "addmm": _add_product,
    "baddbmm": _add_product,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
}
