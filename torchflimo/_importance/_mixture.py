"""Mixtures of Student's distributions, one for each data set: the proposals of the draws.

A component is Student's in each parameter or in its logarithm, whichever suits the points better.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear_algebra import COLLINEAR_RIDGE_POWER, solve_triangular
from .._uniforms import inside_unit, uniforms

_DEGREES = 8  # of freedom: tails heavier than a posterior's, at a small cost in efficiency
_N_EM_STEPS = 5
_EVEN_SHARE = 0.1  # of the mass is spread evenly, so that a minor mode gets enough points
_N_SEEDS = 64  # points among which the components' first centres are chosen
# Points lie on a grid this much finer than their spread. The last bits of a fitted mixture may
# depend on the size of the batch, and a chaotic simulator would magnify them.
_GRID_BITS = 12


class Mixture(NamedTuple):
    log_share: Tensor  # (D, K)
    centre: Tensor  # (D, K, q)
    factor: Tensor  # (D, K, q, q) triangular, the root of the scale matrix
    logarithmic: Tensor  # (D, K, q) bool

    def take(self, rows: Tensor) -> "Mixture":
        return Mixture(*(field[rows] for field in self))

    def part(self, share: Tensor) -> "Mixture":
        """The density times a share (D,)."""
        return self._replace(log_share=self.log_share + share.log()[:, None])

    def plus(self, other: "Mixture") -> "Mixture":
        """The sum of the two densities."""
        return Mixture(*(torch.cat(pair, 1) for pair in zip(self, other, strict=True)))

    def draw(self, rows: Tensor, keys: Tensor, n: int) -> Tensor:
        """Points (B, n, q) for each key (B,), from the mixtures at these rows (B,).

        The points of one key are spread more evenly than independent ones.
        """
        q = self.centre.shape[-1]
        shift = uniforms(keys, 1, 1 + q + _DEGREES // 2, self.centre.dtype)
        u = inside_unit((shift + _sobol_points(n, shift.shape[2]).to(shift)).frac())
        mass = self.log_share.exp().cumsum(1)[rows]
        at = rows[:, None], (mass[:, None, :-1] < u[..., :1] * mass[:, None, -1:]).sum(2)
        chi_square = -2 * u[..., q + 1 :].prod(-1, keepdim=True).log()
        scores = torch.special.ndtri(u[..., 1 : q + 1]) * (_DEGREES / chi_square).sqrt()
        z = self.centre[at] + (self.factor[at] * scores[:, :, None]).sum(-1)
        grid = (self.factor.diagonal(0, 2, 3).abs().log2().floor() - _GRID_BITS).exp2()[at]
        z = ((z / grid).floor() + 0.5) * grid  # never 0, which has no logarithm
        return z.exp().where(self.logarithmic[at], z)

    def log_density(self, x: Tensor) -> Tensor:
        """(D, N, q) -> (D, N), up to a constant that depends on q alone."""
        columns = x.mT.contiguous()[:, None]  # (D, 1, q, N): the long axis is the quick one
        logs = columns.log()
        z = logs.where(self.logarithmic[..., None], columns)
        distance = _distances(z.mT, self.centre, self.factor)
        height = self.log_share - self.factor.diagonal(0, -2, -1).abs().log().sum(-1)
        each = height[..., None] - (_DEGREES + x.shape[-1]) / 2 * torch.log1p(distance / _DEGREES)
        each = each - self.logarithmic.to(x.dtype) @ logs[:, 0].nan_to_num(0.0, 0.0, 0.0)
        return each.nan_to_num(-math.inf, -math.inf, -math.inf).logsumexp(1)


def fit_mixture(x: Tensor, weights: Tensor, positive: Tensor, n_components: int) -> Mixture:
    """To points (D, N, q) with weights (D, N) that sum to 1.

    Only the `positive` parameters (q,) may be taken in logarithms.
    """
    weights = weights[..., None]
    x = x.where(weights > 0, x.take_along_dim(weights.argmax(1, keepdim=True), 1))
    logarithmic = choose_logarithms(x, weights[..., 0], positive)
    z = x.log().where(logarithmic, x)
    mean, covariance = weighted_moments(z, weights[..., 0])
    std = covariance.diagonal(0, 1, 2)[:, None].sqrt().clamp(min=torch.finfo(x.dtype).tiny ** 0.5)
    z = (z - mean) / std
    share, centre, factor = fit_normals(z, weights[..., 0], n_components, _N_EM_STEPS)
    share = (1 - _EVEN_SHARE) * share + _EVEN_SHARE / n_components
    return Mixture(
        share.log(), mean + std * centre, std[..., None] * factor, logarithmic.expand_as(centre)
    )


def choose_logarithms(x: Tensor, weights: Tensor, positive: Tensor) -> Tensor:
    """Which (D, 1, q) of the `positive` parameters (q,) are more nearly normal in logarithms.

    The points (D, N, q) have weights (D, N) that sum to 1. A ridge may be straight on one scale
    only, so each parameter's own choice competes with taking all logarithms, and with taking none.
    """
    q, logs = x.shape[2], x.log().nan_to_num(0.0, 0.0, 0.0)
    mean, covariance = weighted_moments(torch.cat([x, logs], 2), weights)
    level, spread = mean[..., q:], covariance.diagonal(0, 1, 2)[:, None].log() / 2
    own = spread[..., q:] + level < spread[..., :q]
    choices = torch.cat([own, torch.zeros_like(own), torch.ones_like(own)], 1) & positive
    at = torch.arange(q, device=x.device) + q * choices  # (D, 3, q)
    chosen = covariance[:, None].take_along_dim(at[..., None], 2).take_along_dim(at[:, :, None], 3)
    volume = (matrix_root(chosen).diagonal(0, 2, 3).log() + level * choices).sum(-1)
    return choices.take_along_dim(volume.nan_to_num(math.inf).argmin(1)[:, None, None], 1)


def weighted_moments(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (D, 1, q) and covariance (D, q, q) of points (D, N, q) with weights (D, N)."""
    mean = weights[:, None] @ x
    deviations = x - mean
    return mean, (weights[..., None] * deviations).mT @ deviations


def fit_normals(
    z: Tensor, weights: Tensor, n_components: int, n_steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Expectation maximisation on standardised points (D, N, q) with weights (D, N).

    It gives the shares (D, K), centres (D, K, q) and roots of the covariances (D, K, q, q).
    """
    q, seeds = z.shape[-1], _far_apart(z, weights, n_components)
    nearness = -(z[:, None] - seeds[:, :, None]).square().sum(-1)
    membership = (nearness == nearness.amax(1, keepdim=True)).to(z.dtype)  # (D, K, N)
    membership = membership / membership.sum(1, keepdim=True)
    # Each covariance is shrunk to the pooled one, by a point for each number that it holds.
    borrowed = (2 + q * (q + 1) / 2) * weights.square().sum(-1)[:, None, None, None]
    columns = z.mT.contiguous()[:, None]  # (D, 1, q, N)
    for remaining in reversed(range(n_steps if n_components > 1 else 1)):
        mass = membership * weights[:, None]
        share = mass.sum(-1).clamp(min=torch.finfo(z.dtype).eps)
        centre = mass @ z / share[..., None]
        deviations = columns - centre[..., None]
        scatter = (deviations * mass[:, :, None]) @ deviations.mT
        pooled = scatter.sum(1, keepdim=True)
        factor = matrix_root((scatter + borrowed * pooled) / (share[..., None, None] + borrowed))
        if remaining:
            membership = log_normals(columns.mT, share, centre, factor).softmax(1)
    return share, centre, factor


def log_normals(z: Tensor, share: Tensor, centre: Tensor, factor: Tensor) -> Tensor:
    """The logarithm (D, K, N) of each component's part of the density at z (D, 1, N, q)."""
    height = share.log() - factor.diagonal(0, -2, -1).log().sum(-1)
    height = height - z.shape[-1] / 2 * math.log(2 * math.pi)
    return height[..., None] - _distances(z, centre, factor) / 2


def matrix_root(covariance: Tensor) -> Tensor:
    """The Cholesky factor of (..., q, q), or that of its diagonal where it has none."""
    info = torch.finfo(covariance.dtype)
    std = covariance.diagonal(0, -2, -1).clamp(min=info.tiny**0.5).sqrt()
    correlation = covariance / std[..., None] / std[..., None, :]
    correlation.diagonal(0, -2, -1).fill_(1 + info.eps**COLLINEAR_RIDGE_POWER)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    identity = torch.eye(std.shape[-1], device=std.device, dtype=std.dtype)
    return std[..., None] * factor.where((failed == 0)[..., None, None], identity)


def systematic(weights: Tensor, count: int) -> Tensor:
    """Positions (D, count) that follow the weights (D, N), without any randomness."""
    mass = weights.cumsum(1)
    levels = (torch.arange(count, device=mass.device, dtype=mass.dtype) + 0.5) / count
    return torch.searchsorted(mass, levels * mass[:, -1:]).clamp(max=mass.shape[1] - 1)


@lru_cache(maxsize=16)
def _sobol_points(n: int, dimension: int) -> Tensor:
    """(n, dimension). A random shift makes each of them uniform (Cranley and Patterson 1976)."""
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(dimension).draw(n)


def _distances(z: Tensor, centre: Tensor, factor: Tensor) -> Tensor:
    """Squared Mahalanobis distances (D, K, N) of z (D, K or 1, N, q)."""
    identity = torch.eye(z.shape[-1], device=z.device, dtype=z.dtype)
    inverse = solve_triangular(factor, identity, upper=False)
    return (inverse @ (z.mT - centre[..., None])).square().sum(-2)


def _far_apart(z: Tensor, weights: Tensor, count: int) -> Tensor:
    """So many (D, count, q) of the weighty points (D, N, q), each far from those before it."""
    seeds = z.take_along_dim(systematic(weights, _N_SEEDS)[..., None], 1)
    chosen, gap = [seeds[:, :1]], torch.full_like(seeds[..., 0], math.inf)
    for _ in range(count - 1):
        gap = gap.minimum((seeds - chosen[-1]).square().sum(-1))
        chosen.append(seeds.take_along_dim(gap.argmax(1)[:, None, None], 1))
    return torch.cat(chosen, 1)
