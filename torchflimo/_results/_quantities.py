"""The user's functions of the parameters, as one function from theta to derived quantities."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._devices import as_tensor
from .._landscape import vector_columns

_N_PROBES = 7  # unlike the length of most vectors, so that a mix-up of axes shows
_PROBE_SPREAD = 1e-3  # relative


class _Parameters(dict):
    def __missing__(self, name: Any) -> Tensor:
        raise KeyError(f"There is no parameter {name!r}. The parameters are {list(self)[:20]}.")


class Quantities:
    """Made at a typical theta (p,), where each function is checked and its values are named."""

    def __init__(
        self, functions: Mapping[str, Callable], parameters: Sequence[str], theta: Tensor
    ) -> None:
        if not functions or not all(map(callable, functions.values())):
            raise TypeError(
                "transform takes functions by name, as in "
                "transform(R0=lambda p: p['beta'] / p['gamma'])."
            )
        self._functions = functions
        self._columns = {name: column for column, name in enumerate(parameters)}
        self._vectors = vector_columns(parameters)
        steps = torch.arange(_N_PROBES, device=theta.device, dtype=theta.dtype)
        together = self._each(theta * (1 + _PROBE_SPREAD * steps[:, None]))
        alone, tolerance = self._each(theta[None]), torch.finfo(theta.dtype).eps ** 0.5
        for name, values in together.items():
            if values.shape[1:] != alone[name].shape[1:] or not torch.allclose(
                values[:1], alone[name], rtol=tolerance, atol=0.0, equal_nan=True
            ):
                raise ValueError(
                    f"{name} mixes rows: its value at one point changed with the others. Give "
                    "every sum or mean the axis -1, and index a vector as p['w'][..., 0]."
                )
        self.names = tuple(
            name if values.ndim == 1 else f"{name}[{index}]"
            for name, values in together.items()
            for index in range(values[0].numel())
        )

    def __call__(self, theta: Tensor) -> Tensor:
        """(..., p) -> (..., k), NaN where theta is. The functions never see a NaN."""
        flat = theta.reshape(-1, theta.shape[-1])
        if flat.isnan().any():
            known = ~flat.isnan().any(1)
            values = flat.new_full((len(flat), len(self.names)), math.nan)
            if known.any():
                values[known] = self(flat[known])
        else:
            values = torch.column_stack(list(self._each(flat).values()))
        return values.view(*theta.shape[:-1], len(self.names))

    def _each(self, theta: Tensor) -> dict[str, Tensor]:
        """(N, p) -> (N,) or (N, n) by name."""
        found = {}
        for name, function in self._functions.items():
            own = theta.T.clone(memory_format=torch.contiguous_format)  # it may be written to
            parameters = _Parameters({each: own[at] for each, at in self._columns.items()})
            parameters.update({each: own[at].T for each, at in self._vectors.items()})
            values = as_tensor(function(parameters), f"What {name} returns").to(theta)
            if values.ndim not in (1, 2) or len(values) != len(theta):
                raise ValueError(
                    f"{name} returned shape {tuple(values.shape)} for {len(theta)} points, but "
                    "must return a number or a vector for each. Give every sum or mean the axis "
                    "-1, and index a vector as p['w'][..., 0]."
                )
            found[name] = values
        return found
