"""PyTorch's look-ups, scatters and histograms at places that vary, by their ATen names.

A rule takes the operation's arguments, with an `Array` for each tensor. Places are flat: constant
ones are NumPy's arrays. An index out of range makes the kernel raise what PyTorch would.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ._arrays import contiguous
from ._pointwise import apply, where
from ._symbolic import Array, starts

_LONGEST_COUNT = 16  # edges that comparisons go through sooner than a bisection does
_COMBINATIONS = {"sum": "add", "add": "add", "mean": "add", "amax": "max", "amin": "min"}


def inside(index: Array, length: int, kind: type[Exception], from_the_end: bool = False) -> Any:
    """The index, as a number from 0 up. PyTorch has checked a constant one already."""
    if index.values is not None:
        return index.values % max(length, 1)
    valid = (index >= -length * from_the_end) & (index < length)
    valid.require(kind, f"An index is out of bounds for a dimension of size {length}")
    return where(index < 0, index + length, index) if from_the_end else index


def _indexed(
    shape: Sequence[int], indices: Sequence[Array | None], from_the_end: bool = True
) -> Any:
    """The places of x[indices], where None stands for a whole axis."""
    plain: list[Any] = []
    for each in indices:
        if each is not None and each.values is not None and each.values.dtype == bool:
            plain += each.values.nonzero()
        else:
            plain.append(each and inside(each, shape[len(plain)], IndexError, from_the_end))
    axes, strides = [axis for axis, each in enumerate(plain) if each is not None], contiguous(shape)
    chosen: Any = sum(plain[axis] * strides[axis] for axis in axes)
    others = [axis for axis in range(len(shape)) if axis not in axes]
    n_before = axes[0] if axes[-1] - axes[0] < len(axes) else 0  # as in NumPy
    grid = np.indices([shape[axis] for axis in others], sparse=True)
    rest = np.asarray(sum(each * strides[axis] for each, axis in zip(grid, others, strict=True)))
    rest = rest.reshape(rest.shape[:n_before] + (1,) * len(chosen.shape) + rest.shape[n_before:])
    return chosen[(..., *[None] * (len(others) - n_before))] + rest


def _along(x: Array, dim: int, index: Array) -> Any:
    """The places of `gather` and `scatter`."""
    shape, part = x.shape or (1,), index.shape or (1,)
    return inside(index, shape[dim], RuntimeError) * contiguous(shape)[dim] + starts(
        shape, part, dim
    )


def _selected(x: Array, dim: int, index: Array) -> Any:
    """The places of `index_select` and its kind."""
    return _indexed(x.shape, [*[None] * (dim % len(x.shape)), index], from_the_end=False)


def _put(
    x: Array, places: Any, source: Any, how: str | None = None, include_self: bool = True
) -> Array:
    """Without a way to combine them, the last number for each place stays, as on a CPU."""
    source = x.like(x.ids_of(source))
    shape = (1,) * (len(source.shape) - len(places.shape)) + places.shape
    source, places = source.spread(shape), x.like(x.ids_of(places)).reshape(*shape)
    if not source.ids.size:
        return x
    if how is None:
        last = x.counting(source.ids.size).reshape(*shape).scattered("max", places, x.shape)
        return where(last >= 0, source.at(last.to("max", 0)), x)
    operation = _COMBINATIONS.get(how, "mul")
    combined = source.scattered(operation, places, x.shape)
    if operation == "mul":
        shares = (source / source.to("stop")).scattered("add", places, x.shape)
        combined = combined.with_slope_of(combined * shares)
    elif operation != "add":
        reached = source.to("eq", combined.at(places))
        total, count = (
            each.scattered("add", places, x.shape) for each in (where(reached, source, 0), reached)
        )
        combined = combined.with_slope_of(total / count.to("max", 1))
    combined = combined.to(operation, x) if include_self else combined
    if include_self and how != "mean":
        return combined
    count = x.known(1.0).spread(shape).scattered("add", places, x.shape) + include_self
    return where(count > 0, combined / count.to("max", 1) if how == "mean" else combined, x)


def _scatter(
    x: Array,
    dim: int,
    index: Array,
    source: Any,
    reduce: str | None = None,
    include_self: bool = True,
) -> Array:
    if isinstance(source, Array) and source.shape:
        source = source[tuple(slice(length) for length in index.shape)]
    return _put(x, _along(x, dim, index), source, reduce, include_self)


def _index_put(
    x: Array, indices: Sequence[Any], values: Array, accumulate: bool = False, *_: Any
) -> Array:
    return _put(x, _indexed(x.shape, indices), values, "add" if accumulate else None)


def _count_below(x: Any, edges: Array, right: bool = False, side: Any = None, **more: Any) -> Array:
    if more.get("sorter") is not None:
        raise NotImplementedError("with a sorter")
    comparison, n = "lt" if right or side == "right" else "le", edges.shape[-1]
    x = edges.like(edges.ids_of(x))
    count = x.known(0.0).spread(x.shape)
    if n <= _LONGEST_COUNT:
        batched = (None,) * (len(edges.shape) > 1)
        return sum(
            (~apply(comparison, x, edges[(..., place, *batched)]) for place in range(n)), count
        )
    for bit in reversed(range(n.bit_length())):
        more_ = (count + 2**bit).to("min", n)
        count = where(apply(comparison, x, edges.along(more_ - 1)), count, more_)
    return count


def _histogram(x: Array, bins: int = 100, min: Any = 0, max: Any = 0) -> Array:
    x = x.reshape(-1)
    if min == max:
        min, max = x.total("min"), x.total("max")
        min, max = min - (flat := min.to("eq", max)), max + flat
    places = ((x - min) * bins / (max - min)).to("floor").to("min", bins - 1)
    return ((x >= min) & (x <= max)).scattered("add", places, (bins,))


def _bin_counts(x: Array, weights: Array | None = None, minlength: int = 0) -> Array:
    if not minlength:
        raise NotImplementedError("without minlength")
    return (weights or x.known(1.0)).scattered(
        "add", inside(x, minlength, RuntimeError), (minlength,)
    )


def _is_in(elements: Any, tests: Any, assume_unique: bool = False, invert: bool = False) -> Array:
    first = elements[..., None] if isinstance(elements, Array) else elements
    found = apply("eq", first, tests.reshape(-1) if isinstance(tests, Array) else tests).total("or")
    return ~found if invert else found


def one_hot(index: Array, n_classes: int) -> Array:
    inside(index, n_classes, RuntimeError)
    return index[..., None].to("eq", index.counting(n_classes))


def _at(x: Array, places: Any) -> Array:
    return x.at(places) if isinstance(places, Array) else x.reshape(-1)[places]


INDEXING: dict[str, Callable[..., Any]] = {
    "index": lambda x, indices: _at(x, _indexed(x.shape, indices)),
    "index_select": lambda x, dim, index: _at(x, _selected(x, dim, index)),
    "embedding": lambda table, index, *_: _at(table, _selected(table, 0, index)),
    "take": lambda x, index: _at(x, _indexed((x.ids.size,), [index])),
    "gather": lambda x, dim, index, sparse_grad=False: _at(x, _along(x, dim, index)),
    "index_put": _index_put,
    "index_copy": lambda x, dim, index, source: _put(x, _selected(x, dim, index), source),
    "index_fill": lambda x, dim, index, value: _put(x, _selected(x, dim, index), value),
    "index_add": lambda x, dim, index, source, alpha=1: _put(
        x, _selected(x, dim, index), source * alpha, "add"
    ),
    "index_reduce": lambda x, dim, index, *rest, **options: _put(
        x, _selected(x, dim, index), *rest, **options
    ),
    "scatter": _scatter,
    "scatter_reduce": _scatter,
    "scatter_add": lambda *arguments: _scatter(*arguments, reduce="add"),  # type: ignore[misc]
    "bucketize": _count_below,
    "searchsorted": lambda edges, x, **keywords: _count_below(x, edges, **keywords),
    "histc": _histogram,
    "bincount": _bin_counts,
    "isin": _is_in,
}
