"""The rules for NumPy's functions along axes, and its linear algebra, on simulated values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._array import CURRENT, RULES, Array, alike, as_array, cast, kind_of, numbers, real, truths
from ._errors import ObstacleError


def _counted(kind: str) -> str:
    """The kind of a sum."""
    return "f" if kind == "f" else "i"


def _of_kind(value: Tensor, kind: str) -> Array:
    """From a tensor of any type that holds such values."""
    return Array(value != 0 if kind == "b" else value.to(CURRENT.get().dtype), kind)


def _along(
    function: Callable[[Tensor], Tensor], kind: Callable[[str], str], a: Any, axis: Any, keep: bool
) -> Any:
    """`function` reduces the last axis of floats, into which those asked for are joined."""
    a = as_array(a)
    axes = tuple(range(a.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    moved = numbers(a).movedim(axes, tuple(range(-len(axes), 0))) if a.ndim > 1 else numbers(a)
    value = function(moved.reshape((*moved.shape[: a.ndim - len(axes)], -1)))
    result = _of_kind(value, kind(a.kind))
    return np.expand_dims(result, axes) if keep else result


def _reduction(function: Callable, kind: Callable[[str], str]) -> Callable[..., Array]:
    def rule(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Array:
        a = a if dtype is None else cast(a, kind_of(dtype))
        return _along(function, kind, a, axis, keepdims)

    return rule


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Array:
    return _along(lambda x: x.var(-1, correction=ddof), lambda _: "f", a, axis, keepdims)


def _quantile(a: Any, q: Any, axis: Any = None, *, keepdims: bool = False) -> Array:
    def at(level: float, ordered: Tensor) -> Tensor:
        place = level * (ordered.shape[-1] - 1)
        low, high = ordered[..., int(place)], ordered[..., int(np.ceil(place))]
        return low + (high - low) * (place % 1) + 0 * ordered[..., -1]  # NaN sorts last

    levels = np.asarray(real(q), float)
    each = [
        _along(lambda x, p=p: at(p, x.sort(-1).values), lambda _: "f", a, axis, keepdims)  # type: ignore[misc]
        for p in levels.ravel().tolist()
    ]
    return as_array(each).reshape(*levels.shape, *each[0].shape) if levels.ndim else each[0]


def _average(a: Any, axis: Any = None, weights: Any = None) -> Array:
    a = as_array(a)
    if weights is None:
        return a.mean(axis)
    weights = as_array(weights)
    if weights.shape != a.shape:
        weights = weights.reshape(-1, *[1] * (a.ndim - 1 - axis % a.ndim))
    return (a * weights).sum(axis) / np.broadcast_to(weights, a.shape).sum(axis)


def _scan(function: Callable, kind: Callable[[str], str], default: Any = None) -> Callable:
    def rule(a: Any, axis: Any = default) -> Array:
        a = as_array(a)
        value = function(numbers(a).reshape(-1), 0) if axis is None else function(numbers(a), axis)
        return _of_kind(value, kind(a.kind))

    return rule


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Array:
    a = as_array(a).swapaxes(axis, -1)
    ends = [
        []
        if end is None
        else [np.swapaxes(end, axis, -1) if np.ndim(end) else 0 * a[..., :1] + end]
        for end in (prepend, append)
    ]
    a = np.concatenate([*ends[0], a, *ends[1]], -1) if ends[0] or ends[1] else a
    for _ in range(n):
        a = a[..., 1:] != a[..., :-1] if a.kind == "b" else a[..., 1:] - a[..., :-1]
    return a.swapaxes(axis, -1)


def _product(function: Callable[..., Tensor]) -> Callable[..., Array]:
    def rule(*values: Any) -> Array:
        return _of_kind(function(*map(numbers, values)), alike(values)[1])

    return rule


def _dot(a: Tensor, b: Tensor) -> Tensor:
    if not (a.ndim and b.ndim):
        return a * b
    return a @ b if b.ndim <= 2 else torch.tensordot(a, b, ([-1], [-2]))


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Array:
    return _product(lambda *tensors: torch.einsum(subscripts, *tensors))(*operands)


def _convolve(a: Any, v: Any, mode: str = "full") -> Array:
    a, v = sorted((as_array(a), as_array(v)), key=len, reverse=True)
    width = len(v)
    full = np.pad(a, width - 1)[np.arange(len(a) + width - 1)[:, None] + np.arange(width)] @ v[::-1]
    start, length = {
        "full": (0, len(full)),
        "same": ((width - 1) // 2, len(a)),
        "valid": (width - 1, len(a) - width + 1),
    }[mode]
    return full[start : start + length]


def _searchsorted(a: Any, v: Any, side: str = "left") -> Array:
    a, v = as_array(a), as_array(v)[..., None]
    return (a < v if side == "left" else a <= v).sum(-1)


def _digitize(x: Any, bins: Any, right: bool = False) -> Array:
    if (np.diff(bins) < 0).any():
        raise ObstacleError("it digitizes with falling bins", "Let the bins rise")
    return _searchsorted(bins, x, "left" if right else "right")


def _interp(x: Any, xp: Any, fp: Any) -> Array:
    xp, fp = as_array(xp), as_array(fp)
    x = np.clip(as_array(x), xp[0], xp[-1])
    low = np.clip(_searchsorted(xp, x, "right") - 1, 0, len(xp) - 2)
    return fp[low] + (x - xp[low]) * (fp[low + 1] - fp[low]) / (xp[low + 1] - xp[low])


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Array:
    if not minlength:
        raise ObstacleError("the length of its bincount varies", "Give minlength")
    x = as_array(x)
    CURRENT.get().fail_where(truths((x < 0) | (x >= minlength)))
    hits = x == np.arange(minlength)[:, None]
    return (hits if weights is None else hits * as_array(weights)).sum(-1)


def _histogram(a: Any, bins: Any = 10, range: Any = None) -> tuple[Array, Any]:
    if not np.ndim(bins) and range is None:
        raise ObstacleError("the edges of its histogram vary", "Give the edges, or a range")
    edges = np.histogram_bin_edges([], real(bins), real(range))
    a = as_array(a).ravel()
    below = np.append((a < edges[:-1, None]).sum(-1), (a <= edges[-1]).sum())
    return _diff(below), Array.known(edges)


def _cholesky(a: Any) -> Array:
    factor, failed = torch.linalg.cholesky_ex(numbers(a))
    CURRENT.get().fail_where(failed != 0)
    return Array(factor)


def _cov(m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: Any = None) -> Any:
    tables = [as_array(each) for each in (m, y) if each is not None]
    rows = np.vstack([each if rowvar or each.ndim < 2 else each.T for each in tables])
    centred = rows - rows.mean(1, keepdims=True)
    return np.squeeze(centred @ centred.T / (rows.shape[1] - (1 - bias if ddof is None else ddof)))


def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    covariance = _cov(x, y, rowvar)
    spread = np.sqrt(np.diagonal(covariance))
    return np.clip(covariance / spread / spread[:, None], -1, 1)


def _norm(x: Any, *, axis: Any = None, keepdims: bool = False) -> Array:
    return np.sqrt(np.square(as_array(x)).sum(axis, keepdims=keepdims))


def _softmax(x: Any, axis: Any = None) -> Array:
    return np.exp(as_array(x) - RULES["scipy.special.logsumexp"](x, axis, keepdims=True))


_REDUCTIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[str], str]]] = {
    "sum": (lambda x: x.sum(-1), _counted),
    "nansum": (lambda x: x.nansum(-1), _counted),
    "prod": (lambda x: x.prod(-1), _counted),
    "mean": (lambda x: x.mean(-1), lambda _: "f"),
    "nanmean": (lambda x: x.nanmean(-1), lambda _: "f"),
    **dict.fromkeys(("min", "amin"), (lambda x: x.amin(-1), str)),
    **dict.fromkeys(("max", "amax"), (lambda x: x.amax(-1), str)),
    "ptp": (lambda x: x.amax(-1) - x.amin(-1), str),
    "any": (lambda x: (x != 0).any(-1), lambda _: "b"),
    "all": (lambda x: (x != 0).all(-1), lambda _: "b"),
    "count_nonzero": (lambda x: (x != 0).sum(-1), lambda _: "i"),
    "argmin": (lambda x: x.argmin(-1), lambda _: "i"),
    "argmax": (lambda x: x.argmax(-1), lambda _: "i"),
    "scipy.special.logsumexp": (lambda x: x.logsumexp(-1), lambda _: "f"),
}
RULES.update(
    {name: _reduction(*entry) for name, entry in _REDUCTIONS.items()}
    | {
        "add.accumulate": _scan(torch.cumsum, _counted, 0),
        "maximum.accumulate": _scan(lambda x, axis: x.cummax(axis).values, str, 0),
        "minimum.accumulate": _scan(lambda x, axis: x.cummin(axis).values, str, 0),
        "multiply.outer": lambda a, b: as_array(a)[(..., *[None] * np.ndim(b))] * b,
        "add.outer": lambda a, b: as_array(a)[(..., *[None] * np.ndim(b))] + b,
        "subtract.outer": lambda a, b: as_array(a)[(..., *[None] * np.ndim(b))] - b,
        "numpy.linalg.cholesky": _cholesky,
        "numpy.linalg.norm": _norm,
        "numpy.linalg.solve": lambda a, b: Array(torch.linalg.solve_ex(numbers(a), numbers(b))[0]),
        "numpy.linalg.inv": lambda a: Array(torch.linalg.inv_ex(numbers(a))[0]),
        "numpy.linalg.det": lambda a: Array(torch.linalg.det(numbers(a))),
        "scipy.linalg.expm": lambda a: Array(torch.linalg.matrix_exp(numbers(a))),
        "scipy.special.softmax": _softmax,
    },
    var=_var,
    std=lambda *args, **options: np.sqrt(_var(*args, **options)),
    quantile=_quantile,
    percentile=lambda a, q, *args, **options: _quantile(a, np.divide(q, 100), *args, **options),
    median=lambda a, *args, **options: _quantile(a, 0.5, *args, **options),
    average=_average,
    cov=_cov,
    corrcoef=_corrcoef,
    cumsum=_scan(torch.cumsum, _counted),
    cumprod=_scan(torch.cumprod, _counted),
    sort=_scan(lambda x, axis: x.sort(axis).values, str, -1),
    argsort=_scan(lambda x, axis: x.argsort(dim=axis, stable=True), lambda _: "i", -1),
    diff=_diff,
    matmul=_product(torch.matmul),
    dot=_product(_dot),
    inner=_product(torch.inner),
    outer=_product(lambda a, b: a.reshape(-1, 1) * b.reshape(-1)),
    trace=lambda a: np.diagonal(as_array(a)).sum(-1),
    einsum=_einsum,
    convolve=_convolve,
    searchsorted=_searchsorted,
    digitize=_digitize,
    interp=_interp,
    bincount=_bincount,
    histogram=_histogram,
)
