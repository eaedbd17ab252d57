"""Fitting the pool's constants to simulations: the warp, the knots and the auxiliary model."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._landscape import Context
from ._pool import (
    KNOT_REACH,
    KNOTS,
    LOG_VARIANCE,
    MEAN_CURVES,
    N_KNOTS,
    SPREAD_CURVES,
    WARP,
    Pool,
    coefficient_names,
)
from ._warping import fit_warp, knots_of, warp

_VALUES_FITTED, _LEAST_SIMULATIONS = 4000, 4  # some 150 values for each coefficient
_SAMPLE_KNOTS, _SAMPLE_REACH = 25, 2.9  # a plain sample has no other features, so it gets more
_SCORING_STEPS = 2
_RIDGE = 1e-5  # share of each diagonal entry; it lets predictors be collinear
_LEAST_SIZE = 1e-3  # of residuals, in standard deviations of the variable
# Limits on a squared residual over its variance, which keep a step of Fisher's scoring short.
_LEAST_RATIO, _MOST_RATIO = 0.02, 16.0


def simulations_fitted(pool: Pool) -> int:
    return max(_LEAST_SIMULATIONS, _VALUES_FITTED // pool.structure.n)


def calibrate(pool: Pool, y: Tensor, context: Context, powers: Sequence[float]) -> Context:
    """The pool's constants, with the power that fits each variable best.

    y (B, J, S, *event) holds simulations at an estimate. If the data vary by position, it also
    holds the same simulations after a step along each of J - 1 directions.
    """
    few, power = y[:, 0, : simulations_fitted(pool)], y.new_tensor(powers[0])
    if len(powers) > 1:
        fits = []
        for each in powers:
            constants, log_slope = fit_warp(pool.structure.table(few), each)
            fits.append(log_slope + _fit(pool, y, context, constants, sweeps=1)[1])
        power = y.new_tensor(powers)[torch.stack(fits).nan_to_num(-math.inf).argmax(0)]
    return _fit(pool, y, context, fit_warp(pool.structure.table(few), power)[0], sweeps=2)[0]


def _fit(
    pool: Pool, y: Tensor, context: Context, constants: Tensor, sweeps: int
) -> tuple[Context, Tensor]:
    """The constants under this warp (B, d, 5), and the mean log likelihood (B, d) of z."""
    structure, few = pool.structure, y[:, 0, : simulations_fitted(pool)]
    knots = (N_KNOTS, KNOT_REACH) if pool.predicted else (_SAMPLE_KNOTS, _SAMPLE_REACH)
    found = {WARP: constants, KNOTS: knots_of(warp(structure.table(few), constants), *knots)}
    if structure.varying:
        found |= _curves(
            warp(structure.table(y.flatten(1, 2)), constants).unflatten(1, y.shape[1:3])
        )
    context = {**context, **found}
    z, weights = pool.standardised(few, context)
    likelihood = torch.zeros_like(constants[..., 0])
    for variable in pool.predicted:
        own, weight = z[:, :, variable], weights[:, :, variable] / z.shape[1]
        predictors = _stacked(pool.mean_predictors(z, variable, context))
        log_variance = torch.zeros_like(own)
        for _ in range(sweeps):
            for_mean, mean = _least_squares(predictors, own, weight * (-log_variance).exp())
            size = ((own - mean).square() * weight).sum((1, 2)).sqrt().clamp(min=_LEAST_SIZE)
            residuals = (own - mean) * (weight > 0) / size[:, None, None]
            recent = pool.recent_variances(residuals)
            scales = _stacked(pool.variance_predictors(own, mean, recent, variable, context))
            for _ in range(_SCORING_STEPS):
                ratio = (residuals.square() + _LEAST_RATIO) * (-log_variance).exp()
                target = log_variance + ratio.clamp(max=_MOST_RATIO) - 1
                for_variance, log_variance = _least_squares(scales, target, weight)
                log_variance = log_variance.clamp(*LOG_VARIANCE)
        values = (for_mean, size[:, None], for_variance)
        found |= dict(zip(coefficient_names(variable), values, strict=True))
        deviance = log_variance + residuals.square() * (-log_variance).exp() - 1
        likelihood[:, variable] = -(deviance * weight).sum((1, 2)) / 2 - size.log()
    return {name: value.nan_to_num(0.0) for name, value in found.items()}, likelihood


def _curves(z: Tensor) -> dict[str, Tensor]:
    """From (B, J, S, d, n): the mean and the spread by position, and how each step moves them.

    The moves are the best instruments of a regression, whatever its form and wherever its
    covariates are kept.
    """
    mean = z.mean(2)
    spread = (z - mean[:, :, None]).abs().mean(2)
    spread = (spread + spread.mean(-1, keepdim=True) / 10 + _LEAST_SIZE).log()
    moves = [standardise(each[:, 1:] - each[:, :1]) for each in (mean, spread)]
    return {
        MEAN_CURVES: torch.cat([mean[:, :1], moves[0]], 1).transpose(1, 2),
        SPREAD_CURVES: torch.cat([standardise(spread[:, :1]), moves[1]], 1).transpose(1, 2),
    }


def standardise(curves: Tensor) -> Tensor:
    """(..., n) with mean 0 and variance 1, or 0 where they are flat or unknown."""
    mean = curves.nanmean(-1, keepdim=True)
    std = (curves - mean).square().nanmean(-1, keepdim=True).sqrt()
    flat = std <= torch.finfo(curves.dtype).eps ** 0.75 * mean.abs()
    return ((curves - mean) / std).masked_fill(flat, 0.0).nan_to_num(0.0, 0.0, 0.0)


def _stacked(predictors: list[Tensor]) -> Tensor:
    """K series (B, S, n) -> (B, K, S n)."""
    return torch.stack(torch.broadcast_tensors(*predictors), 1).flatten(2)


def _least_squares(predictors: Tensor, target: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients (B, K) and fitted values, from (B, K, S n) and two of (B, S, n)."""
    weighted = predictors * weight.expand_as(target).flatten(1)[:, None]
    gram = weighted @ predictors.mT
    diagonal = gram.diagonal(0, 1, 2)
    diagonal += _RIDGE * (diagonal + _RIDGE)
    coefficients = torch.linalg.solve_ex(gram, weighted @ target.flatten(1)[..., None])[0]
    return coefficients[..., 0], (coefficients.mT @ predictors).view_as(target)
