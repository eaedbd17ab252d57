"""The arguments that have an entry for each data set, checked and kept where the user had them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._devices import as_tensor, is_pandas, place
from .._landscape import Space, vector_columns
from ._labels import aligned, parameters_by_name, row_labels
from ._observed import Observed, read_observed
from ._ragged import read_ragged
from ._settings import Settings


@dataclass(frozen=True)
class Inputs:
    data: Tensor  # (D, *event), or `Observed` summaries (D, m)
    context: dict[str, Tensor]  # each (D, ...)
    init: Tensor | None = None  # (D, p), NaN where the engine is to choose
    random_init: bool = False
    R: Tensor | None = None  # (D, n_restarts, n_sim, n_draw), with D = 1 if all share it
    offset: int = 0  # position of the first data set in the whole call
    covariance: Tensor | None = None  # (D, m, m) of `Observed` summaries, if it was given
    index: Any = None  # the pandas index (D,) that labels the data sets, if they have one
    padded_axis: int | None = None  # of the event, if data sets came in unequal lengths

    def __len__(self) -> int:
        return len(self.data)

    def part(self, start: int, stop: int) -> Self:
        """These data sets, as views."""
        if start == 0 and stop >= len(self):
            return self
        part = self.map(lambda tensor: tensor[start:stop])
        R = self.R if self.R is not None and len(self.R) == 1 else part.R
        index = None if self.index is None else self.index[start:stop]
        return replace(part, R=R, offset=self.offset + start, index=index)

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        moved = self.map(lambda tensor: place(tensor, device, dtype))
        return moved if moved.data.dtype == dtype else replace(moved, data=moved.data.to(dtype))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(
            self,
            data=function(self.data),
            context={name: function(value) for name, value in self.context.items()},
            init=None if self.init is None else function(self.init),
            R=None if self.R is None else function(self.R),
            covariance=None if self.covariance is None else function(self.covariance),
            index=None,  # the function may have repeated or chosen rows
        )


def read_inputs(
    data: Any, context: Any, init: Any, R: Tensor | None, settings: Settings, single: bool
) -> Inputs:
    """With `single`, data and context come without the D axis."""
    covariance, labelled = None, data.summaries if isinstance(data, Observed) else data
    ragged = None if single else read_ragged(data, "data", settings.dtype)
    if isinstance(data, Observed):
        data, covariance = read_observed(data, settings.dtype, single)
    elif ragged is not None:
        data = ragged.padded_with_nan(settings.dtype)
    else:
        data = as_tensor(data, "data", settings.dtype)
        data = data[None] if single else data
    if data.ndim == 0 or data.numel() == 0:
        raise ValueError(f"data must have shape (D, *event) and hold values: {tuple(data.shape)}.")
    if R is not None and len(R) not in (1, len(data)):
        raise ValueError(f"R has uniforms for {len(R)} data sets, but there are {len(data)}.")
    random_init = isinstance(init, str)
    if random_init and init != "random":
        raise ValueError(f"init must be numbers, a dictionary of them or 'random', not {init!r}.")
    rows = None if single else labelled
    init = None if init is None or random_init else _read_init(init, len(data), settings, rows)
    lengths, axis = (None, None) if ragged is None else (ragged.lengths, ragged.axis)
    context = read_context(context, len(data), settings.dtype, single, labelled, lengths)
    return Inputs(data, context, init, random_init, R, 0, covariance, row_labels(rows), axis)


def read_context(
    context: Any,
    n_datasets: int,
    dtype: torch.dtype = torch.float64,
    single: bool = False,
    data: Any = None,
    lengths: list[int] | None = None,
) -> dict[str, Tensor]:
    """From a dictionary or the columns of a DataFrame; pandas rows follow the index of `data`.

    If the data sets have unequal `lengths`, an entry may have the same ones.
    """
    if is_pandas(context):
        context = dict(context.items())
    if context is not None and not isinstance(context, Mapping):
        raise ValueError(f"context must map names to arrays, not be a {type(context).__name__}.")
    tensors = {}
    for name, values in (context or {}).items():
        argument = f"context[{name!r}]"
        values = aligned(values, data, argument, single=single)
        if lengths is not None and (ragged := read_ragged(values, argument, dtype)) is not None:
            if len(set(ragged.lengths)) > 1 and ragged.lengths != lengths:
                raise ValueError(
                    f"The arrays in {argument} differ in length, so each must be as long as its "
                    f"data set. They begin with {ragged.lengths[:5]}, and the data {lengths[:5]}."
                )
            values = ragged.padded_with_last()
        tensor = as_tensor(values, argument, dtype)
        if single or tensor.ndim == 0:
            tensor = tensor.expand(n_datasets, *tensor.shape)
        if len(tensor) != n_datasets:
            raise ValueError(
                f"context[{name!r}] has shape {tuple(tensor.shape)}, but its first axis must run "
                f"over the {n_datasets} data sets. Repeat it if they all share it."
            )
        tensors[name] = tensor
    return tensors


def read_uniforms(R: Any, simulator: Any, options: dict[str, Any]) -> Tensor | None:
    """The user's R as (D or 1, n_restarts, n_sim, n_draw). Its lengths are put in `options`."""
    if R is None:
        return None
    R = as_tensor(R, "R")
    if R.ndim not in (3, 4) or R.numel() == 0:
        raise ValueError(
            "R must have shape (n_restarts, n_sim, n_draw) or (D, n_restarts, n_sim, n_draw), "
            f"not {tuple(R.shape)}."
        )
    least, most = R.aminmax()
    if not (least > 0 and most < 1):
        raise ValueError("R must lie strictly between 0 and 1. Draw it with draw_uniforms.")
    expected = {**options, "n_draw": options.get("n_draw") or getattr(simulator, "n_draw", None)}
    for name, length in zip(("n_restarts", "n_sim", "n_draw"), R.shape[-3:], strict=True):
        if expected.get(name) not in (None, length):
            raise ValueError(
                f"{name} is {expected[name]}, but R of shape {tuple(R.shape)} has {length}. "
                "Its last axes are (n_restarts, n_sim, n_draw)."
            )
        options[name] = length
    options["scheme"] = options.get("scheme") or "independent"
    return R if R.ndim == 4 else R[None]


def read_theta(
    theta: Any,
    names: list[str],
    argument: str,
    dtype: torch.dtype = torch.float64,
    data: Any = None,
) -> Tensor:
    """Parameters (p,), (D, p) or by name, as (D or 1, p) with NaN for those not named.

    A table may have other columns too if it names every parameter, as `Fit.to_frame` does. Its
    rows follow the index of `data`, or else that of its first column.
    """
    if is_pandas(theta):
        theta = aligned(theta, data, argument) if theta.ndim == 2 and len(theta) > 1 else theta
        theta = parameters_by_name(theta, [*names, *vector_columns(names)], argument)
        if isinstance(theta, Mapping) and set(names) <= set(theta):
            theta = {name: theta[name] for name in names}
    if isinstance(theta, Mapping):
        theta = _stack_by_name(theta, names, argument, dtype, data)
    theta = torch.atleast_2d(as_tensor(theta, argument, dtype))
    if theta.ndim != 2 or theta.shape[1] != len(names):
        raise ValueError(
            f"{argument} must have shape (p,) or (D, p) for the {len(names)} parameters "
            f"{names[:10]}, not {tuple(theta.shape)}."
        )
    return theta


def _stack_by_name(
    theta: Mapping[str, Any], names: list[str], argument: str, dtype: torch.dtype, data: Any
) -> Tensor:
    """(..., p) from a number or (D,) for each name; for a vector of k, also (k,) or (D, k)."""
    vectors = vector_columns(names)
    if unknown := [name for name in theta if name not in names and name not in vectors]:
        raise ValueError(f"{argument} names {unknown}, but the parameters are {names}.")
    columns = [torch.tensor(math.nan, dtype=dtype, device="cpu")] * len(names)
    for name in sorted(theta, key=lambda name: name in names):  # an element overrides its vector
        values, where = theta[name], f"{argument}[{name!r}]"
        if is_pandas(values) and len(values) > 1 and (values.ndim == 2 or name in names):
            data = data if is_pandas(data) else values
            values = aligned(values, data, where)
        values = as_tensor(values, where, dtype).cpu()
        if name in names:
            columns[names.index(name)] = values
            continue
        if values.ndim and values.shape[-1] != len(vectors[name]):
            raise ValueError(
                f"{where} has shape {tuple(values.shape)}, but its last axis must run over the "
                f"{len(vectors[name])} elements of {name!r}."
            )
        for element, column in enumerate(vectors[name]):
            columns[column] = values[..., element] if values.ndim else values
    if len(lengths := {len(column) for column in columns if column.ndim} - {1}) > 1:
        raise ValueError(f"The entries of {argument} differ in length: {sorted(lengths)}.")
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def check_inside(theta: Tensor, settings: Settings, argument: str) -> None:
    """Refuse theta (D, p) outside the bounds of a free parameter, or outside the constraint."""
    bounds = settings.bounds
    lower, upper = theta.new_tensor(list(bounds.values())).T
    outside = ((theta < lower) | (theta > upper) | theta.isinf()) & (lower < upper)
    if outside.any():
        row, column = outside.nonzero()[0].tolist()
        name = list(bounds)[column]
        raise ValueError(
            f"{argument} gives {name} = {float(theta[row, column]):g}, outside its bounds "
            f"{bounds[name]}. Move it inside, or widen them with bounds=."
        )
    if settings.constraint is not None:
        space = Space(bounds, settings.device, settings.dtype, settings.constraint)
        x = space.to_free(theta.to(settings.device, settings.dtype))
        if len(rows := (~space.feasible(x) & ~x.isnan().any(1)).nonzero()):
            raise ValueError(
                f"{argument} gives {space.describe(x[rows[0, 0]])}, where the constraint is not 0 "
                "or above. Move it inside."
            )


def _read_init(init: Any, n_datasets: int, settings: Settings, data: Any) -> Tensor:
    init = read_theta(init, list(settings.bounds), "init", settings.dtype, data).to(settings.dtype)
    if len(init) not in (1, n_datasets):
        raise ValueError(f"init has {len(init)} rows, but there are {n_datasets} data sets.")
    check_inside(init, settings, "init")
    return init.expand(n_datasets, -1)
