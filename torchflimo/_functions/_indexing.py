"""The rules for making, reshaping, joining and indexing arrays of simulated values."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._array import (
    CURRENT,
    RULES,
    Array,
    alike,
    as_array,
    cast,
    is_simulated,
    kind_of,
    numbers,
    real,
)
from ._elementwise import selecting
from ._errors import ObstacleError

_RESHAPING = "reshape ravel squeeze expand_dims atleast_1d atleast_2d atleast_3d"
_PERMUTING = "transpose swapaxes moveaxis"
# These only move numbers: the position and the keyword of each argument that is moved.
_MOVING: dict[str, dict[int, str]] = {
    **{name: {0: "arrays"} for name in ("concatenate", "stack", "block")},
    **{name: {0: "tup"} for name in ("hstack", "vstack", "dstack", "column_stack")},
    **{name: {0: "a"} for name in ("repeat", "roll", "diagonal")},
    **{name: {0: "m"} for name in ("flip", "fliplr", "flipud", "tril", "triu", "rot90")},
    **{name: {0: "ary"} for name in ("split", "array_split", "hsplit", "vsplit")},
    "tile": {0: "A"},
    "diag": {0: "v"},
    "delete": {0: "arr"},
    "append": {0: "arr", 1: "values"},
    "insert": {0: "arr", 2: "values"},
    "meshgrid": {0: "", 1: "", 2: ""},
}


def _blank(array: Any) -> np.ndarray:
    """A real array of the same shape and type, which takes no memory."""
    array = as_array(array)
    return np.broadcast_to(np.zeros((), array.dtype), array.shape)


def _positions(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.int64, order="C")).to(CURRENT.get().device)


def _reshaping(function: Callable) -> Callable[..., Array]:
    def rule(a: Any, *args: Any, **options: Any) -> Array:
        if "F" in (options.get("order"), *(each for each in args if isinstance(each, str))):
            raise ObstacleError("it reshapes in Fortran's order", "Transpose first")
        a = as_array(a)
        shape = function(_blank(a), *real(args), **options).shape
        return Array(a.tensor.reshape(shape) if shape and a.shape else _copied(a, shape), a.kind)

    return rule


def _copied(a: Array, shape: tuple[int, ...]) -> Tensor:
    """A number shares no memory with an array."""
    return a.tensor.reshape(shape).clone()


def _permuting(function: Callable) -> Callable[..., Array]:
    def rule(a: Any, *args: Any, **options: Any) -> Array:
        a = as_array(a)
        lengths_are_axes = np.broadcast_to(0, tuple(range(a.ndim)))
        return Array(a.tensor.permute(function(lengths_are_axes, *args, **options).shape), a.kind)

    return rule


def moving(function: Callable, moved: dict[int, str]) -> Callable[..., Any]:
    """NumPy's own function moves the numbers' positions, and one gather then follows them."""

    def rule(*args: Any, **options: Any) -> Any:
        sources = [as_array(False)]  # position 0 is the zero that fills, as in `tril`

        def numbered(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(numbered, value))
            start = sum(source.size for source in sources)
            sources.append(array := as_array(value))
            return np.arange(start, start + array.size).reshape(array.shape)

        args = tuple(numbered(each) if i in moved else each for i, each in enumerate(args))
        options = {
            k: numbered(each) if k in moved.values() else each for k, each in options.items()
        }
        if is_simulated([*args, *options.values()]):
            raise selecting()
        positions = function(*real(args), **{key: real(each) for key, each in options.items()})
        tensors, kind = alike(sources)
        flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
        if type(positions) in (list, tuple):
            return [Array(_gathered(flat, each), kind) for each in positions]
        return Array(_gathered(flat, positions), kind)

    return rule


def _gathered(flat: Tensor, positions: np.ndarray) -> Tensor:
    return flat.index_select(0, _positions(positions).reshape(-1)).reshape(np.shape(positions))


def _pad(array: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Array:
    if mode not in ("constant", "edge", "reflect", "symmetric", "wrap"):
        raise ObstacleError(f"it pads by {mode}", "Use np.concatenate")
    if mode != "constant":
        return moving(np.pad, {0: ""})(array, pad_width, mode)
    fill = cast(constant_values, as_array(array).kind)
    return moving(np.pad, {0: "", -1: "constant_values"})(array, pad_width, constant_values=fill)


def _is_basic(index: Any) -> bool:
    """Whether PyTorch reads this part of an index as NumPy does, and takes a view."""
    if type(index) is slice:
        return index.step is None or index.step > 0
    return type(index) is int or index is None or index is ... or isinstance(index, np.integer)


def _whole(index: Any) -> Tensor:
    """Simulated positions. Those of a simulation that has failed are NaN."""
    array = as_array(index)
    if array.kind == "b":
        raise selecting()
    return array.tensor.nan_to_num(0.0).long()


def _advanced(shape: tuple[int, ...], parts: tuple) -> Tensor:
    """The flat positions that an index with simulated parts picks from an array of this shape."""
    arrays = {i: _whole(part) for i, part in enumerate(parts) if is_simulated(part)}
    ellipsis = next((i for i, part in enumerate(parts) if part is ...), len(parts))
    widths = [0 if part is None else 1 for part in parts]
    at_zero = [
        np.zeros(arrays[i].shape, int) if i in arrays else real(x) for i, x in enumerate(parts)
    ]
    if any(np.asarray(part).dtype.kind == "b" for part in at_zero):
        raise selecting()
    total = _positions(np.arange(math.prod(shape)).reshape(shape)[tuple(at_zero)])
    for i, array in arrays.items():
        axis = sum(widths[:i]) if i < ellipsis else len(shape) - sum(widths[i:])
        steps = _positions(np.arange(shape[axis]) * math.prod(shape[axis + 1 :]))
        offsets = steps[array.reshape(-1)]  # which wraps a negative position, and checks the range
        total = total + _gathered(offsets, _placement(shape, at_zero, i, axis))
    return total


def _placement(shape: tuple[int, ...], parts: list, i: int, axis: int) -> np.ndarray:
    """For each element that an index picks, which element of its i-th part picked it."""
    own = np.arange(parts[i].size)
    lengths = (*shape[:axis], len(own), *shape[axis + 1 :])
    along = np.broadcast_to(own.reshape(-1, *[1] * (len(shape) - axis - 1)), lengths)
    return along[(*parts[:i], own.reshape(parts[i].shape), *parts[i + 1 :])]


def _getitem(array: Array, index: Any) -> Array:
    parts, array = index if type(index) is tuple else (index,), as_array(array)
    if all(map(_is_basic, parts)):
        value = array.tensor[index]
        return Array(value if value.ndim else value.clone(), array.kind)
    flat = array.tensor.reshape(-1)
    if not is_simulated(parts):
        positions = np.arange(array.size).reshape(array.shape)[real(parts)]
        return Array(_gathered(flat, positions), array.kind)
    if len(parts) == 1:
        rows = _whole(parts[0])
        picked = array.tensor[rows.reshape(-1)]
        return Array(picked.reshape((*rows.shape, *array.shape[1:])), array.kind)
    found = _advanced(array.shape, parts)
    return Array(flat[found.reshape(-1)].reshape(found.shape), array.kind)


def _setitem(array: Array, index: Any, value: Any) -> None:
    parts, target = index if type(index) is tuple else (index,), array.writable()
    source = cast(value, array.kind).tensor
    if all(map(_is_basic, parts)):
        target[index] = source.clone() if source.ndim else source  # they may overlap
        return
    if len(parts) == 1 and is_simulated(index) and (mask := as_array(index)).kind == "b":
        if source.ndim > array.ndim - mask.ndim:
            raise selecting()
        chosen = mask.tensor.reshape((*mask.shape, *[1] * (array.ndim - mask.ndim)))
        target.copy_(torch.where(chosen, source, target))
        return
    if not is_simulated(parts):
        positions = np.arange(array.size).reshape(array.shape)[real(parts)]
        places = np.unravel_index(np.ravel(positions), array.shape)
        spread = torch.broadcast_to(source, np.shape(positions)).reshape(-1).clone()
        target[tuple(map(_positions, places))] = spread
        return
    found, every = _advanced(array.shape, parts), _positions(np.arange(array.size))
    flat = target.reshape(-1)
    # One at a time, since the last of two writes to one place must win.
    for place, each in zip(found.reshape(-1), source.expand(found.shape).reshape(-1), strict=True):
        flat = torch.where(every == place, each, flat)
    target.copy_(flat.reshape(array.shape))


def _take(a: Any, indices: Any, axis: int | None = None) -> Array:
    a = as_array(a)
    return a.ravel()[indices] if axis is None else a[(*[slice(None)] * (axis % a.ndim), indices)]


def _take_along_axis(arr: Any, indices: Any, axis: int = -1) -> Array:
    arr = as_array(arr)
    return Array(arr.tensor.take_along_dim(_whole(indices) % arr.shape[axis], axis), arr.kind)


def _asarray(a: Any, dtype: Any = None, order: Any = None) -> Array:
    array = as_array(a)
    return array if dtype is None or kind_of(dtype) == array.kind else _array(a, dtype)


def _array(object: Any, dtype: Any = None, *, copy: bool = True, ndmin: int = 0) -> Array:
    array = as_array(object) if dtype is None else cast(object, kind_of(dtype))
    shape = (*[1] * (ndmin - array.ndim), *array.shape)
    return Array(_copied(array, shape), array.kind)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Array:
    return _array(_broadcast_to(fill_value, shape), dtype)


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Array:
    blank = np.zeros_like(_blank(a), real(dtype), "C", shape=real(shape))
    array = Array.known(blank)
    array[...] = fill_value
    return array if blank.ndim else array[()]


def _broadcast_to(array: Any, shape: Any) -> Array:
    array = as_array(array)
    return Array(array.tensor.expand(np.broadcast_shapes(shape)), array.kind)


def _broadcast_arrays(*arrays: Any) -> list[Array]:
    shape = np.broadcast_shapes(*(as_array(each).shape for each in arrays))
    return [_broadcast_to(each, shape) for each in arrays]


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Array:
    width = as_array(stop) - start
    return np.linspace(0, 1, num, endpoint).reshape(-1, *[1] * width.ndim) * width + start


def _tolist(a: Array) -> Any:
    return [_tolist(each) for each in a] if a.shape else a


def _sort_in_place(a: Array, axis: int = -1) -> None:
    a[...] = np.sort(a, axis)


def _add_at(a: Array, indices: Any, b: Any) -> None:
    parts = indices if type(indices) is tuple else (indices,)
    found = _advanced(a.shape, parts)
    hits = found.reshape(-1, 1) == _positions(np.arange(a.size))
    sums = torch.where(hits, numbers(b).expand(found.shape).reshape(-1, 1), 0.0).sum(0)
    a[...] = a + Array(sums.reshape(a.shape))


RULES.update(
    {name: _reshaping(getattr(np, name)) for name in _RESHAPING.split()}
    | {name: _permuting(getattr(np, name)) for name in _PERMUTING.split()}
    | {name: moving(getattr(np, name), moved) for name, moved in _MOVING.items()}
    | dict.fromkeys(("asarray", "asanyarray", "ascontiguousarray"), _asarray)
    | dict.fromkeys(("zeros_like", "empty_like"), lambda a, *x, **k: _full_like(a, 0, *x, **k))
    | {
        ".getitem": _getitem,
        ".setitem": _setitem,
        ".reshape": _reshaping(np.ndarray.reshape),
        ".transpose": _permuting(np.ndarray.transpose),
        ".flatten": lambda a: _array(a.ravel()),
        ".astype": lambda a, dtype, copy=True: (_array if copy else _asarray)(a, dtype),
        ".fill": lambda a, value: _setitem(a, ..., value),
        ".item": lambda a: a.reshape(()),
        ".tolist": _tolist,
        ".sort": _sort_in_place,
        "add.at": _add_at,
    },
    pad=_pad,
    take=_take,
    take_along_axis=_take_along_axis,
    array=_array,
    copy=lambda a: _array(a),
    full=_full,
    full_like=_full_like,
    ones_like=lambda a, *args, **options: _full_like(a, 1, *args, **options),
    broadcast_to=_broadcast_to,
    broadcast_arrays=_broadcast_arrays,
    linspace=_linspace,
    shape=lambda a: as_array(a).shape,
    ndim=lambda a: as_array(a).ndim,
    size=lambda a, axis=None: np.size(_blank(a), axis),
    isscalar=lambda a: not as_array(a).shape,
)
