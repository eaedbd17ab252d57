"""The synthetic likelihood (Wood 2010): the normal density of the observed summaries.

Its mean and covariance S are simulated at each theta. With r the residual and n simulations,

    log L = -log det(S) / 2 - (n / 2) log(1 + r'S^-1 r / n),

plus a term in n alone, which makes it Student's density. It allows for the noise of the moments.
"""

import math

import torch
from torch import Tensor

from .._linear_algebra import COLLINEAR_RIDGE_POWER, ROUNDING, solve_triangular

_SPARE_SIMULATIONS = 2  # beyond the number of summaries; with fewer, S is singular or nearly


def synthetic_log_likelihood(
    mean: Tensor, covariance: Tensor, count: Tensor, observed: Tensor, floor: Tensor | None = None
) -> Tensor:
    """log L (...), or minus infinity where the simulations are too few or not finite.

    Args:
        mean: (..., m) of the simulated summaries.
        covariance: (..., m, m) of one simulation's summaries.
        count: (...) the simulations behind the two.
        observed: (..., m).
        floor: (..., m) variances added to S. Without them, a discrete summary that is constant at
            some theta, and equal to the observed one, has a density without limit there.
    """
    distance, log_determinant = mahalanobis(mean, covariance, observed, floor)
    n, m = count.to(mean.dtype), mean.shape[-1]
    constant = torch.lgamma(n / 2) - torch.lgamma((n - m) / 2) - m / 2 * (math.pi * n).log()
    value = constant - log_determinant / 2 - n / 2 * torch.log1p(distance / n)
    return value.where(value.isfinite() & (n >= m + _SPARE_SIMULATIONS), -math.inf)


def mahalanobis(
    mean: Tensor, covariance: Tensor, observed: Tensor, floor: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """r'S^-1 r (...) and log det(S) (...), both NaN where S has no factorisation."""
    info = torch.finfo(mean.dtype)
    variance = covariance.diagonal(0, -2, -1)
    least = (ROUNDING * info.eps * mean.abs().maximum(observed.abs())).clamp(min=info.tiny**0.25)
    std = (variance if floor is None else variance + floor).sqrt().maximum(least)
    correlation = covariance / std[..., None] / std[..., None, :]
    correlation.diagonal(0, -2, -1).fill_(1 + info.eps**COLLINEAR_RIDGE_POWER)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    standardised = ((observed - mean) / std)[..., None]
    whitened = solve_triangular(factor, standardised, upper=False)[..., 0]
    log_determinant = 2 * (factor.diagonal(0, -2, -1) * std).log().sum(-1)
    return (
        whitened.square().sum(-1).masked_fill(failed != 0, math.nan),
        log_determinant.masked_fill(failed != 0, math.nan),
    )
