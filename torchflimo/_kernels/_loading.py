"""Choosing the back end of a device, and loading a tape on it."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ._backend import MOST_NODES, Executable
from ._program import UntraceableError
from ._tape import Tape

_TRITON_DEVICES = ("cuda",)  # PyTorch gives that name to ROCm's too


def find_backend(
    device: torch.device,
) -> tuple[str, Callable[[Tape, torch.dtype, int], Executable]]:
    """The name of the back end for this device, and what loads a tape on it."""
    if device.type == "cpu":
        from ._cpu import NativeExecutable

        return "native", NativeExecutable
    if device.type not in _TRITON_DEVICES:
        raise UntraceableError(f"there are no kernels for the device '{device.type}'")
    try:
        from ._triton import CheckedExecutable, find_fault
    except ImportError as error:
        raise UntraceableError(f"kernels for a GPU need Triton 3.2 or later ({error})") from error
    if (fault := find_fault(device)) is not None:
        raise UntraceableError(fault)
    return "triton", functools.partial(CheckedExecutable, device=device)


def load(tape: Tape, like: Tensor, most_nodes: int = MOST_NODES) -> Executable:
    """For the device and precision of `like`. The tape's last output is its flag."""
    return find_backend(like.device)[1](tape, like.dtype, most_nodes)


def load_unflagged(tape: Tape, like: Tensor, most_nodes: int = MOST_NODES) -> Executable:
    tape = tape.copy()
    tape.outputs = [*tape.outputs, tape.zeros(1)]
    return load(tape, like, most_nodes)


def inverse_factors(matrices: Tensor, diagonal: float) -> Tensor:
    """That of the CPU's back end, which is imported only when it is needed."""
    from . import _cpu

    return _cpu.inverse_factors(matrices, diagonal)
