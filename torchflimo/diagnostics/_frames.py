"""Tensors as data frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas
from torch import Tensor

from .._results import Result

Columns = Mapping[str, Tensor]


def frame(
    result: Result, title: str, labels: Sequence[Any], columns: Columns, **types: str
) -> pandas.DataFrame:
    """A line for each data set and label, from tensors (D, len(labels)) with NaN for unknown.

    The index begins with the data sets' labels if the result has the D axis. `types` are
    pandas dtypes.
    """
    batched = result.status.ndim == 2
    index = result._datasets_by(title, labels) if batched else pandas.Index(labels, name=title)
    values = {name: column.cpu().numpy().ravel() for name, column in columns.items()}
    return pandas.DataFrame(values, index, dtype=float).astype(types)
