"""`Population.each`: the data sets of a study, each with its own shrunk estimate."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._population import Scales
from ._result import check_level
from ._tables import counted, table

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Members:
    """The p parameters of each of D data sets, shrunk towards their population.

    Attributes:
        names: the p parameters. A shared one has the population's value.
        bounds: each parameter's (lower, upper).
        scales: each parameter's scale.
        shared: the parameters that have one value for all data sets.
        unpooled: (D, p) the estimates from each data set alone. Of a large study, only an evenly
            spaced few are fitted alone, and the rest are NaN.
        outlying: (D,) whether the data set lies so far out that the population was fitted
            without it.
    """

    names: tuple[str, ...]
    bounds: dict[str, tuple[float, float]]
    scales: dict[str, str]
    shared: tuple[str, ...]
    unpooled: Tensor
    outlying: Tensor
    _mode: Tensor  # (D, p) on the scales
    _error: Tensor  # (D, p) of that
    _mean: Tensor  # (D, p) of each data set's population, on the scales
    _spread: Tensor  # (p,) of those
    _index: Any = None  # the pandas index (D,) of the data, if they had labels

    @property
    def estimate(self) -> Tensor:
        """(D, p); NaN for a data set that could not be used."""
        return self._natural(self._mode)

    @property
    def stderr(self) -> Tensor:
        """(D, p) standard errors, which include the population's own."""
        return self._error * self._scales().slope(self._mode)

    def interval(self, level: float = 0.95) -> Tensor:
        """(D, p, 2) intervals, which cover at this level on average over the population."""
        check_level(level)
        reach = NormalDist().inv_cdf(0.5 + level / 2) * self._error
        return torch.stack([self._natural(self._mode + side) for side in (-reach, reach)], -1)

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """A line a data set: its status, and each estimate with its error and interval."""
        import pandas

        status = np.where(self.outlying.cpu().numpy(), "outlying", "pooled")
        status = np.where(self._mode.isnan().any(1).cpu().numpy(), "left_out", status)
        columns: dict[str, Any] = {"status": pandas.Categorical(status)}
        values = torch.cat(
            [self.estimate[..., None], self.stderr[..., None], self.interval(level)], -1
        )
        for name, block in zip(self.names, values.cpu().numpy().transpose(1, 2, 0), strict=True):
            for suffix, column in zip(("", "_stderr", "_lower", "_upper"), block, strict=True):
                if name + suffix in columns:
                    raise ValueError(f"Two columns would be named {name + suffix!r}. Rename it.")
                columns[name + suffix] = column
        index = pandas.RangeIndex(len(self)) if self._index is None else self._index
        return pandas.DataFrame(
            columns, index.rename("dataset") if index.names == [None] else index
        )

    def __len__(self) -> int:
        return len(self._mode)

    def __repr__(self) -> str:
        estimates = self.estimate.T.cpu()
        levels = {"lowest": 0.0, "median": 0.5, "highest": 1.0}
        columns = {title: estimates.nanquantile(level, -1) for title, level in levels.items()}
        columns["median stderr"] = self.stderr.nanmedian(0).values
        head = f"Shrunk estimates of {counted(len(self), 'data set')}"
        return "\n".join([head, *table(self.names, columns)])

    def _varying(self) -> list[str]:
        """The parameters that differ among the data sets, or else all that are free."""
        free = [name for name, (lower, upper) in self.bounds.items() if lower < upper]
        return [name for name in free if name not in self.shared] or free

    def _scales(self) -> Scales:
        return Scales(list(self.scales.values()), self._mode)

    def _natural(self, u: Tensor) -> Tensor:
        return self._scales().back(u).clamp(*u.new_tensor(list(self.bounds.values())).T)
