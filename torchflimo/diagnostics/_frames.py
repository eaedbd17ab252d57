"""Tensors as data frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas
from torch import Tensor

from .._results import Result

Columns = Mapping[str, Tensor]


def frame(
    result: Result, title: str, labels: Sequence[Any], columns: Columns, **types: str
) -> pandas.DataFrame:
    """A line for each data set and label, from tensors (D, len(labels)) with NaN for unknown.

    The index has the level "dataset" if the result has the D axis. `types` are pandas dtypes.
    """
    index = pandas.Index(labels, name=title)
    if result.status.ndim == 2:
        shape = (len(result.status), len(labels))
        codes = np.indices(shape).reshape(2, -1)
        index = pandas.MultiIndex([range(shape[0]), index], list(codes), names=["dataset", title])
    values = {name: column.cpu().numpy().ravel() for name, column in columns.items()}
    return pandas.DataFrame(values, index, dtype=float).astype(types)
