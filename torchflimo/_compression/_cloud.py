"""Clouds of parameters around an estimate, at which the pool is simulated."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Space
from .._uniforms import uniforms

_CANDIDATES_A_POINT = 4  # so that enough remain in a corner of the bounds
_TRIMMED = 0.005  # of each tail; far points would set the regression
_WIDEST = 0.3  # standard deviation, as a share of the range: that of a flat density
_NARROWEST = 1e3  # in machine epsilons of a coordinate
_RIDGE = 1e-6  # on the correlations


class Cloud(NamedTuple):
    """A normal distribution of the coordinates for each row."""

    centre: Tensor  # (B, q)
    covariance: Tensor  # (B, q, q)

    @property
    def root(self) -> Tensor:
        """(B, q, q) lower triangular."""
        std = self.covariance.diagonal(0, 1, 2).sqrt()
        correlation = self.covariance / std[:, None] / std[..., None]
        identity = torch.ones_like(std).diag_embed()
        factor, failed = torch.linalg.cholesky_ex(correlation + _RIDGE * identity)
        return std[..., None] * factor.where((failed == 0)[:, None, None], identity)

    def scores(self, u: Tensor) -> Tensor:
        """Points (B, K, q) in standard deviations from the centre."""
        return (u - self.centre[:, None]) @ torch.linalg.inv_ex(self.root).inverse.mT


class Coordinates:
    """The free parameters x, with the logarithm of those whose bounds span decades, as u."""

    def __init__(self, space: Space) -> None:
        self.space, self.logarithmic = space, space.logarithmic
        self.range = self.of(space.upper) - self.of(space.lower)

    def of(self, x: Tensor) -> Tensor:
        return x.log().where(self.logarithmic, x)

    def parameters(self, u: Tensor) -> Tensor:
        return u.exp().where(self.logarithmic, u)

    def inside(self, u: Tensor) -> Tensor:
        """The parameters (..., q), moved into the bounds and the constraint."""
        space = self.space
        return space.pull_inside(self.parameters(u).clamp(space.lower, space.upper))

    def around(self, x: Tensor, covariance: Tensor) -> Cloud:
        """From an estimate (B, q) and a covariance (B, q, q) of the parameters."""
        slope = (1 / x).where(self.logarithmic, 1.0)
        return self.limited(self.of(x), covariance * slope[:, None] * slope[..., None])

    def limited(self, centre: Tensor, covariance: Tensor) -> Cloud:
        """No wider than the bounds, and as wide as that where the covariance is unknown."""
        size = centre.abs().clamp(min=1.0)
        widest = _WIDEST * self.range.where(self.range.isfinite(), 10 * size)
        least = _NARROWEST * torch.finfo(centre.dtype).eps * centre.abs()
        variance = covariance.diagonal(0, 1, 2)
        known = (covariance.isfinite().all(2) & (variance > 0)).all(1)[:, None, None]
        covariance = covariance.where(known, widest.square().diag_embed())
        std = covariance.diagonal(0, 1, 2).sqrt()
        factor = std.maximum(least).minimum(widest) / std
        return Cloud(centre, covariance * factor[:, None] * factor[..., None])

    def points(self, cloud: Cloud, count: int, key: Tensor) -> Tensor:
        """So many allowed points (B, count, q), from the same uniforms (key (1,)) for all rows."""
        centre = cloud.centre
        shape = (_CANDIDATES_A_POINT * count, centre.shape[1])
        u = _TRIMMED + (1 - 2 * _TRIMMED) * uniforms(key, *shape, centre.dtype, "sobol")
        candidates = centre[:, None] + torch.special.ndtri(u) @ cloud.root.mT
        allowed = self.space.feasible(self.parameters(candidates))
        first = (~allowed).byte().argsort(dim=1, stable=True)[:, :count, None]
        return self.of(self.inside(candidates.take_along_dim(first, 1)))

    def steps(self, cloud: Cloud, length: float) -> Tensor:
        """(B, 1 + q, q): the centre, and so many standard deviations from it along each axis."""
        centre, moves = cloud.centre[:, None], length * cloud.root.mT
        forward = self.space.feasible(self.parameters(centre + moves))[..., None]
        return self.of(self.inside(torch.cat([centre, centre + moves.where(forward, -moves)], 1)))
