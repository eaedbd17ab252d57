"""Selecting rows of noise without losing its layout in memory."""

from collections.abc import Callable

from torch import Tensor

from .._simulator import Noise


def map_noise(function: Callable[[Tensor], Tensor], noise: Noise) -> Noise:
    return function(noise) if isinstance(noise, Tensor) else tuple(map(function, noise))


def time_major(tensor: Tensor) -> Tensor:
    """The same (B, n_sim, T, ...), stored so that [:, :, t] is contiguous."""
    if tensor.ndim < 3:
        return tensor
    if tensor.stride(2) == tensor.shape[0] * tensor.shape[1]:
        return tensor
    return tensor.movedim((0, 1), (-2, -1)).contiguous().movedim((-2, -1), (0, 1))


def share(noise: Noise, n_rows: int) -> Noise:
    """One row's noise (1, ...) for every row, without a copy."""
    return map_noise(lambda tensor: _shared(tensor, n_rows), noise)


def _shared(tensor: Tensor, n_rows: int) -> Tensor:
    """Unlike `expand`, it leaves the telltale stride of 0 also when there is one row."""
    return tensor.as_strided((n_rows, *tensor.shape[1:]), (0, *tensor.stride()[1:]))


def take_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    """tensor[rows], still shared or time-major if it was."""
    if tensor.stride(0) == 0:
        return _shared(tensor, len(rows))
    if tensor.ndim >= 3 and tensor.stride(2) > tensor.stride(0):
        stored = tensor.movedim((0, 1), (-2, -1))
        return stored.index_select(-2, rows).movedim((-2, -1), (0, 1))
    return tensor.index_select(0, rows)
