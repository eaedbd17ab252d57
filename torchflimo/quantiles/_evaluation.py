"""Evaluation of the elementwise numerical routines: in blocks, on subsets, and under transforms."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.overrides import handle_torch_function, has_torch_function

Result = TypeVar("Result", Tensor, tuple[Tensor, Tensor])

# Elements in a block. A CPU is fastest while the temporaries stay in its cache; on other devices
# the limit only bounds their memory.
CPU_BLOCK = 2**15
DEVICE_BLOCK = 2**22


def in_blocks(function: Callable[..., Result], *tensors: Tensor, width: int = 1) -> Result:
    """`function(*tensors)` for an elementwise function, which gets its arguments unbroadcast.

    `width` divides the block, for functions that hold many temporaries for each element.
    """
    shape = torch.broadcast_tensors(*tensors)[0].shape
    limit = (CPU_BLOCK if tensors[0].device.type == "cpu" else DEVICE_BLOCK) // width
    if shape.numel() <= limit:
        return function(*tensors)
    axis = next(i for i, size in enumerate(shape) if size > 1) - len(shape)
    step = max(1, limit * shape[axis] // shape.numel())
    blocks = []
    for start in range(0, shape[axis], step):
        length = min(step, shape[axis] - start)
        parts = [
            t.narrow(axis, start, length) if t.ndim >= -axis and t.shape[axis] > 1 else t
            for t in tensors
        ]
        blocks.append(in_blocks(function, *parts, width=width))
    if isinstance(blocks[0], Tensor):
        return torch.cat(blocks, axis)
    first, second = zip(*blocks, strict=True)
    return torch.cat(first, axis), torch.cat(second, axis)


def in_stages(stages: Sequence[Callable[..., Tensor]], *tensors: Tensor) -> Tensor:
    """Each stage works on the elements that the earlier ones left as NaN; one host read a stage."""
    result = stages[0](*tensors)
    if len(stages) > 1:
        result = result.contiguous()
        where, rest = select(result.isnan(), tensors)
        if len(where):
            result.view(-1).index_copy_(0, where, in_stages(stages[1:], *rest))
    return result


def select(mask: Tensor, tensors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Flat positions (k,) of the true elements, and the tensors there, as (k,).

    After the first tensor, scalars stay scalars. One host read.
    """
    where = mask.reshape(-1).nonzero()[:, 0]
    if not len(where):
        return where, []

    def gather(tensor: Tensor) -> Tensor:
        full = tensor.expand(mask.shape)
        return full.reshape(-1) if len(where) == mask.numel() else full.take(where)

    return where, [gather(tensors[0]), *(gather(t) if t.ndim else t for t in tensors[1:])]


def iterate(steps: Sequence[Callable[..., tuple[Tensor, Tensor]]], *tensors: Tensor) -> Tensor:
    """`x, done = step(x, *rest)` for each step, on the unfinished elements; NaN if some remain."""
    x, done = steps[0](*tensors)
    x = x.contiguous()
    where, rest = select(~done, (x, *tensors[1:]))
    if len(where):
        later = iterate(steps[1:], *rest) if len(steps) > 1 else rest[0] * math.nan
        x.view(-1).index_copy_(0, where, later)
    return x


def nan_unless(valid: Tensor, value: Tensor) -> Tensor:
    """`value`, with NaN where the floating-point mask `valid` is 0.

    Dividing by the mask costs less than a boolean comparison and a selection do.
    """
    return value * (valid / valid)


def is_differentiated(*tensors: Tensor) -> bool:
    """Whether reverse mode, forward mode or a `torch.func` transform follows any of the tensors."""
    return any(
        (t.requires_grad and torch.is_grad_enabled())
        or _is_transformed(t)
        or forward_ad.unpack_dual(t).tangent is not None
        for t in map(_beneath_vmap, tensors)
    )


def _beneath_vmap(tensor: Tensor) -> Tensor:
    """`vmap` is the one transform that takes no derivative."""
    while _is_transformed(tensor) and _functorch.is_batchedtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def _is_transformed(tensor: Tensor) -> bool:
    return not torch.compiler.is_compiling() and _functorch.is_functorch_wrapped_tensor(tensor)


def uncompiled(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Keep a function out of `torch.compile`, at the price of a graph break."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def opaque(
    traced: Callable[..., Tensor], interpolated: bool = False
) -> Callable[[Callable], Callable[..., Tensor]]:
    """Make an elementwise routine with data-dependent control flow a constant for autodiff.

    `torch.compile` and `torch.vmap`, which cannot follow such a routine, see a single operator.
    So does a `TorchFunctionMode`, which would otherwise pay for, or keep, every temporary.
    The kernels' tracer follows `traced` in its place: the same function, in terms of a `Routine`.
    If that is `interpolated`, its arguments after the first are shapes that draws may share.
    """
    return functools.partial(_opaque, traced, interpolated)


def _opaque(
    traced: Callable[..., Tensor], interpolated: bool, function: Callable[..., Tensor]
) -> Callable[..., Tensor]:
    name = f"torchflimo::{function.__name__.strip('_')}"
    # `torch.library.custom_op` would import torch.compile on first use, which takes seconds.
    torch.library.define(name, "(Tensor[] tensors) -> Tensor")
    torch.library.impl(name, "default", lambda tensors: function(*tensors).contiguous())
    operator = getattr(torch.ops.torchflimo, name.partition("::")[2]).default

    @torch.library.register_fake(name)
    def _(tensors: list[Tensor]) -> Tensor:
        return tensors[0].new_empty(torch.broadcast_shapes(*(t.shape for t in tensors)))

    @torch.library.register_vmap(name)
    def _(_: object, axes: tuple[list[int | None]], tensors: list[Tensor]) -> tuple[Tensor, int]:
        leading = [
            t[None] if axis is None else t.movedim(axis, 0)
            for t, axis in zip(tensors, axes[0], strict=True)
        ]
        ndim = max(t.ndim for t in leading)
        return operator([t[(slice(None), *[None] * (ndim - t.ndim))] for t in leading]), 0

    @functools.wraps(function)
    def constant(*tensors: Tensor) -> Tensor:
        if torch.compiler.is_compiling() or any(map(_is_transformed, tensors)):
            return cast(Tensor, operator([t.detach() for t in tensors]))
        if has_torch_function(tensors):
            return cast(Tensor, handle_torch_function(constant, tensors, *tensors))
        return function(*[t.detach() for t in tensors])

    constant.traced, constant.interpolated = traced, interpolated  # type: ignore[attr-defined]
    return constant
