"""The linear model of the summaries around an estimate.

With G their Jacobian and W the weights, the estimate moves with the summaries by the influence
L = (G'WG)^-1 G'W. Summaries are whitened by their covariance, so that their scales drop out.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Landscape, Scatter, Weights, inverse_covariance, share
from .._linear_algebra import RIDGE_POWER, solve_triangular
from .._planning import Engine
from .._solvers import value_gradient_hessian, wide_slopes
from ._conditioned import conditioned
from ._given_covariance import given_scatter
from ._rows import where

# With fewer simulations than the first, a fit's own slopes are too noisy, and the second serve.
_LEAST_SIM_FOR_SLOPES, _N_SIM_FOR_SLOPES = 16, 256
_SINGULAR_SHARE = 1e-3  # of 1 / ridge, which is the variance in a direction without information


class Linearisation(NamedTuple):
    """The model around an estimate, on whitened summaries."""

    scatter: Scatter
    whitening: Weights
    residual: Tensor  # (B, m)
    slopes: Tensor  # (B, q, m)


def linearise(
    engine: Engine, landscape: Landscape, x: Tensor, scatter: Scatter | None = None
) -> Linearisation:
    """At x (B, q). The scatter there is the given one, else that passed, else it is simulated."""
    scatter = given_scatter(landscape) or scatter
    if scatter is None:
        scatter = engine.pilot.scatter(landscape, x, engine.plan.full_covariance)
    whitening = inverse_covariance(scatter, engine.objective.is_native)
    if landscape.objective.reduce == "mean":
        whitened, strategy = landscape.whitened(whitening), engine.plan.strategy
        residual, slopes = _slopes(engine, whitened, x, strategy.slopes)
        if x.shape[1] and len(rows := where(scatter.lost > strategy.most_lost)):
            slopes[rows] = _steady_slopes(engine, whitened.take(rows), x[rows], wide_slopes)
        return Linearisation(scatter, whitening, residual, slopes)
    # A median follows single simulations, so its local slope is as noisy as theirs.
    # Whitening by correlations would magnify the noise of medians, and so narrow their secants.
    residual, slopes = _slopes(engine, landscape.whitened(Weights(whitening.scale)), x, wide_slopes)
    mixing = Weights(torch.ones_like(whitening.scale), whitening.mixing)
    residual = mixing.apply(residual[:, None])[:, 0]
    return Linearisation(scatter, whitening, residual, mixing.apply(slopes))


def _slopes(
    engine: Engine, whitened: Landscape, x: Tensor, slopes_of: Callable
) -> tuple[Tensor, Tensor]:
    """The residual (B, m) and its slopes (B, q, m) at x (B, q)."""
    if not x.shape[1]:
        residual = whitened.residual(x)
        return residual, residual[:, None][:, :0]
    if engine.plan.n_sim >= _LEAST_SIM_FOR_SLOPES:
        return slopes_of(whitened, x)
    return whitened.residual(x), _steady_slopes(engine, whitened, x, slopes_of)


def _steady_slopes(engine: Engine, whitened: Landscape, x: Tensor, slopes_of: Callable) -> Tensor:
    """(B, q, m) from more simulations than the landscape's own."""
    noise = share(engine.pilot.noise(_N_SIM_FOR_SLOPES), len(x))
    resolution = torch.full_like(whitened.resolution, engine.plan.resolution(_N_SIM_FOR_SLOPES))
    steady = conditioned(engine, replace(whitened, noise=noise, resolution=resolution), None)
    size = max(1, engine.plan.rows_at_once * engine.plan.n_sim // _N_SIM_FOR_SLOPES)
    blocks = torch.arange(len(x), device=x.device).split(size)
    slopes = torch.cat([slopes_of(steady.take(rows), x[rows])[1] for rows in blocks])
    return slopes[..., : whitened.observed.shape[1]]


def influence_matrix(
    landscape: Landscape, local: Linearisation, x: Tensor
) -> tuple[Tensor, Tensor]:
    """L (B, q, m) on whitened summaries, and which parameters (B, q) are identified."""
    slopes = weighted = local.slopes
    weights = None if landscape.objective.distance.simulates_weights else landscape.weights
    if weights is None and landscape.objective.reduce == "median":
        weights = Weights(local.whitening.scale)
    if weights is not None:
        # With r = C^-1 w for whitened w, the loss is w' C^-T W C^-1 w.
        weighted = weights.apply(local.whitening.undo(slopes))
        weighted = weighted if weights.mixing is None else weighted @ weights.mixing
        weighted = weighted * (weights.scale * local.scatter.std)[:, None]
        if (mixing := local.whitening.mixing) is not None:
            weighted = solve_triangular(mixing, weighted, upper=False, left=False)
    curvature = weighted @ slopes.mT
    information = slopes @ slopes.mT
    if landscape.penalty is not None and x.shape[1]:
        penalty_curvature = value_gradient_hessian(landscape.penalty, x)[2] / 2
        curvature, information = curvature + penalty_curvature, information + penalty_curvature
    return ridge_inverse(curvature)[0] @ weighted, ridge_inverse(information)[1]


def ridge_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of (B, q, q) in its regular directions, and the variables (B, q) in those."""
    ridge = torch.finfo(matrix.dtype).eps ** RIDGE_POWER
    diagonal = matrix.diagonal(0, 1, 2)
    scale = diagonal.where(diagonal > 0, 1.0).rsqrt()
    outer = scale[:, None] * scale[..., None]
    identity = torch.eye(matrix.shape[1], device=matrix.device, dtype=matrix.dtype)
    inverse, failed = torch.linalg.inv_ex(matrix * outer + ridge * identity)
    inverse = inverse.masked_fill((failed != 0)[:, None, None], math.nan)
    return inverse * outer, ~(inverse.diagonal(0, 1, 2).abs() > _SINGULAR_SHARE / ridge)
