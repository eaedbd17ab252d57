"""PyTorch's convolutions, pooling and padding, by their ATen names.

A rule takes the operation's arguments, with an `Array` for each tensor. It may give None for a
result that it cannot express.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._symbolic import Array

Sizes = Sequence[int] | int  # one for each axis of a window, or one for all


def _each(sizes: Sizes, n_axes: int) -> list[int]:
    return np.broadcast_to(sizes, n_axes).tolist()


def _padded(values: np.ndarray, widths: Sequence[tuple[int, int]], **how: Any) -> np.ndarray:
    """On its last axes."""
    if not any(map(any, widths)):
        return values
    return np.pad(values, [*[(0, 0)] * (values.ndim - len(widths)), *widths], **how)


def _windows(
    values: np.ndarray, kernel: Sequence[int], stride: Sizes, dilation: Sizes
) -> np.ndarray:
    """A view (..., *places, *kernel)."""
    n = len(kernel)
    spans = [(length - 1) * gap + 1 for length, gap in zip(kernel, _each(dilation, n), strict=True)]
    windows: Any = sliding_window_view(values, spans, tuple(range(-n, 0)))
    return windows[(..., *[slice(None, None, by) for by in _each(stride, n) + _each(dilation, n)])]


def _convolution(
    x: Array,
    weight: Array,
    bias: Array | None,
    stride: Sizes,
    padding: Sizes,
    dilation: Sizes,
    transposed: bool,
    output_padding: Sizes,
    groups: int,
) -> Array:
    """x (N, channels, *lengths) and weight (outputs, channels / groups, *kernel)."""
    if transposed:
        raise NotImplementedError("transposed")
    (n_outputs, n_channels, *kernel), n = weight.shape, len(weight.shape) - 2
    padded = _padded(x.ids, [(each, each) for each in _each(padding, n)])
    stored = x.recorder.joined(padded).reshape(
        len(padded), groups, 1, n_channels, *padded.shape[2:]
    )
    windows = np.moveaxis(_windows(stored, kernel, stride, dilation), 3, 3 + n)
    filters = weight.reshape(groups, n_outputs // groups, *[1] * n, n_channels, *kernel)
    result = x.like(windows).dot(filters, 1 + n)
    result = result.reshape(len(padded), n_outputs, *result.shape[3:])
    return result if bias is None else result + bias.reshape(n_outputs, *[1] * n)


def _overhangs(
    lengths: Sequence[int], kernel: list[int], stride: Sizes, padding: list[int], dilation: Sizes
) -> list[tuple[int, int]]:
    """For `ceil_mode`: what the last window needs beyond the padding, if it starts before that."""
    n, widths = len(kernel), []
    for length, size, step, pad, gap in zip(
        lengths, kernel, _each(stride, n), padding, _each(dilation, n), strict=True
    ):
        room = length + 2 * pad - (size - 1) * gap - 1
        more = -room % step
        widths.append((0, more * (room + more < length + pad)))
    return widths


def _pooled(
    x: Array,
    fill: float,
    kernel: list[int],
    stride: Sizes,
    padding: list[int],
    dilation: Sizes,
    ceil_mode: bool,
) -> tuple[Array, list[tuple[int, int]]]:
    """The windows (..., *places, numbers), and how far they hang over the padding."""
    n = len(kernel)
    overhangs = (
        _overhangs(x.shape[-n:], kernel, stride, padding, dilation) if ceil_mode else [(0, 0)] * n
    )
    widths = [(pad, pad + more) for pad, (_, more) in zip(padding, overhangs, strict=True)]
    windows = _windows(
        _padded(x.ids, widths, constant_values=x.ids_of(fill)), kernel, stride, dilation
    )
    return x.like(windows.reshape(*windows.shape[:-n], -1)), overhangs


def _max_pool(
    n: int,
    x: Array,
    kernel: Sizes,
    stride: Sizes = (),
    padding: Sizes = 0,
    dilation: Sizes = 1,
    ceil_mode: bool = False,
) -> Any:
    windows = _pooled(
        x, -math.inf, _each(kernel, n), stride or kernel, _each(padding, n), dilation, ceil_mode
    )
    return windows[0].total("max"), None


def _average_pool(
    n: int,
    x: Array,
    kernel: Sizes,
    stride: Sizes = (),
    padding: Sizes = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Array:
    kernel, stride, padding = _each(kernel, n), stride or kernel, _each(padding, n)
    windows, overhangs = _pooled(x, 0.0, kernel, stride, padding, 1, ceil_mode)
    counted = _padded(
        np.ones(x.shape[-n:]), [(each, each) for each in padding], constant_values=count_include_pad
    )
    counts = _windows(_padded(counted, overhangs), kernel, stride, 1).sum(tuple(range(-n, 0)))
    return windows.total() / (divisor_override or counts)


def _adaptive_pool(operation: str, x: Array, sizes: Sequence[int]) -> Array:
    for axis, size in enumerate(sizes, -len(sizes)):
        x, length = x.moved(axis, -1), x.shape[axis]
        first, stop = np.arange(size) * length // size, -(-np.arange(1, size + 1) * length // size)
        places = first[:, None] + np.arange((stop - first).max())
        fill = x.ids_of(0.0 if operation == "add" else -math.inf)
        x = x.like(np.where(places < stop[:, None], x.ids[..., places.clip(max=length - 1)], fill))
        x = (x.total() / (stop - first) if operation == "add" else x.total("max")).moved(-1, axis)
    return x


def _pad(mode: str, x: Array, widths: Sequence[int]) -> Array:
    if min(widths) < 0:
        raise NotImplementedError("to crop")
    return x.like(_padded(x.ids, [*zip(widths[-2::-2], widths[::-2], strict=True)], mode=mode))


WINDOWS: dict[str, Callable[..., Any]] = {
    "convolution": _convolution,
    **{f"max_pool{n}d_with_indices": partial(_max_pool, n) for n in (2, 3)},
    **{f"avg_pool{n}d": partial(_average_pool, n) for n in (2, 3)},
    **{f"_adaptive_avg_pool{n}d": partial(_adaptive_pool, "add") for n in (2, 3)},
    **{
        f"adaptive_max_pool{n}d": lambda *given: (_adaptive_pool("max", *given), None)
        for n in (2, 3)
    },
    **{f"reflection_pad{n}d": partial(_pad, "reflect") for n in (1, 2, 3)},
    **{f"replication_pad{n}d": partial(_pad, "edge") for n in (1, 2, 3)},
}
