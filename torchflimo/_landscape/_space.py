"""The parameters: their bounds and constraint, and which of them the solvers may move."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from .._devices import frozen_copy
from .._solvers import from_scale, to_scale
from ._feasibility import find_interior

_LOGARITHMIC_RATIO = 100  # of the bounds, from which even points would miss the lower decades
_AS_IF_OPEN = 1e15  # people write 1e30 for no bound
_OPEN_END_SCALE = 2  # of the logarithm: 95% of the points lie within a factor of 50 of the median
# The shares of its distance from the interior point that an infeasible one may keep.
_PULLS = (0.9, 0.75, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4, 0.0)


def _sampled_range(lower: float, upper: float) -> tuple[float, float]:
    """A huge end counts as open, unless the other shows that the parameter is itself huge."""
    open_below = lower <= -_AS_IF_OPEN * max(1.0, -upper)
    open_above = upper >= _AS_IF_OPEN * max(1.0, lower)
    return -math.inf if open_below else lower, math.inf if open_above else upper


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
        sampled = [_sampled_range(*ends) for ends in bounds.values()]
        self._sampled = box.new_tensor(sampled)[self.free].unbind(1)
        self.boxed = self._sampled[0].isfinite() & self._sampled[1].isfinite()  # (q,)
        decades = [0 < _LOGARITHMIC_RATIO * lower <= upper for lower, upper in bounds.values()]
        self.logarithmic = torch.tensor(decades, device=device)[self.free]  # (q,)
        self.has_logarithms = any(decades)
        self._fixed = box[:, 0] if len(free) < len(bounds) else None
        self.constraint = frozen_copy(constraint, device, dtype)
        self.constrained = constraint is not None

    def to_theta(self, x: Tensor) -> Tensor:
        if self._fixed is None:
            return x
        return self._fixed.expand(*x.shape[:-1], -1).index_copy(-1, self.free, x)

    def to_free(self, theta: Tensor) -> Tensor:
        return theta if self._fixed is None else theta.index_select(-1, self.free)

    def to_scale(self, x: Tensor) -> Tensor:
        """x (..., q), with the logarithm of each parameter that is positive and spans decades."""
        return to_scale(x, self.logarithmic)

    def from_scale(self, u: Tensor) -> Tensor:
        return from_scale(u, self.logarithmic, self.lower, self.upper)

    def midway(self, x: Tensor, other: Tensor) -> Tensor:
        """Half way between points (..., q), on each parameter's scale."""
        if not self.has_logarithms or self.constrained:  # a convex constraint holds on a line
            return (x + other) / 2
        return (x.sqrt() * other.sqrt()).where(self.logarithmic, (x + other) / 2)

    def margins(self, x: Tensor) -> Tensor:
        """x (..., q) -> the constraint's values (..., k). Without a constraint, k is 0."""
        if self.constraint is None:
            return x.new_zeros(*x.shape[:-1], 0)
        theta = self.to_theta(x).reshape(math.prod(x.shape[:-1]), len(self.names))
        values = self.constraint(theta)
        if isinstance(values, list | tuple):
            values = torch.stack([torch.as_tensor(value) for value in values], -1)
        values = torch.as_tensor(values, device=x.device)
        if values.dtype == torch.bool or values.ndim not in (1, 2) or len(values) != len(theta):
            raise ValueError(
                f"constraint turned theta of shape {tuple(theta.shape)} into {values.dtype} of "
                f"shape {tuple(values.shape)}, but must return numbers (B,) or (B, k) that are 0 "
                "or above where it holds. For a + b < 1, write 1 - theta[:, 0] - theta[:, 1]."
            )
        values = values.to(x.dtype)
        return values.reshape(*x.shape[:-1], math.prod(values.shape[1:]))

    def feasible(self, x: Tensor) -> Tensor:
        """x (..., q) -> whether it keeps the bounds and the constraint (...). NaN does not."""
        inside = ((x >= self.lower) & (x <= self.upper)).all(-1)
        return inside & (self.margins(x) >= 0).all(-1) if self.constrained else inside

    @cached_property
    def interior(self) -> Tensor:
        """(q,) a feasible point: the centre, if that lies strictly inside the constraint."""
        point = self.centre()
        if not self.constrained:
            return point
        if self.n_free and not (self.margins(point) > 0).all():
            point = find_interior(self.margins, self.quantile, self.lower)
        if not self.feasible(point):
            values = ", ".join(f"{value:.3g}" for value in self.margins(point)[:10].tolist())
            raise ValueError(
                "No parameters inside the bounds satisfy the constraint: at the nearest found, "
                f"{self.describe(point)}, it gives {values}. It must be 0 or above where it holds. "
                "Check its sign and the bounds; for an equality, compute one parameter from the "
                "others in the simulator."
            )
        return point

    def pull_inside(self, x: Tensor) -> Tensor:
        """x (..., q), with each point that breaks the constraint moved towards `interior`."""
        if not self.constrained or (kept := self.feasible(x) | x.isnan().any(-1)).all():
            return x
        shares = x.new_tensor(_PULLS)[:, None]
        tried = self.interior + shares * (x[..., None, :] - self.interior)  # (..., pulls, q)
        first = self.feasible(tried).long().argmax(-1)
        return x.where(kept[..., None], tried.take_along_dim(first[..., None, None], -2)[..., 0, :])

    def describe(self, x: Tensor) -> str:
        """A point (q,) for a message."""
        values = zip(self.names[:10], self.to_theta(x).tolist(), strict=False)
        return ", ".join(f"{name} = {value:.3g}" for name, value in values)

    def centre(self) -> Tensor:
        """(q,) the median of `quantile`."""
        return self.quantile(torch.full_like(self.lower, 0.5))

    def quantile(self, u: Tensor) -> Tensor:
        """Points x (..., q) from uniforms (..., q).

        They are uniform in a box, or in its logarithm if it is positive and spans decades.
        Towards an open end they cover several orders of magnitude.
        """
        lower, upper = self._sampled
        score = _OPEN_END_SCALE * torch.special.ndtri(u)
        boxed = (lower * (upper / lower) ** u).where(self.logarithmic, lower + (upper - lower) * u)
        above = lower + lower.abs().clamp(min=1.0) * score.exp()
        below = upper - upper.abs().clamp(min=1.0) * (-score).exp()
        return torch.where(
            lower.isfinite(),
            boxed.where(upper.isfinite(), above),
            below.where(upper.isfinite(), score.sinh()),
        )
