"""Standard errors and the misfit test.

With G the Jacobian of the mean summaries and W the weights, an estimate moves with the summaries
by the influence L = (G'WG)^-1 G'W. Its covariance is L (S + V) L', where S is the covariance of one
data set's summaries and V that of their mean or median over the fit's own simulations.
Everything is computed on summaries whitened by S, so that their scales drop out.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Landscape, Scatter, Weights, centre, inverse_covariance, share
from .._planning import Engine
from .._solvers import fine_slopes, value_gradient_hessian, wide_slopes
from ..summaries import median
from ._bootstrap import stderr_ratio

_LEAST_SIM_FOR_SLOPES = 16
_N_SIM_FOR_SLOPES = 256
_MOST_LOST = 0.1
_MOST_PROBED_PARAMETERS = 32


class Linearisation(NamedTuple):
    """The model around an estimate, on whitened summaries."""

    scatter: Scatter
    whitening: Weights
    residual: Tensor  # (B, m)
    slopes: Tensor  # (B, q, m)


class Uncertainty(NamedTuple):
    covariance: Tensor  # (B, q, q), with infinite variance where a parameter is not identified
    simulation_variance: Tensor  # (B, q), the part that more simulations would remove
    misfit: Tensor  # (B,) chi-square statistic
    misfit_dof: Tensor  # (B,)
    nonlinearity: Tensor  # (B, q)


def linearise(engine: Engine, landscape: Landscape, x: Tensor) -> Linearisation:
    """At x (B, q)."""
    n_sim = engine.plan.n_sim
    scatter = engine.pilot.scatter(landscape, x, engine.plan.full_covariance)
    whitening = inverse_covariance(scatter)
    whitened = landscape.whitened(whitening)
    if not x.shape[1]:
        residual = whitened.residual(x)
        return Linearisation(scatter, whitening, residual, residual[:, None][:, :0])
    # A median follows single simulations, so its local slope is as noisy as theirs.
    slopes_of = (
        wide_slopes if engine.plan.rough or landscape.objective.reduce == "median" else fine_slopes
    )
    if n_sim >= _LEAST_SIM_FOR_SLOPES:
        return Linearisation(scatter, whitening, *slopes_of(whitened, x))
    noise = share(engine.pilot.noise(_N_SIM_FOR_SLOPES), len(x))
    resolution = torch.full_like(whitened.resolution, engine.plan.resolution(_N_SIM_FOR_SLOPES))
    steady = replace(whitened, noise=noise, resolution=resolution)
    size = max(1, engine.plan.rows_at_once * n_sim // _N_SIM_FOR_SLOPES)
    blocks = torch.arange(len(x), device=x.device).split(size)
    slopes = torch.cat([slopes_of(steady.take(rows), x[rows])[1] for rows in blocks])
    return Linearisation(scatter, whitening, whitened.residual(x), slopes)


def influence_matrix(
    landscape: Landscape, local: Linearisation, x: Tensor
) -> tuple[Tensor, Tensor]:
    """L (B, q, m) on whitened summaries, and which parameters (B, q) are identified."""
    slopes = weighted = local.slopes
    if not landscape.objective.distance.simulates_weights:
        # With r = C^-1 w for whitened w, the loss is w' C^-T W C^-1 w.
        scale = local.scatter.std * landscape.weights.scale
        weighted = local.whitening.undo(slopes) * (landscape.weights.scale * scale)[:, None]
        if (mixing := local.whitening.mixing) is not None:
            weighted = torch.linalg.solve_triangular(mixing, weighted, upper=False, left=False)
    curvature = weighted @ slopes.mT
    information = slopes @ slopes.mT
    if landscape.penalty is not None and x.shape[1]:
        penalty_curvature = value_gradient_hessian(landscape.penalty, x)[2] / 2
        curvature, information = curvature + penalty_curvature, information + penalty_curvature
    return ridge_inverse(curvature)[0] @ weighted, ridge_inverse(information)[1]


def ridge_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of (B, q, q) in its regular directions, and the variables (B, q) in those."""
    ridge = torch.finfo(matrix.dtype).eps ** 0.75
    diagonal = matrix.diagonal(0, 1, 2)
    scale = diagonal.where(diagonal > 0, 1.0).rsqrt()
    outer = scale[:, None] * scale[..., None]
    identity = torch.eye(matrix.shape[1], device=matrix.device, dtype=matrix.dtype)
    inverse, failed = torch.linalg.inv_ex(matrix * outer + ridge * identity)
    inverse = inverse.masked_fill((failed != 0)[:, None, None], math.nan)
    return inverse * outer, ~(inverse.diagonal(0, 1, 2).abs() > 1e-3 / ridge)


def assess(engine: Engine, landscape: Landscape, x: Tensor, n_restarts: Tensor) -> Uncertainty:
    """For estimates x (B, q), each the median of `n_restarts` (B,) fits like the landscape's."""
    settings, pilot = engine.settings, engine.pilot
    local = linearise(engine, landscape, x)
    influence, identified = influence_matrix(landscape, local, x)
    (scale, mixing), (_, correlation, lost) = local.whitening, local.scatter
    direct = influence if mixing is None else influence @ mixing  # on standardised summaries
    if correlation is None or mixing is None:
        n_summaries = torch.full_like(lost, math.nan)
        sampling = pilot.simulate(
            lambda summaries, rows: _covariance(summaries * scale[rows, None] @ direct[rows].mT),
            context=landscape.context,
            x=x,
            n_sim=pilot.n_cov,
        )
    else:
        n_summaries = (mixing @ correlation * mixing).sum((1, 2))  # leaves out redundant ones
        sampling = direct @ correlation @ direct.mT

    if settings.reduce == "mean" and (settings.scheme == "independent" or engine.plan.n_sim == 1):
        simulation = sampling / engine.plan.n_sim
        inflation = torch.full_like(lost, 1 + 1 / engine.plan.n_sim)
    else:
        noise = local.whitening.apply(_replicate_noise(engine, landscape, x))  # (B, blocks, m)
        moves = noise @ influence.mT
        simulation, inflation = moves.mT @ moves, 1 + noise.square().sum((1, 2)) / n_summaries
    simulation = simulation * _median_variance(n_restarts.to(x.dtype))[:, None, None]

    plain_inverse = ridge_inverse(local.slopes @ local.slopes.mT)[0]
    fitted = plain_inverse @ local.slopes  # (B, q, m)
    unexplained = local.residual[:, None] - local.residual[:, None] @ fitted.mT @ local.slopes
    dof = (n_summaries - (fitted * local.slopes).sum((1, 2))).round().clamp(min=0.0)
    # Without spare summaries there is no test, but what remains still shows a model out of reach.
    misfit = (
        unexplained[:, 0].where((dof > 0)[:, None], local.residual).square().sum(-1) / inflation
    )
    factor = torch.ones_like(scale[:, :1]).expand_as(x)
    if not pilot.matched and mixing is not None:
        # Weights fitted to the pilot flatter it, as in Hotelling's T^2.
        optimism = (pilot.n_cov - 1) / (pilot.n_cov - 1 - dof)
        misfit = misfit / optimism
        factor = factor * optimism[:, None] if settings.distance.simulates_weights else factor
    if not settings.distance.squared and 0 < x.shape[1] < scale.shape[1]:
        slopes = local.whitening.undo(local.slopes)
        factor = stderr_ratio(engine, landscape, x, slopes, direct * scale[:, None])

    outer = factor[:, None] * factor[..., None]
    covariance = (sampling + simulation) * outer
    unknown = ~identified[:, None] | ~identified[..., None]
    covariance = covariance.masked_fill(unknown, math.nan)
    covariance.diagonal(0, 1, 2).masked_fill_(~identified, math.inf)
    variance = (simulation * outer).diagonal(0, 1, 2).masked_fill(~identified, math.inf)
    unreliable = ~(lost <= _MOST_LOST)
    return Uncertainty(
        covariance.masked_fill(unreliable[:, None, None], math.nan),
        variance.masked_fill(unreliable[:, None], math.nan),
        misfit.masked_fill(unreliable | dof.isnan(), math.nan),
        dof,
        _nonlinearity(landscape.whitened(local.whitening), local, fitted, plain_inverse, x),
    )


def _nonlinearity(
    whitened: Landscape, local: Linearisation, influence: Tensor, covariance: Tensor, x: Tensor
) -> Tensor:
    """The factor (B, q) by which the linear model misjudges the ends of each 95% interval.

    Each parameter moves to either end, and the others follow by their `covariance` (B, q, q).
    The influence `influence` (B, q, m) turns the summaries' change there back into a move.
    """
    if not 0 < x.shape[1] <= _MOST_PROBED_PARAMETERS:
        return torch.full_like(x, math.nan)
    stderr = covariance.diagonal(0, 1, 2).sqrt()
    moves = (1.96 * covariance / stderr[..., None]).nan_to_num(0.0, 0.0, 0.0)  # (B, q, q)
    factors = []
    for move in (moves, -moves):
        room = torch.where(move > 0, whitened.upper - x[:, None], x[:, None] - whitened.lower)
        share = (0.8 * room / move.abs()).nan_to_num(math.inf).amin(-1, keepdim=True).clamp(max=1.0)
        change = whitened.residuals(x[:, None] + share * move) - local.residual[:, None]
        made = (share * move).diagonal(0, 1, 2)
        ratio = ((change * influence).sum(-1) / made).where(share[..., 0] > 0.3, 1.0)
        factors.append(ratio.maximum(1 / ratio.clamp(min=0.0)))
    return torch.fmax(*factors)


def _covariance(values: Tensor) -> Tensor:
    """(B, n, q) -> (B, q, q)."""
    deviations = centre(values)[1]
    return deviations.mT @ deviations


def _replicate_noise(engine: Engine, landscape: Landscape, x: Tensor) -> Tensor:
    """Deviations (B, blocks, m) whose cross product is V, from other slices drawn as R is."""
    settings = engine.settings
    n_blocks = max(8, engine.plan.n_cov // (2 * engine.plan.n_sim))
    if settings.reduce == "median":  # its noise is a larger part of the whole
        n_blocks *= 4

    def deviations(summaries: Tensor, rows: slice) -> Tensor:
        blocks = summaries.unflatten(1, (n_blocks, engine.plan.n_sim))
        return centre(blocks.mean(2) if settings.reduce == "mean" else median(blocks.mT))[1]

    return engine.pilot.simulate(
        deviations, landscape.context, x, engine.plan.n_sim, n_blocks, settings.scheme
    )


def _median_variance(count: Tensor) -> Tensor:
    """The variance of the median of this many standard normals, to 3%."""
    return math.pi / torch.where(
        count % 2 == 1, 2 * count - 2 + math.pi, 2 * count - 4 + 2 * math.pi
    )
