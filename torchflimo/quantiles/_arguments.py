"""Arguments of the quantile functions: one dtype, one device, and NaN for invalid elements."""

import functools
import math

import torch
from torch import Tensor

Value = Tensor | float


def as_tensors(*values: Value) -> list[Tensor]:
    """The values, not yet broadcast, in the widest floating dtype among them (else float64)."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    floating = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, floating) if floating else torch.float64
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"A quantile needs float32 or float64, not {dtype}. Pass u.float().")
    # As in PyTorch's own operations, a CPU scalar follows the other arguments to their device.
    placed = [tensor for tensor in tensors if tensor.ndim or tensor.device.type != "cpu"] or tensors
    device = placed[0].device if placed else None
    return [_as_tensor(value, dtype, device) for value in values]


def _as_tensor(value: Value, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    if isinstance(value, (int, float)):  # torch.compile 2.6 cannot follow a union
        return torch.full((), value, dtype=dtype, device=device)
    return torch.as_tensor(value, dtype=dtype, device=device)


def positive(value: Tensor) -> Tensor:
    return torch.where(value > 0, value, math.nan)


def nonnegative(value: Tensor) -> Tensor:
    return torch.where(value >= 0, value, math.nan)


def probability(value: Tensor) -> Tensor:
    return torch.where((value >= 0) & (value <= 1), value, math.nan)
