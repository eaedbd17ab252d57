"""Devices and precisions: checking a request, and bringing arrays and modules to them."""

import copy
import functools
import itertools
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._linear_algebra import full_precision
from ._openmp import survive_forks

if sys.platform != "win32":
    import resource

_NO_MEMORY = (
    *("out of memory", "can't allocate memory", "not enough memory", "Invalid buffer size"),
    *("ALLOC_FAILED", "ALLOCATION_FAILED", "OUT_OF_DEVICE_MEMORY"),  # as cuBLAS and its kin say
)
# PyTorch, Triton, CuPy and extensions have no common class for a tensor in the wrong place.
_WRONG_PLACE = re.compile(r"device|cuda|cupy|dlpack|\b(cpu|gpu|mps|xpu)", re.IGNORECASE)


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
    if sys.platform == "win32":
        return 2**40  # Windows does not say; its allocator refuses by itself
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return installed if limit == resource.RLIM_INFINITY else min(installed, limit)


def refuse_too_many_uniforms(n_simulations: int, n_draw: int, like: Tensor) -> None:
    """Raise before drawing the uniforms of so many simulations, if they cannot fit in memory."""
    # Each is made from 64 random bits, and a temporary of that size.
    needed = n_simulations * n_draw * (16 + like.dtype.itemsize)
    if needed > (free := free_memory(like.device)):
        raise MemoryError(
            f"Simulations with n_draw = {n_draw:,} need about {needed / 1e9:,.0f} GB, and "
            f"{like.device} has {free / 1e9:,.0f} GB. Lower n_draw, or simulate smaller data sets."
        )


def is_out_of_memory(error: BaseException) -> bool:
    """The CPU's and Apple's allocators, and the libraries of GPUs, raise a plain RuntimeError."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(
        words in str(error) for words in _NO_MEMORY
    )


def needs_its_device(error: BaseException | None) -> bool:
    """Whether code that raised this on the CPU may well run on the device that it was meant for."""
    return error is not None and (
        isinstance(error, AssertionError | NotImplementedError)
        or is_out_of_memory(error)
        or bool(_WRONG_PLACE.search(str(error)))
        or needs_its_device(error.__cause__)
    )


@contextmanager
def own_torch_state() -> Iterator[None]:
    """For a public call: no gradients but those we ask for, even under `torch.inference_mode`.

    Matrix products keep their precision. An allocator's refusal becomes the documented MemoryError.
    """
    survive_forks()
    try:
        with torch.inference_mode(False), torch.no_grad(), full_precision():
            yield
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError) or not is_out_of_memory(error):
            raise
        raise MemoryError(
            "Memory ran out. Lower n_draw, n_sim or n_cov, or use smaller data sets."
        ) from error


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
        if is_pandas(values):
            values = _pandas_values(values)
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
            "numbers. Data sets of unequal length go to batch_infer, as a list of arrays."
        ) from error


def is_pandas(values: Any) -> bool:
    """Whether it is a Series or a DataFrame. pandas is slow to import, so this does not."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def _pandas_values(table: Any) -> np.ndarray:
    """Nullable and mixed columns give an array of objects, in which NaN must replace pandas.NA."""
    array = table.to_numpy()
    if array.dtype != object:
        return array
    array = np.where(table.isna().to_numpy(), np.nan, array)
    for name, column in table.items() if array.ndim == 2 else ():
        if column.dtype.kind not in "biuf":
            try:
                column.dropna().to_numpy(dtype=object).astype(float)
            except (TypeError, ValueError):
                raise TypeError(
                    f"its column {name!r} holds {column.dtype}; make labels the index"
                ) from None
    return array


def place(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Move a tensor; integers and booleans keep their type."""
    if tensor.is_mps:  # it cannot become float64 before it has left
        tensor = tensor.to(device)
    # A tensor made under inference mode cannot take part in a gradient, but its copy can.
    dtype = dtype if tensor.is_floating_point() else tensor.dtype
    return tensor.to(device, dtype, copy=tensor.is_inference())


def frozen_copy(module: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """A module ready to evaluate on the device. The caller's own is never changed."""
    if not isinstance(module, nn.Module):
        return module
    if isinstance(module, torch.jit.ScriptModule):
        return _frozen(copy.deepcopy(module), device, dtype)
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
    return _frozen(copy.deepcopy(module, moved), device, dtype)


def _frozen(module: nn.Module, device: torch.device, dtype: torch.dtype) -> nn.Module:
    for parameter in module.parameters():  # TorchScript has no requires_grad_ for a whole module
        parameter.detach_()
    return module.to(device, dtype).eval()
