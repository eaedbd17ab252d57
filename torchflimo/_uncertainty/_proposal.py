"""Proposals for importance sampling: mixtures of Student's distributions, one for each row.

The first component spans the whole weighted sample, so that no weight grows without limit. The
others follow its shape, as along a curved ridge, and are fitted by a few steps of weighted
expectation-maximisation (Cappé, Douc, Guillin, Marin and Robert 2008).
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._linear_algebra import solve_triangular
from .._uniforms import uniforms

_DEGREES_OF_FREEDOM = 4  # tails heavier than a posterior's; `draw` needs an even number
_N_LOCAL = 8
_SHARE_OF_WHOLE = 0.2
_EM_STEPS = 3
_PRIOR_SHRINKAGE = 0.1  # of the whole covariance, towards which a local one is drawn
_RIDGE_POWER = 0.6  # of the machine epsilon


class Mixture(NamedTuple):
    share: Tensor  # (B, C)
    centre: Tensor  # (B, C, q)
    root: Tensor  # (B, C, q, q) lower triangular, of the scale matrix

    @classmethod
    def around(cls, x: Tensor, covariance: Tensor, widths: tuple[float, ...]) -> Self:
        """At x (B, q), equal components whose scales are these multiples of one (B, q, q)."""
        factors = x.new_tensor(widths)
        root = matrix_root(covariance)[:, None] * factors[:, None, None]
        share = torch.full_like(root[..., 0, 0], 1 / len(widths))
        return cls(share, x[:, None].expand(-1, len(widths), -1), root)

    @classmethod
    def fitted_to(cls, points: Tensor, weights: Tensor) -> Self:
        """To points (B, N, q) whose weights (B, N) add up to 1."""
        q = points.shape[2]
        mean, covariance = weighted_moments(points[:, None], weights[:, None])
        whole = cls(torch.ones_like(weights[:, :1]), mean, matrix_root(covariance))
        size = 1 / weights.square().sum(1, keepdim=True)
        seeds = points.take_along_dim(resample(weights, _N_LOCAL)[..., None], 1)
        local = cls(whole.share.expand(-1, _N_LOCAL), seeds, whole.root.expand(-1, _N_LOCAL, q, q))
        for _ in range(_EM_STEPS):
            parts = local.log_components(points).softmax(1) * weights[:, None]  # (B, C, N)
            share = parts.sum(-1).clamp(min=torch.finfo(parts.dtype).eps)
            centre, own = weighted_moments(points[:, None], parts / share[..., None])
            # A covariance needs more than q points, so a small component borrows as many.
            borrowed = ((q + 1) / (q + 1 + size * share))[..., None, None]
            scale = own.lerp(_PRIOR_SHRINKAGE * covariance, borrowed)
            local = cls(share, centre, matrix_root(scale))
        # Halfway to equal shares, which favour the tails that an interval's ends depend on.
        share = (1 - _SHARE_OF_WHOLE) * (local.share + 1 / _N_LOCAL) / 2
        whole = whole._replace(share=_SHARE_OF_WHOLE * whole.share)
        return whole.plus(local._replace(share=share))

    def draw(self, keys: Tensor, n: int) -> Tensor:
        """Points (B, n, q) from keys (B,)."""
        q, half = self.centre.shape[2], _DEGREES_OF_FREEDOM // 2
        u = uniforms(keys, n, q + half + 1, self.centre.dtype, "sobol")
        chosen = (u[..., :1] > self.share.cumsum(1)[:, None, :-1]).sum(-1)  # (B, n)
        gamma = -u[..., q + 1 :].log().mean(-1, keepdim=True)
        scores = torch.special.ndtri(u[..., 1 : q + 1]) * gamma.rsqrt()
        each = self.centre[:, :, None] + scores[:, None] @ self.root.mT  # (B, C, n, q)
        return each.take_along_dim(chosen[:, None, :, None], 1)[:, 0]

    def plus(self, other: Self) -> Self:
        """The sum of the two densities."""
        return type(self)(*(torch.cat(pair, 1) for pair in zip(self, other, strict=True)))

    def log_density(self, points: Tensor) -> Tensor:
        """(B, N) at points (B, N, q), up to a constant that depends on q alone."""
        return self.log_components(points).logsumexp(1)

    def log_components(self, points: Tensor) -> Tensor:
        """(B, C, N) the terms of the density."""
        offsets = (points[:, None] - self.centre[:, :, None]).mT
        squares = solve_triangular(self.root, offsets, upper=False).square().sum(2)
        power = (_DEGREES_OF_FREEDOM + points.shape[2]) / 2
        constant = self.share.log() - self.root.diagonal(0, 2, 3).log().sum(-1)
        return constant[..., None] - power * torch.log1p(squares / _DEGREES_OF_FREEDOM)


def weighted_moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (..., q) and covariance (..., q, q) of points (..., N, q) with weights (..., N)."""
    mean = (weights[..., None] * points).sum(-2)
    offsets = points - mean[..., None, :]
    return mean, (weights[..., None] * offsets).mT @ offsets


def resample(weights: Tensor, n: int) -> Tensor:
    """The positions (B, n) of a systematic sample, for weights (B, N) that add up to 1."""
    levels = (torch.arange(n, device=weights.device, dtype=weights.dtype) + 0.5) / n
    found = torch.searchsorted(weights.cumsum(1), levels.repeat(len(weights), 1))
    return found.clamp(max=weights.shape[1] - 1)


def matrix_root(covariance: Tensor) -> Tensor:
    """The Cholesky factor of (..., q, q), or the standard deviations alone if there is none."""
    info = torch.finfo(covariance.dtype)
    std = covariance.diagonal(0, -2, -1).clamp(min=info.tiny).sqrt()
    correlation = (covariance / std[..., None] / std[..., None, :]).nan_to_num(math.inf)
    correlation.diagonal(0, -2, -1).fill_(1 + info.eps**_RIDGE_POWER)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    identity = torch.eye(std.shape[-1], device=std.device, dtype=std.dtype)
    return std[..., None] * factor.where((failed == 0)[..., None, None], identity)
