"""Finding the rule for one of PyTorch's operators, and giving its results their tensors' types."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._along_axes import ALONG_AXES
from ._complex import COMPLEX, LINEAR, Complex
from ._indexing import INDEXING
from ._matrices import MATRICES
from ._pointwise import POINTWISE, where
from ._shadows import Shadows
from ._symbolic import Array
from ._windows import WINDOWS

CASTS = ("copy", "fill", "_to_copy")
RULES: dict[str, Callable[..., Any]] = {
    **POINTWISE,
    **ALONG_AXES,
    **INDEXING,
    **MATRICES,
    **WINDOWS,
    **dict.fromkeys(("clone", "_to_copy"), lambda x, **_: x),
    **dict.fromkeys(("copy", "fill"), lambda target, source, *_: source),
    "zero": lambda target: 0,
}
# These only move numbers, so they can run on the ids themselves: the arguments that are moved.
MOVES = {
    **dict.fromkeys(("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "take"), (0,)),
    **{"index_copy": (0, 3), "scatter": (0, 3), "index_put": (0, 2), "index_fill": (0, 3)},
    "constant_pad_nd": (0, 2),
}
_ON_TRUTH = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "not", "xor")}
_LEAST_INTEGER = -(2.0**63)  # which processors make of a float that no int64 can hold


def follow(shadows: Shadows, name: str, args: Sequence[Any], options: dict[str, Any]) -> Any:
    """An operator's results. It raises NotImplementedError if there is no rule for them."""
    if name in ("complex", "polar", "_fft_r2c") or any(
        map(_is_complex, (*args, options.get("dtype")))
    ):
        if name in COMPLEX:
            return COMPLEX[name](*_read(shadows.read, args), **options)
        if name not in LINEAR and name not in MOVES:
            raise NotImplementedError("on complex numbers")
        parts = [_part_reader(shadows, part) for part in ("real", "imag")]
        return Complex(*(_follow(shadows, read, name, args, options) for read in parts))
    return _follow(shadows, shadows.read, name, args, options)


def _follow(
    shadows: Shadows, read: Callable, name: str, args: Sequence[Any], options: dict[str, Any]
) -> Any:
    combines = options.get("reduce") or (name == "index_put" and any(args[3:]))
    if name in MOVES and not combines:
        steering = [each for index, each in enumerate(args) if index not in MOVES[name]]
        if not shadows.varies(steering):
            return _move(shadows, read, name, args, options)
    if name in _ON_TRUTH and all(
        each.dtype == torch.bool for each in args if isinstance(each, Tensor)
    ):
        name = _ON_TRUTH[name]
    if name == "nan_to_num":
        given, largest = (*args[1:], None, None, None), torch.finfo(args[0].dtype).max
        limits = (largest if given[1] is None else given[1], -largest)
        args = (args[0], given[0], limits[0], limits[1] if given[2] is None else given[2])
    if name not in RULES:
        raise NotImplementedError
    return RULES[name](
        *_read(read, args), **dict(zip(options, _read(read, options.values()), strict=True))
    )


def _read(read: Callable, values: Any) -> list[Any]:
    return [
        read(each)
        if isinstance(each, Tensor)
        else _read(read, each)
        if isinstance(each, list)
        else each
        for each in values
    ]


def _is_complex(value: Any) -> bool:
    if isinstance(value, Tensor | torch.dtype):
        return value.is_complex() if isinstance(value, Tensor) else value.is_complex
    return isinstance(value, complex) or (isinstance(value, list) and any(map(_is_complex, value)))


def _part_reader(shadows: Shadows, part: str) -> Callable[[Tensor], Array]:
    def read(tensor: Tensor) -> Array:
        value = shadows.read(tensor)
        if isinstance(value, Complex):
            return getattr(value, part)
        is_index = not tensor.is_floating_point()
        return value if part == "real" or is_index else value.known(0.0).spread(value.shape)

    return read


def _move(
    shadows: Shadows, read: Callable, name: str, args: Sequence[Any], options: dict[str, Any]
) -> Array:
    def ids(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [ids(each) for each in value]
        if isinstance(value, Tensor):
            return torch.from_numpy(np.array(read(value).ids))
        return int(shadows.recorder.number(value))

    def on_host(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [on_host(each) for each in value]
        return value.cpu() if isinstance(value, Tensor) else value

    arguments = [(ids if i in MOVES[name] else on_host)(each) for i, each in enumerate(args)]
    return Array(shadows.recorder, getattr(torch.ops.aten, name)(*arguments, **options).numpy())


def typed(value: Array, dtype: torch.dtype, name: str, from_float: bool) -> Array:
    """An operator's result as a tensor of a type narrower than the kernel's would hold it."""
    if name in MOVES:
        return value
    if dtype == torch.bool:
        return value.to("ne", 0) if name in (*CASTS, "add") else value
    if dtype.is_floating_point:
        return value.to("single")
    if name in CASTS and from_float:
        value = where(abs(value) < -_LEAST_INTEGER, value.to("trunc"), _LEAST_INTEGER)
    if dtype == torch.int64:
        return value
    info = torch.iinfo(dtype)
    period = 2.0**info.bits
    return value - ((value - info.min) / period).to("floor") * period
