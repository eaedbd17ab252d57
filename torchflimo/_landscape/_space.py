"""The parameters: their names and bounds, and which of them the solvers may move."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._devices import frozen_copy

_LOGARITHMIC_RATIO = 100  # of the bounds, from which even points would miss the lower decades
_OPEN_END_SCALE = 2  # of the logarithm: 95% of the points lie within a factor of 50 of the median


def resolve_bounds(own: Any, given: Any) -> dict[str, tuple[float, float]]:
    """The simulator's bounds (or None), overridden by name by the call's (or None)."""
    if own is None and given is None:
        raise ValueError(
            "The parameters are unknown. Give the simulator an attribute `bounds`, or pass "
            "bounds={'name': (lower, upper), ...}."
        )
    for bounds in (own, given):
        if bounds is not None and not isinstance(bounds, Mapping):
            raise ValueError(f"bounds must map names to (lower, upper), not be {bounds!r}.")
    if own is not None and (unknown := [name for name in given or {} if name not in own]):
        raise ValueError(f"bounds names {unknown}, but the parameters are {list(own)}.")
    merged = {**(own or {}), **(given or {})}
    if not merged:
        raise ValueError("bounds is empty. Name at least one parameter.")
    return {str(name): _interval(name, ends) for name, ends in merged.items()}


def _interval(name: str, ends: Any) -> tuple[float, float]:
    try:
        lower, upper = (float(end) for end in ends)
    except (TypeError, ValueError):
        raise ValueError(
            f"The bounds of {name!r} must be two numbers (lower, upper), not {ends!r}. Use "
            "math.inf for an open end, and equal ends to fix the parameter."
        ) from None
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise ValueError(
            f"The bounds of {name!r} are ({lower}, {upper}), which hold no number. "
            "Write them as (lower, upper)."
        )
    return lower, upper


class Space:
    """theta (..., p) holds every parameter; x (..., q) holds those that are not fixed."""

    def __init__(
        self,
        bounds: Mapping[str, tuple[float, float]],
        device: torch.device,
        dtype: torch.dtype,
        constraint: Callable | None = None,
    ) -> None:
        self.names = tuple(bounds)
        box = torch.tensor(list(bounds.values()), device=device, dtype=dtype)  # (p, 2)
        free = [index for index, (lower, upper) in enumerate(bounds.values()) if lower < upper]
        self.free_columns, self.n_free = free, len(free)
        self.free = torch.tensor(free, device=device, dtype=torch.int64)  # (q,)
        self.lower, self.upper = box[self.free].T.contiguous()  # (q,)
        self._fixed = box[:, 0] if len(free) < len(bounds) else None
        self.constraint = frozen_copy(constraint, device, dtype)
        self.constrained = constraint is not None

    def to_theta(self, x: Tensor) -> Tensor:
        if self._fixed is None:
            return x
        return self._fixed.expand(*x.shape[:-1], -1).index_copy(-1, self.free, x)

    def to_free(self, theta: Tensor) -> Tensor:
        return theta if self._fixed is None else theta.index_select(-1, self.free)

    def margins(self, x: Tensor) -> Tensor:
        """x (..., q) -> the constraint's values (..., k). Without a constraint, k is 0."""
        if self.constraint is None:
            return x.new_zeros(*x.shape[:-1], 0)
        theta = self.to_theta(x).reshape(math.prod(x.shape[:-1]), len(self.names))
        values = torch.as_tensor(self.constraint(theta), device=x.device).to(x.dtype)
        return values.reshape(*x.shape[:-1], math.prod(values.shape[1:]))

    def feasible(self, x: Tensor) -> Tensor:
        """x (..., q) -> whether it keeps the bounds and the constraint (...). NaN does not."""
        inside = ((x >= self.lower) & (x <= self.upper)).all(-1)
        return inside & (self.margins(x) >= 0).all(-1) if self.constrained else inside

    def centre(self) -> Tensor:
        """(q,) the median of `quantile`."""
        return self.quantile(torch.full_like(self.lower, 0.5))

    def quantile(self, u: Tensor) -> Tensor:
        """Points x (..., q) from uniforms (..., q).

        They are uniform in a box, or in its logarithm if it is positive and spans decades.
        Towards an open end they cover several orders of magnitude.
        """
        lower, upper = self.lower, self.upper
        score = _OPEN_END_SCALE * torch.special.ndtri(u)
        decades = (lower > 0) & (upper >= _LOGARITHMIC_RATIO * lower)
        boxed = (lower * (upper / lower) ** u).where(decades, lower + (upper - lower) * u)
        above = lower + lower.abs().clamp(min=1.0) * score.exp()
        below = upper - upper.abs().clamp(min=1.0) * (-score).exp()
        return torch.where(
            lower.isfinite(),
            boxed.where(upper.isfinite(), above),
            below.where(upper.isfinite(), score.sinh()),
        )
