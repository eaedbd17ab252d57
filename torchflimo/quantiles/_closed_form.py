"""Quantile functions with a closed form, written to keep their relative accuracy in both tails.

All arguments broadcast against each other. An invalid element gives NaN.
"""

import math

import torch
from torch import Tensor
from torch.special import erfcx, log_ndtr, ndtri

from .._linear_algebra import solve_triangular
from ._arguments import Value, as_tensors, nonnegative, positive, probability


def normal(u: Value, loc: Value = 0.0, scale: Value = 1.0) -> Tensor:
    """Normal quantile. `normal(u)` gives the normal scores of `u`."""
    u, loc, scale = as_tensors(u, loc, scale)
    return torch.addcmul(loc, nonnegative(scale), ndtri(u))


def log_normal(u: Value, loc: Value = 0.0, scale: Value = 1.0) -> Tensor:
    """Log-normal quantile; `loc` and `scale` are those of the logarithm."""
    return normal(u, loc, scale).exp()


def uniform(u: Value, low: Value = 0.0, high: Value = 1.0) -> Tensor:
    """Quantile of the uniform distribution on [low, high]."""
    u, low, high = as_tensors(u, low, high)
    return torch.addcmul(low, nonnegative(high - low), probability(u))


def exponential(u: Value, rate: Value = 1.0) -> Tensor:
    """Exponential quantile, with mean `1 / rate`."""
    u, rate = as_tensors(u, rate)
    return torch.log1p(-nonnegative(u)) / -positive(rate)


def logistic(u: Value, loc: Value = 0.0, scale: Value = 1.0) -> Tensor:
    """Logistic quantile."""
    u, loc, scale = as_tensors(u, loc, scale)
    return torch.addcmul(loc, nonnegative(scale), torch.logit(u))


def laplace(u: Value, loc: Value = 0.0, scale: Value = 1.0) -> Tensor:
    """Laplace quantile."""
    u, loc, scale = as_tensors(u, loc, scale)
    left = u < 0.5
    log_tail = torch.log(2 * torch.where(left, u, 1 - u))
    return torch.addcmul(loc, nonnegative(scale), torch.where(left, log_tail, -log_tail))


def cauchy(u: Value, loc: Value = 0.0, scale: Value = 1.0) -> Tensor:
    """Cauchy quantile: -inf at u = 0 and +inf at u = 1."""
    u, loc, scale = as_tensors(u, loc, scale)
    u = probability(u)
    # The tangent is taken of the smallest angle, so that rounding never meets its pole.
    central = (u - 0.5).abs() < 0.25
    from_end = torch.where(u < 0.5, -u, 1 - u)
    tangent = torch.tan(math.pi * torch.where(central, u - 0.5, from_end))
    standard = torch.where(central, tangent, 1 / torch.where(central, 1.0, tangent))
    return torch.addcmul(loc, nonnegative(scale), standard)


def gumbel(u: Value, loc: Value = 0.0, scale: Value = 1.0) -> Tensor:
    """Quantile of the Gumbel distribution of maxima."""
    u, loc, scale = as_tensors(u, loc, scale)
    return torch.addcmul(loc, nonnegative(scale), torch.log(-torch.log(u)), value=-1)


def weibull(u: Value, scale: Value, concentration: Value) -> Tensor:
    """Weibull quantile; `concentration` is the shape."""
    u, scale, concentration = as_tensors(u, scale, concentration)
    return nonnegative(scale) * torch.exp(exponential(u).log() / positive(concentration))


def pareto(u: Value, scale: Value, alpha: Value) -> Tensor:
    """Quantile of the Pareto distribution on [scale, inf) with tail index `alpha`."""
    u, scale, alpha = as_tensors(u, scale, alpha)
    return positive(scale) * exponential(u, alpha).exp()


def g_and_k(u: Value, a: Value, b: Value, g: Value, k: Value, c: Value = 0.8) -> Tensor:
    """g-and-k quantile: a + b (1 + c tanh(g z / 2)) (1 + z^2)^k z, with z the normal score."""
    u, a, b, g, k, c = as_tensors(u, a, b, g, k, c)
    z = ndtri(u)
    # Finite scores inside the factors keep the ends at -inf and +inf, also for g = 0 or k = 0.
    finite = z.clamp(-40, 40)
    skew = 1 + c * torch.tanh(g / 2 * finite)
    return torch.addcmul(a, nonnegative(b), skew * torch.exp(k * torch.log1p(finite**2)) * z)


def truncated_normal(
    u: Value, loc: Value = 0.0, scale: Value = 1.0, low: Value = -math.inf, high: Value = math.inf
) -> Tensor:
    """Quantile of Normal(loc, scale) restricted to [low, high], however far in a tail that is."""
    u, loc, scale, low, high = as_tensors(u, loc, scale, low, high)
    scale = torch.where(low <= high, positive(scale), math.nan)
    at_end = (u == 0) | (u == 1)
    inner = torch.where(at_end, 0.5, u)
    log_u, log_complement = inner.log(), torch.log1p(-inner)
    below_low, above_low = _log_normal_tails(low, loc, scale)
    below_high, above_high = _log_normal_tails(high, loc, scale)
    below = _log_add(log_complement + below_low, log_u + below_high)
    above = _log_add(log_complement + above_low, log_u + above_high)
    left = below < above
    z = _normal_score_of_log(torch.where(left, below, above))
    x = torch.addcmul(loc, scale, torch.where(left, z, -z))
    # Rounding may leave the interval; the correction must not cut the derivatives.
    x = x + (x.clamp(low, high) - x).detach()
    return torch.where(at_end & ~x.isnan(), torch.where(u == 0, low, high), x)


def _log_normal_tails(x: Tensor, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """log P(X < x) and log P(X > x), with zero derivatives at infinite x."""
    infinite = x.isinf()
    z = (torch.where(infinite, 0.0, x) - loc) / scale
    return (
        torch.where(infinite, x.detach().clamp(max=0), log_ndtr(z)),
        torch.where(infinite, (-x.detach()).clamp(max=0), log_ndtr(-z)),
    )


def _log_add(a: Tensor, b: Tensor) -> Tensor:
    """torch.logaddexp, with finite second derivatives when one term vanishes."""
    top = torch.maximum(a, b).detach()
    return top + torch.log(torch.exp(a - top) + torch.exp(b - top))


def _normal_score_of_log(log_p: Tensor) -> Tensor:
    """z <= 0 with log Phi(z) = log_p. Newton's steps refine the value and carry the derivatives."""
    fixed = log_p.detach()
    asymptotic = -torch.sqrt(-2 * fixed - torch.log(-4 * math.pi * fixed))
    z = torch.where(fixed > -80, ndtri(fixed.exp()), asymptotic)
    for _ in range(2):
        z = z - (log_ndtr(z) - log_p) * math.sqrt(math.pi / 2) * erfcx(z / -math.sqrt(2))
    return z


def multivariate_normal(
    u: Tensor,
    loc: Value,
    covariance_matrix: Tensor | None = None,
    precision_matrix: Tensor | None = None,
    scale_tril: Tensor | None = None,
) -> Tensor:
    """loc + L z, with z the normal scores of `u` and L the covariance's Cholesky factor.

    `u` and `loc` are (..., d), and exactly one matrix (..., d, d) is given. A matrix that is not
    positive definite gives NaN. Returns (..., d).
    """
    given = [m for m in (covariance_matrix, precision_matrix, scale_tril) if m is not None]
    if len(given) != 1:
        raise ValueError("Give exactly one of covariance_matrix, precision_matrix and scale_tril.")
    u, loc, factor = as_tensors(u, loc, given[0])
    if u.ndim == 0 or factor.shape[-2:] != (u.shape[-1], u.shape[-1]):
        raise ValueError(
            f"u has shape {tuple(u.shape)} and the matrix {tuple(factor.shape)}; "
            "they must be (..., d) and (..., d, d): one uniform for each coordinate."
        )
    if covariance_matrix is not None:
        factor = _cholesky(factor)
    elif precision_matrix is not None:
        identity = torch.eye(u.shape[-1], dtype=u.dtype, device=u.device)
        inverse = _cholesky(factor.flip(-2, -1)).flip(-2, -1).mT
        factor = solve_triangular(inverse, identity, upper=False)
    return loc + torch.einsum("...ij,...j->...i", factor, ndtri(u))


def _cholesky(matrix: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] == 0, factor, math.nan)
