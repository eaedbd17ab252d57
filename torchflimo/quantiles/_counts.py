"""Quantiles of counts: the smallest k with P(X <= k) >= u, or its normal relaxation.

Exact counts are floating-point tensors without a gradient. At u = 0 and 1 they are the ends of the
support. `_count_search` has the methods, whose cost does not grow with the mean.
"""

import math

import torch
from torch import Tensor
from torch.special import ndtri

from ._arguments import Value, as_tensors, nonnegative, probability
from ._exact_counts import exact_binomial, exact_negative_binomial, exact_poisson
from ._relaxed import relaxed_binomial, relaxed_count, relaxed_poisson, stays_relaxed


def poisson(u: Value, rate: Value, relax: bool = False) -> Tensor:
    """Poisson quantile; with `relax`, its normal relaxation."""
    u, rate = as_tensors(u, rate)
    if relax:
        return relaxed_poisson(ndtri(u), nonnegative(rate))
    return exact_poisson(u, rate)


def binomial(u: Value, n: Value, p: Value, relax: bool = False) -> Tensor:
    """Binomial quantile, for whole numbers n; with `relax`, its normal relaxation, for any n."""
    u, n, p = as_tensors(u, n, p)
    if relax:
        return relaxed_binomial(ndtri(u), nonnegative(n), probability(p))
    return exact_binomial(u, n, p)


def negative_binomial(u: Value, n: Value, p: Value, relax: bool = False) -> Tensor:
    """Successes of probability p before the n-th failure, with mean n p / (1 - p); n may be real.

    This is the convention of `torch.distributions`. SciPy's `nbinom` takes 1 - p.
    """
    u, n, p = as_tensors(u, n, p)
    n, p = nonnegative(n), torch.where(p < 1, nonnegative(p), math.nan)
    if relax and stays_relaxed("negative_binomial"):
        mean = n * p / (1 - p)
        return relaxed_count(ndtri(u), mean, mean / (1 - p))
    return exact_negative_binomial(u, n, p)


def geometric(u: Value, p: Value, relax: bool = False) -> Tensor:
    """Failures before the first success of probability p: 0, 1, 2, ..., as in PyTorch."""
    u, p = as_tensors(u, p)
    p = torch.where(p > 0, probability(p), math.nan)
    if relax and stays_relaxed("geometric"):
        mean = (1 - p) / p
        return relaxed_count(ndtri(u), mean, mean / p)
    u, p = probability(u.detach()), p.detach()
    trials = torch.log1p(-u) / torch.log1p(-p) * (1 - 2 * torch.finfo(u.dtype).eps)
    return torch.where(p == 1, u * 0, (trials.ceil() - 1).clamp(min=0))


def bernoulli(u: Value, p: Value, relax: bool = False) -> Tensor:
    """1 where u > 1 - p, else 0; with `relax`, the normal relaxation, in [0, 1]."""
    u, p = as_tensors(u, p)
    if relax:
        return binomial(u, 1, p, relax=True)
    u, p = probability(u.detach()), probability(p.detach())
    return ((u > 1 - p) | (p == 1) | ((u == 1) & (p > 0))) + 0 * (u + p)
