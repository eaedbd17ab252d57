"""Selecting rows of noise without losing its layout in memory, or without copying it at all."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from .._kernels import Hashed, Source, take_rows

# What `Simulations.prepare` gives: a tensor (B, ...), a tuple of them, or a kernel's noise.
Prepared = Any


class UnitNoise(NamedTuple):
    """What stands for the noise of `n_sim` samples of independent units."""

    units: Prepared | None  # of each row's single units; None for those that all rows share
    n_sim: int


def map_noise(function: Callable[[Tensor], Tensor], noise: Prepared) -> Prepared:
    """For eager noise."""
    return function(noise) if isinstance(noise, Tensor) else tuple(map(function, noise))


def time_major(tensor: Tensor) -> Tensor:
    """The same (B, n_sim, T, ...), stored so that [:, :, t] is contiguous."""
    if tensor.ndim < 3:
        return tensor
    if tensor.stride(2) == tensor.shape[0] * tensor.shape[1]:
        return tensor
    return tensor.movedim((0, 1), (-2, -1)).contiguous().movedim((-2, -1), (0, 1))


def share(noise: Prepared, n_rows: int) -> Prepared:
    """One row's noise (1, ...) for every row, without a copy."""
    if isinstance(noise, UnitNoise):
        return noise if noise.units is None else noise._replace(units=share(noise.units, n_rows))
    if isinstance(noise, Hashed):
        return noise._replace(keys=noise.keys[:1])
    if not isinstance(noise, Source):
        return map_noise(lambda tensor: _shared(tensor, n_rows), noise)
    return noise if noise.rows is None else Source(noise.values.index_select(0, noise.rows[:1]))


def take_noise(noise: Prepared, rows: Tensor) -> Prepared:
    """The noise of these rows (B',), which may repeat."""
    if isinstance(noise, UnitNoise):
        return noise if noise.units is None else noise._replace(units=take_noise(noise.units, rows))
    if isinstance(noise, Source | Hashed):
        return take_rows(noise, rows)
    return map_noise(lambda tensor: _take_rows(tensor, rows), noise)


def _shared(tensor: Tensor, n_rows: int) -> Tensor:
    """Unlike `expand`, it leaves the telltale stride of 0 also when there is one row."""
    return tensor.as_strided((n_rows, *tensor.shape[1:]), (0, *tensor.stride()[1:]))


def _take_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    """tensor[rows], still shared or time-major if it was."""
    if tensor.stride(0) == 0:
        return _shared(tensor, len(rows))
    if tensor.ndim >= 3 and tensor.stride(2) > tensor.stride(0):
        stored = tensor.movedim((0, 1), (-2, -1))
        return stored.index_select(-2, rows).movedim((-2, -1), (0, 1))
    return tensor.index_select(0, rows)
