"""Data sets of unequal length, given as a list, and padded to one length."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._devices import as_tensor


class Ragged(NamedTuple):
    """Arrays whose shapes differ along one axis."""

    arrays: list[Tensor]
    axis: int

    @property
    def lengths(self) -> list[int]:
        return [array.shape[self.axis] for array in self.arrays]

    def padded_with_nan(self, dtype: torch.dtype) -> Tensor:
        """(D, *event)."""
        longest = max(self.lengths)
        return torch.stack([lengthened(each.to(dtype), self.axis, longest) for each in self.arrays])

    def padded_with_last(self) -> Tensor:
        """(D, *event). A covariate's last value is one that the simulator can use, unlike NaN."""
        longest = max(self.arrays, key=lambda array: array.shape[self.axis])
        places = torch.arange(longest.shape[self.axis], device=longest.device)
        return torch.stack(
            [
                array.index_select(self.axis, places.clamp(max=length - 1))
                if length
                else longest  # an empty data set will get a status
                for array, length in zip(self.arrays, self.lengths, strict=True)
            ]
        )


def read_ragged(values: Any, name: str, dtype: torch.dtype) -> Ragged | None:
    """None unless the values are a list of arrays of several shapes, or a column of arrays."""
    objects = getattr(values, "dtype", None) == "O" and values.ndim == 1  # as from a groupby
    if not (objects or isinstance(values, list | tuple)):
        return None
    if not all(getattr(each, "ndim", isinstance(each, list | tuple)) for each in values):
        return None
    if len({getattr(each, "shape", None) or (len(each),) for each in values}) < 2 - objects:
        return None
    arrays = [as_tensor(each, f"{name}[{index}]", dtype) for index, each in enumerate(values)]
    shapes = list({tuple(array.shape): None for array in arrays})
    axes = [axis for axis, sizes in enumerate(zip(*shapes, strict=False)) if len(set(sizes)) > 1]
    if len(axes) > 1 or len(set(map(len, shapes))) > 1:
        raise ValueError(
            f"The arrays in {name} may differ in length along one axis only, but have the shapes "
            f"{shapes[:5]}. Pad them with NaN to one shape."
        )
    return Ragged(arrays, axes[0] if axes else 0)


def lengthened(data: Tensor, axis: int, length: int) -> Tensor:
    """With NaN at the end of this axis, up to the length."""
    shape = [*data.shape[:axis], length - data.shape[axis], *data.shape[axis + 1 :]]
    return torch.cat([data, data.new_full(shape, math.nan)], axis)
