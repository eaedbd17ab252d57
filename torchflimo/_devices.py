"""Devices and precisions: checking a request, and bringing arrays and modules to them."""

import copy
import functools
import itertools
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def resolve_device(device: torch.device | str | int | None, like: object = None) -> torch.device:
    """The device asked for; by default that of `like` if it is a tensor, or else the CPU."""
    if device is None:
        return like.device if isinstance(like, Tensor) else torch.device("cpu")
    try:
        return torch.device(device)
    except RuntimeError as error:
        raise ValueError(f"{device!r} is not a device. Use 'cpu', 'cuda:0' or the like.") from error


def resolve_dtype(dtype: torch.dtype | str, device: torch.device) -> torch.dtype:
    """The precision asked for, once the device is known to exist and to have it."""
    resolved = getattr(torch, dtype, None) if isinstance(dtype, str) else dtype
    if resolved not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}.")
    if device.type == "mps" and resolved == torch.float64:
        raise ValueError("Apple GPUs have no float64. Pass dtype=torch.float32, or device='cpu'.")
    if device.type in ("cuda", "mps", "xpu"):
        backend = getattr(torch, device.type)
        count = backend.device_count() if backend.is_available() else 0
        if (device.index or 0) >= count:
            raise ValueError(
                f"The device '{device}' is not available: PyTorch sees {count} of its kind. Pass "
                f"device='cpu', or install a build of PyTorch for {device.type.upper()}."
            )
    if device.type == "mps" and os.environ.get("PYTORCH_ENABLE_MPS_FALLBACK") != "1":
        raise ValueError(
            "PyTorch has no normal quantile for Apple GPUs. Set PYTORCH_ENABLE_MPS_FALLBACK=1 "
            "before Python starts, or pass device='cpu'."
        )
    return resolved


def free_memory(device: torch.device) -> int:
    """Bytes that work on this device may use at most."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return 2**40  # Windows does not say; its allocator refuses by itself


@functools.cache
def keep_freed_memory() -> None:
    """Spare each large temporary on the CPU its page faults, which can cost a third of a fit.

    glibc returns freed memory to the system unless it has once seen a larger block freed.
    """
    np.empty(2**25 - 2**16, dtype=np.uint8)


def as_tensor(values: Any, name: str, dtype: torch.dtype = torch.float64) -> Tensor:
    """A tensor, array, table or nested list as a tensor, without a needless copy.

    Real numbers that are not yet in a tensor get `dtype`.
    """
    if isinstance(values, Tensor):
        return values.detach()
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            return torch.stack(list(values)).detach()
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "USMmc":
            raise TypeError(f"it holds values of type {array.dtype}")
        if array.dtype.kind != "b":
            real = np.float32 if dtype == torch.float32 else np.float64
            array = array.astype(np.int64 if array.dtype.kind in "iu" else real, copy=False)
        return torch.from_numpy(np.require(array, requirements=["C", "W"]))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers ({error}). Convert any text to "
            "numbers, and fit data sets of different lengths in separate calls."
        ) from error


def place(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Move a tensor; integers and booleans keep their type."""
    if tensor.is_mps:  # it cannot become float64 before it has left
        tensor = tensor.to(device)
    return tensor.to(device, dtype if tensor.is_floating_point() else None)


def frozen_copy(module: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """A module ready to evaluate on the device. The caller's own is never changed."""
    if not isinstance(module, nn.Module):
        return module
    if not any(itertools.chain(module._parameters, module._buffers, module._modules)) and not any(
        isinstance(value, Tensor) for value in vars(module).values()
    ):
        return copy.copy(module).eval()
    attributes = [value for part in module.modules() for value in vars(part).values()]
    # Tensors held as plain attributes are neither moved by `to` nor, inside a graph, copyable.
    moved = {
        id(value): place(value.detach(), device, dtype)
        for value in attributes
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
    }
    return copy.deepcopy(module, moved).to(device, dtype).eval().requires_grad_(False)
