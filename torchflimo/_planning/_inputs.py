"""The arguments that have an entry for each data set, checked and kept where the user had them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._devices import as_tensor, place
from ._observed import Observed, read_observed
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

    def __len__(self) -> int:
        return len(self.data)

    def part(self, start: int, stop: int) -> Self:
        """These data sets, as views."""
        part = self.map(lambda tensor: tensor[start:stop])
        R = self.R if self.R is not None and len(self.R) == 1 else part.R
        return replace(part, R=R, offset=self.offset + start)

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        moved = self.map(lambda tensor: place(tensor, device, dtype))
        return replace(moved, data=moved.data.to(dtype))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(
            self,
            data=function(self.data),
            context={name: function(value) for name, value in self.context.items()},
            init=None if self.init is None else function(self.init),
            R=None if self.R is None else function(self.R),
            covariance=None if self.covariance is None else function(self.covariance),
        )


def read_inputs(
    data: Any, context: Any, init: Any, R: Tensor | None, settings: Settings, single: bool
) -> Inputs:
    """With `single`, data and context come without the D axis."""
    covariance = None
    if isinstance(data, Observed):
        data, covariance = read_observed(data, settings.dtype, single)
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
    init = None if init is None or random_init else _read_init(init, len(data), settings)
    context = read_context(context, len(data), settings.dtype, single)
    return Inputs(data, context, init, random_init, R, covariance=covariance)


def read_context(
    context: Any, n_datasets: int, dtype: torch.dtype = torch.float64, single: bool = False
) -> dict[str, Tensor]:
    if context is not None and not isinstance(context, Mapping):
        raise ValueError(f"context must map names to arrays, not be a {type(context).__name__}.")
    tensors = {}
    for name, values in (context or {}).items():
        tensor = as_tensor(values, f"context[{name!r}]", dtype)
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
    if not (R.min() > 0 and R.max() < 1):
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
    theta: Any, names: list[str], argument: str, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Parameters (p,), (D, p) or by name, as (D or 1, p) with NaN for those not named."""
    if isinstance(theta, Mapping):
        if unknown := [name for name in theta if name not in names]:
            raise ValueError(f"{argument} names {unknown}, but the parameters are {names}.")
        columns = [as_tensor(theta.get(name, math.nan), argument, dtype).cpu() for name in names]
        theta = torch.stack(torch.broadcast_tensors(*columns), -1)
    theta = torch.atleast_2d(as_tensor(theta, argument, dtype))
    if theta.ndim != 2 or theta.shape[1] != len(names):
        raise ValueError(
            f"{argument} must have shape (p,) or (D, p) for the {len(names)} parameters "
            f"{names[:10]}, not {tuple(theta.shape)}."
        )
    return theta


def check_inside(theta: Tensor, bounds: Mapping[str, tuple[float, float]], argument: str) -> None:
    """Refuse theta (D, p) outside the bounds of a free parameter."""
    lower, upper = theta.new_tensor(list(bounds.values())).T
    outside = ((theta < lower) | (theta > upper) | theta.isinf()) & (lower < upper)
    if outside.any():
        row, column = outside.nonzero()[0].tolist()
        name = list(bounds)[column]
        raise ValueError(
            f"{argument} gives {name} = {float(theta[row, column]):g}, outside its bounds "
            f"{bounds[name]}. Move it inside, or widen them with bounds=."
        )


def _read_init(init: Any, n_datasets: int, settings: Settings) -> Tensor:
    init = read_theta(init, list(settings.bounds), "init", settings.dtype).to(settings.dtype)
    if len(init) not in (1, n_datasets):
        raise ValueError(f"init has {len(init)} rows, but there are {n_datasets} data sets.")
    check_inside(init, settings.bounds, "init")
    return init.expand(n_datasets, -1)
