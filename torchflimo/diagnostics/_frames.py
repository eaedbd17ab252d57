"""Tensors as data frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas
from torch import Tensor

from .._inference._result import Result

Columns = Mapping[str, Tensor]


def free_columns(result: Result) -> list[int]:
    """The positions of the parameters that are not fixed."""
    return [index for index, (lower, upper) in enumerate(result.bounds.values()) if lower < upper]


def free_names(result: Result) -> list[str]:
    return [result.names[index] for index in free_columns(result)]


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
