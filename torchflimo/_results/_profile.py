"""Intervals for a function f of parameters whose estimate x is normal, with covariance V.

The interval that reaches z standard errors is the range of f over the ellipsoid
(y - x)' V^-1 (y - x) <= z^2, inside the bounds and the constraint. It is the delta method's for a
linear f, the image of a parameter's own for a monotone f of it, and Fieller's (1954) for a ratio.
Its ends are found by projected gradient ascent. A point is kept as a, with y = x + V a, so V is
never inverted. A result stores the ends at a few z, and interpolates between them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from .._linear_algebra import FEW_PARAMETERS

# Stored results hold the ends at these levels, so they must never change.
_LEVELS = (0.2, 0.35, 0.5, 0.68, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999, 0.99999)
_RADII = tuple(NormalDist().inv_cdf(0.5 + level / 2) for level in _LEVELS)
N_POINTS = 2 * len(_RADII)  # that are followed for each quantity

_MOST_ASCENTS = 12
_STRIDE = 4.0  # radii: long enough to slide along a constraint, short enough not to oscillate
_SETTLED = 5e-3  # of a radius; the end itself is then off by the square of that
_MOST_PROJECTIONS = 8
_CLEARANCE = 1e-6  # standard errors inside a limit, where f may have a pole

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Ellipsoids:
    """Around B estimates of p parameters. Points have the shape (B, n, p)."""

    centre: Tensor  # (B, 1, p)
    covariance: Tensor  # (B, p, p), finite
    lower: Tensor  # (p,)
    upper: Tensor  # (p,)
    constraint: Function | None  # (..., p) -> (..., c)

    def jacobian(self, function: Function, points: Tensor) -> Tensor:
        """(B, n, k, p) for a function to (..., k), by central differences inside the bounds."""
        eps, size = torch.finfo(points.dtype).eps, points.abs()
        stderr = self.covariance.diagonal(0, 1, 2).clamp(min=0.0).sqrt()[:, None]
        scale = stderr.where(stderr > 0, size.where(size > 0, 1.0))
        # The step that balances curvature over a standard error against the rounding of a point.
        step = (eps * (size + scale) * scale.square()) ** (1 / 3)
        ends = [(points + each).clamp(self.lower, self.upper) for each in (-step, step)]
        slopes = []
        for own in torch.eye(points.shape[-1], dtype=torch.bool, device=points.device):
            below, above = (function(end.where(own, points)) for end in ends)
            width = (ends[1] - ends[0])[..., own]
            slopes.append(((above - below) / width).where(width != 0, 0.0))
        return torch.stack(slopes, -1)

    def length(self, a: Tensor) -> Tensor:
        """(B, n, p) -> (B, n, 1) in standard errors."""
        return (a @ self.covariance * a).sum(-1, keepdim=True).clamp(min=0.0).sqrt()

    def unit(self, a: Tensor) -> Tensor:
        return (a / self.length(a)).nan_to_num(0.0, 0.0, 0.0)

    def point(self, a: Tensor) -> Tensor:
        return self.centre + a @ self.covariance

    def margins(self, points: Tensor) -> Tensor:
        """(..., 2 p + c): 0 or above inside the bounds and the constraint."""
        parts = [points - self.lower, self.upper - points]
        if self.constraint is not None:
            parts.append(self.constraint(points.clamp(self.lower, self.upper)))
        return torch.cat(parts, -1)

    def nearest(self, a: Tensor, radii: Tensor) -> Tensor:
        """The nearest feasible point within these radii (n, 1); exactly so for one flat limit."""
        shrunk = self._shrink(a, radii)
        if not (outside := (self.margins(self.point(shrunk)) < 0).any(-1, keepdim=True)).any():
            return shrunk
        # It lies on the limit's face, so it slides towards the face's point nearest the centre.
        on_face = self._project(a)
        normal = self.unit(on_face - a)
        foot = normal * (normal @ self.covariance * on_face).sum(-1, keepdim=True)
        room = (radii.square() - self.length(foot).square()).clamp(min=0.0).sqrt()
        slid = self._shrink(self._project(foot + self._shrink(on_face - foot, room)), radii)
        return slid.where(outside, shrunk)

    def _shrink(self, a: Tensor, radii: Tensor) -> Tensor:
        return a * (radii / self.length(a)).nan_to_num(1.0).clamp(max=1.0)

    def _project(self, a: Tensor) -> Tensor:
        """Newton steps onto the limit that each point lies farthest beyond."""
        for _ in range(_MOST_PROJECTIONS):
            points = self.point(a)
            margins = self.margins(points)
            if not (margins < 0).any():
                break
            identity = torch.eye(a.shape[-1], device=a.device, dtype=a.dtype)
            normals = torch.cat([identity, -identity]).expand(*a.shape[:2], -1, -1)
            if self.constraint is not None:
                inside = points.clamp(self.lower, self.upper)
                normals = torch.cat([normals, self.jacobian(self.constraint, inside)], 2)
            lengths = self.length(normals.flatten(1, 2)).view_as(margins)
            depth, worst = (-margins / lengths).nan_to_num(0.0, 0.0, 0.0).max(-1, keepdim=True)
            normal = self.unit(normals.take_along_dim(worst[..., None], 2)[:, :, 0])
            a = a + (depth + _CLEARANCE).where(depth > 0, 0.0) * normal
        return a


def profile(function: Function, region: Ellipsoids, slopes: Tensor) -> Tensor:
    """The ends (B, k, radii, 2) for a function from (..., p) to (..., k), with slopes (B, k, p)."""
    n_rows, k, p = slopes.shape
    radii = slopes.new_tensor(_RADII).repeat_interleave(2).repeat(k)[:, None]  # (n, 1)
    signs = slopes.new_tensor([-1.0, 1.0]).repeat(k * len(_RADII))[:, None]
    points_at = torch.arange(k * N_POINTS, device=slopes.device)
    own = points_at // N_POINTS

    def value(points: Tensor) -> Tensor:
        """(B, n, 1) each point's own quantity, or NaN outside the constraint."""
        points = points.clamp(region.lower, region.upper)
        values = function(points)[:, points_at, own, None]
        if region.constraint is None:
            return values
        return values.where((region.constraint(points) >= 0).all(-1, keepdim=True), math.nan)

    def uphill(points: Tensor) -> Tensor:
        points = points.clamp(region.lower, region.upper)
        return (
            signs * region.jacobian(lambda y: function(y)[:, points_at, own, None], points)[:, :, 0]
        )

    start = function(region.centre)[:, 0, own, None]
    # Where f is stationary, any direction serves to leave that point.
    anywhere = region.covariance.diagonal(0, 1, 2).rsqrt().nan_to_num(0.0, 0.0)[:, None]
    slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
    a = radii * signs * region.unit(slopes.where(region.length(slopes) > 0, anywhere)[:, own])
    found = [value(region.point(a))]
    pole = torch.zeros_like(start, dtype=torch.bool)
    if p <= FEW_PARAMETERS:  # beyond, only the delta method's direction is followed
        # Still climbing, and yet below the start: the path has passed through infinity.
        climbing = (uphill(region.point(a)) * (a @ region.covariance)).sum(-1, keepdim=True) > 0
        pole = climbing & (signs * (found[0] - start) < 0)
        previous = torch.zeros_like(a)
        for _ in range(_MOST_ASCENTS):
            a = region.nearest(a, radii)
            found.append(value(region.point(a)))
            # A point that has settled stays, so that no row depends on the others.
            moving = region.length(a - previous) > _SETTLED * radii
            if not moving.any():
                break
            previous = a
            a = a + moving * _STRIDE * radii * region.unit(uphill(region.point(a)))
    values = torch.cat(found, -1)
    values = values.where(~values.isnan(), start).view(n_rows, k, len(_RADII), -1)
    pole = pole.view(n_rows, k, -1, 2).any(-1)
    centre = start.view(n_rows, k, -1)[..., :1]
    lowest = values.amin(-1).minimum(centre).masked_fill(pole, -math.inf).cummin(-1).values
    highest = values.amax(-1).maximum(centre).masked_fill(pole, math.inf).cummax(-1).values
    return torch.stack([lowest, highest], -1)


def profile_ends(ends: Tensor, estimate: Tensor, level: float) -> Tensor:
    """(..., k, 2) at any level, from the stored ends (..., k, radii, 2) and estimates (..., k)."""
    radius, radii = NormalDist().inv_cdf(0.5 + level / 2), (0.0, *_RADII)
    index = next((at for at, each in enumerate(_RADII) if each >= radius), len(_RADII) - 1)
    outer = ends[..., index, :]
    inner = ends[..., index - 1, :] if index else estimate[..., None].expand_as(outer)
    share = (radius - radii[index]) / (radii[index + 1] - radii[index])
    return inner.lerp(outer, share).where(outer.isfinite(), outer)
