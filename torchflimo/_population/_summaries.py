"""Automatic summaries for a study: one compression for all data sets, and their few values too.

A compression that must serve a whole population cannot follow each data set's own curve, and so
misses much of what the residuals say. The working model can, if it is shown the values.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._hooks import OwnSummary

_MOST_VALUES = 40  # a data set's weights cost as the cube of this


def with_values(summary: Any, n_values: int) -> Any:
    """For an automatic summary of data sets with so many values."""
    if n_values > _MOST_VALUES or summary.structure == "statistics":
        return summary
    return WithValues(summary)


@dataclass(frozen=True)
class WithValues(OwnSummary):
    compressed: Any

    @property
    def structure(self) -> str:
        return self.compressed.structure

    def __call__(self, y: Tensor, **context: Tensor) -> Tensor:
        """(B, S, *event) -> (B, S, q + values). A gap is 0, in the data and in their copies."""
        values = y.reshape(*y.shape[:2], -1)
        return torch.cat([self.compressed(y, **context), values.where(~values.isnan(), 0.0)], -1)
