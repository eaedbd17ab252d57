"""Quantiles of counts: the smallest k with P(X <= k) >= u, or its normal relaxation.

Exact counts are floating-point tensors without a gradient. At u = 0 and 1 they are the ends of the
support. `_count_search` has the methods, whose cost does not grow with the mean.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import ndtri

from ._arguments import Value, as_tensors, nonnegative, probability
from ._continuous import gamma
from ._count_search import expanded, searched, summed, tie_margin
from ._evaluation import in_blocks, in_stages, nan_unless, opaque
from ._relaxed import relaxed_binomial, relaxed_count, relaxed_poisson
from ._tails import gamma_limit

SHORTEST_SUM, LONGEST_SUM = 12, 768
FREE_TERMS = 2**15  # over all elements, these take as long as starting another sum
TERMS_PER_SEARCH = 300  # these take as long as searching for one element


def poisson(u: Value, rate: Value, relax: bool = False) -> Tensor:
    """Poisson quantile; with `relax`, its normal relaxation."""
    u, rate = as_tensors(u, rate)
    if relax:
        return relaxed_poisson(ndtri(u), nonnegative(rate))
    return _poisson(u, rate)


def binomial(u: Value, n: Value, p: Value, relax: bool = False) -> Tensor:
    """Binomial quantile, for whole numbers n; with `relax`, its normal relaxation, for any n."""
    u, n, p = as_tensors(u, n, p)
    if relax:
        return relaxed_binomial(ndtri(u), nonnegative(n), probability(p))
    return _binomial(u, n, p)


def negative_binomial(u: Value, n: Value, p: Value, relax: bool = False) -> Tensor:
    """Successes of probability p before the n-th failure, with mean n p / (1 - p); n may be real.

    This is the convention of `torch.distributions`. SciPy's `nbinom` takes 1 - p.
    """
    u, n, p = as_tensors(u, n, p)
    n, p = nonnegative(n), torch.where(p < 1, nonnegative(p), math.nan)
    if relax:
        mean = n * p / (1 - p)
        return relaxed_count(ndtri(u), mean, mean / (1 - p))
    return _negative_binomial(u, n, p)


def geometric(u: Value, p: Value, relax: bool = False) -> Tensor:
    """Failures before the first success of probability p: 0, 1, 2, ..., as in PyTorch."""
    u, p = as_tensors(u, p)
    p = torch.where(p > 0, probability(p), math.nan)
    if relax:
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


def _exact(
    moments: Callable[..., tuple[Tensor, Tensor, Tensor]],
    add_up: Callable[..., Tensor],
    search: Callable[..., Tensor],
    u: Tensor,
    *parameters: Tensor,
) -> Tensor:
    """Run the methods from the cheapest on. Which of them answers changes no result."""

    def begin(u: Tensor, *parameters: Tensor) -> Tensor:
        mean, variance, s = moments(*parameters)
        if u.device.type == "cpu" and variance.numel() and float(variance.max()) < 3:
            return add_up(SHORTEST_SUM, u, *parameters)  # the expansion would mostly fail
        return expanded(u, mean, variance, s)

    def go_on(n_tried: int, u: Tensor, *parameters: Tensor) -> Tensor:
        n_terms = min(max(SHORTEST_SUM, 4 * n_tried, FREE_TERMS // len(u)), LONGEST_SUM)
        if n_terms == n_tried or (n_terms - TERMS_PER_SEARCH) * len(u) > 4 * FREE_TERMS:
            return search(u, *parameters)
        add = functools.partial(in_blocks, functools.partial(add_up, n_terms), width=n_terms // 6)
        return in_stages([add, functools.partial(go_on, n_terms)], u, *parameters)

    stages = [functools.partial(in_blocks, begin), functools.partial(go_on, 0)]
    return in_stages(stages, u, *parameters)


def _level(u: Tensor) -> Tensor:
    return torch.add(u, torch.addcmul(u, u, u, value=-1), alpha=-tie_margin(u.dtype))


def _search_inside(
    form: Callable, u: Tensor, guess: Tensor, low: Tensor, top: Tensor, *parameters: Tensor
) -> Tensor:
    """Search a support [low, top], which is [0, top] or one point; `top` is NaN if invalid."""
    inside = (u > 0) & (u < 1) & (low < top)
    k = searched(form, u, torch.where(inside, guess, math.nan), top, *parameters)
    return torch.where(
        inside, k, torch.where(u < 1, torch.minimum(low, top), top) + 0 * probability(u)
    )


def _skewed_normal(u: Tensor, mean: Tensor, variance: Tensor, s: Tensor | float) -> Tensor:
    z = ndtri(u)
    return mean + z * variance.sqrt() + s * (z * z - 1) / 6


@opaque
def _poisson(u: Tensor, rate: Tensor) -> Tensor:
    def moments(rate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return rate, rate, rate.new_ones(())

    def add_up(n_terms: int, u: Tensor, rate: Tensor) -> Tensor:
        return summed(_level(u), torch.exp(-nonnegative(rate)), rate, u.new_zeros(()), n_terms)

    def form(k: Tensor, rate: Tensor) -> tuple[Tensor, Tensor, float]:
        b = gamma_limit(k + rate)
        return b, rate / b, 1.0

    def search(u: Tensor, rate: Tensor) -> Tensor:
        top = torch.where(rate > 0, math.inf, nonnegative(rate))
        low = torch.where(rate == math.inf, rate, 0.0)
        return _search_inside(form, u, _skewed_normal(u, rate, rate, 1), low, top, rate)

    return _exact(moments, add_up, search, u, rate)


@opaque
def _binomial(u: Tensor, n: Tensor, p: Tensor) -> Tensor:
    def moments(n: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, q = n * p, 1.0 - p
        return mean, mean * q, q - p

    def add_up(n_terms: int, u: Tensor, n: Tensor, p: Tensor) -> Tensor:
        # Count the rarer outcome.
        flip = p.round()
        sign = torch.rsub(flip, 1.0, alpha=2)
        minus_rare = nonnegative(torch.addcmul(flip, sign, p)).neg_()
        beta = minus_rare / (minus_rare + 1.0)
        first, alpha = (n * minus_rare.log1p()).exp_(), (n + 1.0).neg_() * beta
        k = summed(torch.addcmul(flip, sign, _level(u)), first, alpha, beta, n_terms)
        return torch.addcmul(flip * n, sign, k)

    def form(k: Tensor, n: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return n - k, p / (1 - p), 1 - p

    def search(u: Tensor, n: Tensor, p: Tensor) -> Tensor:
        top = n * probability(p).ceil()
        return _search_inside(form, u, _skewed_normal(u, *moments(n, p)), n * p.floor(), top, n, p)

    whole = nan_unless(n.abs().floor_().sub_(n).eq_(0.0), n)
    return _exact(moments, add_up, search, u, whole, p)


@opaque
def _negative_binomial(u: Tensor, n: Tensor, p: Tensor) -> Tensor:
    def moments(n: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        q = 1 - p
        return n * p / q, n * p / (q * q), (1 + p) / q

    def add_up(n_terms: int, u: Tensor, n: Tensor, p: Tensor) -> Tensor:
        return summed(_level(u), torch.exp(n * torch.log1p(-p)), (n - 1) * p, p, n_terms)

    def form(k: Tensor, n: Tensor, p: Tensor) -> tuple[Tensor, Tensor, float]:
        return n, p / (1 - p), 1.0

    def search(u: Tensor, n: Tensor, p: Tensor) -> Tensor:
        # The shifted gamma distribution with the same first three cumulants.
        mean = n * p / (1 - p)
        guess = gamma(u, 4 * n * p / (1 + p) ** 2, 2 * (1 - p) / (1 + p)) - n * p / (1 + p)
        top = torch.where(mean > 0, math.inf, mean)
        return _search_inside(form, u, guess, u.new_zeros(()), top, n, p)

    return _exact(moments, add_up, search, u, n, p)
