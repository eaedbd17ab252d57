"""PyTorch's reductions, scans and sorts, by their ATen names.

A rule takes the operation's arguments, with an `Array` for each tensor. It may leave out axes of
length 1, and may give None for a result that it cannot express.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ._pointwise import POINTWISE, where
from ._symbolic import Array

Axes = Sequence[int] | int | None


def _gathered(x: Array, dim: Axes) -> Array:
    """With the axes to reduce joined into the last one."""
    ids = np.atleast_1d(x.ids)
    axes = [dim] if isinstance(dim, int) else dim or range(ids.ndim)
    moved = np.moveaxis(ids, list(axes), range(-len(axes), 0))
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


def first_position(x: Array, value: Array) -> Array:
    found = x.to("eq", value[..., None]) | x.is_nan()
    return where(found, x.counting(x.shape[-1]), x.shape[-1]).total("min")


def _extreme(operation: str) -> Callable[..., Any]:
    def rule(x: Array, dim: Any = None, keepdim: bool = False) -> Any:
        x = _gathered(x, dim)
        value = x.total(operation)
        return value if dim is None else (value, first_position(x, value))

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


def norm(x: Array, ord: float = 2, dim: Axes = None, keepdim: bool = False, **_: Any) -> Array:
    x = abs(_gathered(x, dim))
    if math.isinf(ord) or ord == 0:
        return x.total("max" if ord > 0 else "min") if ord else x.to("ne", 0).total()
    return POINTWISE["pow"](POINTWISE["pow"](x, ord).total(), 1 / ord)


def _running_extreme(operation: str) -> Callable[[Array, int], Any]:
    def rule(x: Array, dim: int) -> tuple[Array, Array]:
        x = x.moved(dim, -1)
        values = x.running(operation)
        places = where(x.to("eq", values) | x.is_nan(), x.counting(x.shape[-1]), 0).running("max")
        return values.moved(-1, dim), places.moved(-1, dim)

    return rule


def _sorted(x: Array, dim: int, descending: bool = False) -> tuple[Array, Array]:
    """Values and places along the last axis, to which `dim` is moved. Ties keep their order."""
    x = x.moved(dim, -1)
    if not descending:
        return x.sorted()
    values, places = x[..., ::-1].sorted()
    return values[..., ::-1], x.shape[-1] - 1 - places[..., ::-1]


def _sort(x: Array, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    return tuple(each.moved(-1, dim) for each in _sorted(x, dim, descending))


def _top(x: Array, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
    return tuple(each[..., :k].moved(-1, dim) for each in _sorted(x, dim, largest))


def _smallest(x: Array, k: int, dim: int = -1, keepdim: bool = False) -> Any:
    return tuple(each[..., k - 1] for each in _sorted(x, dim))


def _median(x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
    x = _gathered(x, dim)
    (values, places), middle = x.sorted(), (x.shape[-1] - 1) // 2
    lost = values[..., -1].is_nan()
    value = where(lost, math.nan, values[..., middle])
    if dim is None:
        return value
    return value, where(lost, first_position(x, value), places[..., middle])


def _median_of_numbers(x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
    x = _gathered(x, dim)
    middle = (((~x.is_nan()).total() - 1) / 2).to("floor").to("max", 0)[..., None]
    value, place = (each.along(middle)[..., 0] for each in x.sorted())
    return value if dim is None else (value, place)


def _mode(x: Array, dim: int = -1, keepdim: bool = False) -> Any:
    """The least of the commonest values, and its last place."""
    values, places = _sorted(x, dim)
    ranks = x.counting(values.shape[-1])
    before = x.join([values[..., :1], values[..., :-1]])
    repeats = ranks - where(values.to("ne", before), ranks, 0).running("max")
    end = first_position(repeats, repeats.total("max"))[..., None]
    return values.along(end), places.along(end)


ALONG_AXES: dict[str, Callable[..., Any]] = {
    "sum": _reduction(Array.total),
    "nansum": _reduction(lambda x: where(x.is_nan(), 0, x).total()),
    "mean": _reduction(lambda x: x.total() / x.shape[-1]),
    "prod": _reduction(lambda x: x.total("mul")),
    "amax": _reduction(lambda x: x.total("max")),
    "amin": _reduction(lambda x: x.total("min")),
    "aminmax": _reduction(lambda x: (x.total("min"), x.total("max"))),
    "argmax": _reduction(lambda x: first_position(x, x.total("max"))),
    "argmin": _reduction(lambda x: first_position(x, x.total("min"))),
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
    "linalg_vector_norm": norm,
    "cumsum": _scan("add"),
    "cumprod": _scan("mul"),
    "cummax": _running_extreme("max"),
    "cummin": _running_extreme("min"),
    **dict.fromkeys(("logcumsumexp", "_logcumsumexp"), _scan("logaddexp")),
    "_softmax": _softmax,
    "_log_softmax": lambda *arguments: _softmax(*arguments, logarithm=True),  # type: ignore[misc]
    "sort": _sort,
    "topk": _top,
    "median": _median,
    "nanmedian": _median_of_numbers,
    "kthvalue": _smallest,
    "mode": _mode,
}
