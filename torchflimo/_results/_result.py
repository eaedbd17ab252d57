"""What results of every kind have in common."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from .._archive import Archive, current_versions, write_archive
from .._planning import Job
from .._solvers import succeeded
from ._index import index_from_json, index_to_json
from ._transform import transform

if TYPE_CHECKING:
    import pandas

_NOTICED_SECONDS = 2.0  # a shorter wait is not worth rewriting a model for


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Every tensor has a leading axis D, or, for one data set, none has."""

    names: tuple[str, ...]
    bounds: dict[str, tuple[float, float]]
    theta: Tensor  # (D, rows, p)
    loss: Tensor  # (D, rows)
    status: Tensor  # (D, rows)
    method: str
    settings: dict[str, Any]
    versions: dict[str, str] = field(default_factory=current_versions)  # that computed it
    _job: Job | None = None
    _seconds: float = 0.0  # that the work took, after planning
    _index: Any = None  # the pandas index (D,) of the data, if they had labels
    # Only for a fit of derived quantities: the ends of intervals (D, p, radii, 2), and (D, p) bool.
    _profile: Tensor | None = None
    _identified: Tensor | None = None

    def __post_init__(self) -> None:
        if self._index is None and self._job is not None:
            object.__setattr__(self, "_index", self._job.inputs.index)

    @property
    def converged(self) -> Tensor:
        """Shaped like `status`: whether each inference succeeded, on a bound or not."""
        return succeeded(self.status)

    def transform(self, /, **functions: Callable) -> Self:
        """A result of the same kind for derived quantities, such as R0 or a half-life.

        Each function gets a dictionary of tensors (N,) by parameter name, with (N, n) for a vector
        of parameters, and returns (N,), or (N, k) for the quantities `name[0]`, `name[1]`, ...:
        `fit.transform(R0=lambda p: p["beta"] / p["gamma"]).interval()`.

        A fit's intervals follow the function's curvature, so they need not be symmetric.
        """
        return transform(self, functions)

    def save(self, path: str | os.PathLike) -> None:
        """Write the result at exactly this path, atomically. `torchflimo.load` reads it back."""
        content: dict[str, Any] = {
            "names": list(self.names),
            "bounds": [
                [end if math.isfinite(end) else str(end) for end in self.bounds[name]]
                for name in self.names
            ],
            "method": self.method,
            "settings": self.settings,
        }
        if self._index is not None:
            content["index"] = index_to_json(self._index)
        if self._slowness():
            content["seconds"] = self._seconds
        kind = type(self).__name__.lower()
        write_archive(path, Archive(kind, content, self._tensors(), self.versions))

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        """Arrays that a later release has added are left out."""
        content, known = archive.content, {each.name for each in fields(cls)}
        names = tuple(content["names"])
        bounds = [(float(lower), float(upper)) for lower, upper in content["bounds"]]
        tensors: dict[str, Any] = {
            name: tensor for name, tensor in archive.tensors.items() if name in known
        }
        if tensors["theta"].shape != (*tensors["status"].shape, len(names)):
            raise ValueError("the shapes of theta and status do not match the parameters")
        index = index_from_json(content["index"]) if "index" in content else None
        if index is not None and len(index) != math.prod(tensors["status"].shape[:-1]):
            raise ValueError("the labels do not match the data sets")
        return cls(
            names=names,
            bounds=dict(zip(names, bounds, strict=True)),
            method=content["method"],
            settings=content["settings"],
            versions=archive.versions,
            _index=index,
            _seconds=float(content.get("seconds", 0.0)),
            **tensors,
        )

    def __getitem__(self, index: int) -> Self:
        """The result for one data set, without the D axis."""
        if self.status.ndim == 1:
            raise TypeError("This is the result for one data set already.")
        index = range(len(self.status))[index]
        job = self._job and self._job._replace(inputs=self._job.inputs.part(index, index + 1))
        labels = None if self._index is None else self._index[index : index + 1]
        return replace(self._map(lambda tensor: tensor[index]), _job=job, _index=labels)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_job": None}  # a simulator may not pickle, and data are large

    def _slowness(self) -> list[str]:
        """A remark, if the call was long and some of the model ran outside a kernel."""
        if (obstacle := self.settings.get("obstacle")) is None or self._seconds < _NOTICED_SECONDS:
            return []
        return [f"This call took {self._seconds:,.0f} s. {obstacle}."]

    def _batched(self) -> Self:
        """With the D axis."""
        return self if self.status.ndim == 2 else self._map(lambda tensor: tensor[None])

    def _datasets(self) -> "pandas.Index":
        """(D,) the index of a table with a line for each data set."""
        import pandas

        if self._index is None:
            return pandas.RangeIndex(math.prod(self.status.shape[:-1]), name="dataset")
        return self._index.rename("dataset") if self._index.names == [None] else self._index

    def _datasets_by(self, title: str, labels: Sequence[Any]) -> "pandas.MultiIndex":
        """(D * len(labels),) the index of a table with these lines for each data set."""
        import pandas

        outer = self._datasets()
        if not isinstance(outer, pandas.MultiIndex):
            outer = pandas.MultiIndex.from_arrays([outer])
        codes = [each.repeat(len(labels)) for each in outer.codes]
        return pandas.MultiIndex(
            [*outer.levels, pandas.Index(labels)],
            [*codes, np.tile(np.arange(len(labels)), len(outer))],
            names=[*outer.names, title],
        )

    def _tensors(self) -> dict[str, Tensor]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if torch.is_tensor(value)}

    def _map(self, function: Callable[[Tensor], Any]) -> Self:
        return replace(self, **{name: function(value) for name, value in self._tensors().items()})


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not be {level!r}.")


def free_columns(result: Result) -> list[int]:
    """The positions of the parameters that are not fixed."""
    return [index for index, (lower, upper) in enumerate(result.bounds.values()) if lower < upper]


def summary_names(result: Result, m: int) -> Sequence[str] | range:
    """The names of a summary that returns a dictionary, or else the positions of its m values."""
    return result.settings.get("summaries") or range(m)


def free_names(result: Result) -> list[str]:
    return [result.names[index] for index in free_columns(result)]
