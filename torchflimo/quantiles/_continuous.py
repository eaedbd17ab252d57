"""Gamma, beta and Student t quantiles, and their relatives.

All come from the quantile t of T = logit Beta(a, b) - log(a / b), the log of an F variable:
Gamma(a, 1) is a e^T as b grows, and the square of Student's t is e^T for a = 1/2, b = df / 2.
"""

import math

import torch
from torch import Tensor

from ._arguments import Value, as_tensors, nonnegative, positive
from ._evaluation import is_differentiated
from ._gamma_surface import log_gamma_quantile
from ._inversion import logit_quantile, with_derivatives
from ._tails import gamma_limit, log_peak, smaller_tail


def gamma(u: Value, concentration: Value, rate: Value = 1.0) -> Tensor:
    """Gamma quantile, with mean `concentration / rate`."""
    u, a, rate = as_tensors(u, concentration, rate)
    t, a = _log_gamma(u, a), _shape(a)
    if not is_differentiated(t, rate):
        return t.exp() * (a / positive(rate))
    # Infinite and invalid elements stay out of the products, lest they spoil shared gradients.
    regular = t.isfinite() & (rate > 0)
    t_inner, a_inner, rate_inner = (torch.where(regular, v, 1.0) for v in (t, a, rate))
    ends = (t.exp() * (a / positive(rate))).detach()
    return torch.where(regular, t_inner.exp() * (a_inner / rate_inner), ends)


def chi2(u: Value, df: Value) -> Tensor:
    """Chi-square quantile."""
    u, df = as_tensors(u, df)
    return gamma(u, df / 2, 0.5)


def dirichlet(u: Tensor, concentration: Value) -> Tensor:
    """Dirichlet draw (..., k) from k uniforms (..., k): gamma quantiles divided by their sum."""
    u, a = as_tensors(u, concentration)
    # In logs, since the gamma quantiles of small shapes underflow.
    return torch.softmax(_log_gamma(u, a) + _shape(a).log(), -1)


def beta(u: Value, a: Value, b: Value) -> Tensor:
    """Beta quantile, with mean `a / (a + b)`."""
    u, a, b = as_tensors(u, a, b)
    a, b = _shape(a), _shape(b)
    swap = a > b
    orientation = 1 - 2 * swap.to(u.dtype)
    a, b = torch.where(swap, b, a), torch.where(swap, a, b)
    tail, sign = smaller_tail(u)
    t = _quantile(tail, sign * orientation, a, b)
    regular = t.isfinite()
    logit = orientation * (
        t + torch.log(torch.where(regular, a, 1.0) / torch.where(regular, b, 1.0))
    )
    return torch.sigmoid(logit)


def student_t(u: Value, df: Value, loc: Value = 0.0, scale: Value = 1.0) -> Tensor:
    """Student t quantile. An infinite `df` gives the normal distribution."""
    u, df, loc, scale = as_tensors(u, df, loc, scale)
    eps = torch.finfo(u.dtype).eps
    half_df = positive(df).clamp(max=1e3 / eps) / 2
    swap = half_df < 0.5
    orientation = 1 - 2 * swap.to(u.dtype)
    a, b = torch.where(swap, half_df, 0.5), torch.where(swap, 0.5, half_df)

    # Near the median the square root of e^T is singular, and the quantile's own series serves.
    centred = u - 0.5
    linear = centred * torch.exp(-log_peak(a, b) - (half_df + 0.5) * torch.log1p(0.5 / half_df))
    cubic = linear * linear * (1 + 0.5 / half_df)
    central = cubic < math.sqrt(eps)

    outside, side = smaller_tail(torch.where(central, 0.25, u))
    inner_half = outside > 0.25
    tail = torch.where(inner_half, 1 - 2 * outside, 2 * outside)
    t = _quantile(tail, torch.where(inner_half, orientation, -orientation), a, b)
    standard = torch.where(
        central, linear * (1 + cubic / 6), -side * torch.exp(orientation * t / 2)
    )
    return torch.addcmul(loc, nonnegative(scale), standard)


def _shape(a: Tensor) -> Tensor:
    return torch.where((a > 0) & (a < math.inf), a, math.nan)


def _log_gamma(u: Tensor, a: Tensor) -> Tensor:
    """log(x / a) for the quantile x of Gamma(a, 1)."""
    a = _shape(a)
    t = log_gamma_quantile(u, a)
    if not is_differentiated(u, a):
        return t
    return _attach(t, *smaller_tail(u), a, gamma_limit(a))


def _quantile(tail: Tensor, sign: Tensor, a: Tensor, b: Tensor) -> Tensor:
    t = logit_quantile(tail, sign, a, b)
    return _attach(t, tail, sign, a, b) if is_differentiated(tail, a, b) else t


def _attach(t: Tensor, tail: Tensor, sign: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """t with its derivatives, which are 0 where it is infinite or NaN."""
    regular = t.isfinite()
    # Median of Beta(1, 1) for the other elements: harmless, and dropped again.
    inner_t, inner_tail = torch.where(regular, t, 0.0), torch.where(regular, tail, 0.5)
    valid = ~(a + b).isnan()
    a, b = torch.where(valid, a, 1.0), torch.where(valid, b, 1.0)
    return torch.where(regular, with_derivatives(inner_t, inner_tail, sign, a, b), t)
