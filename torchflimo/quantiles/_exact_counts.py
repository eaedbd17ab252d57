"""Exact Poisson, binomial and negative binomial quantiles, on tensors and as kernel routines.

Each family supplies what the three methods of `_count_search` need. They run from the cheapest on,
and which of them answers changes no result.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from .._routine import Attempt, Routine
from . import _count_search as methods
from ._arguments import nonnegative, probability
from ._continuous import gamma
from ._evaluation import in_blocks, in_stages, nan_unless, opaque
from ._tails import gamma_limit

SHORTEST_SUM, LONGEST_SUM = 12, 768
FREE_TERMS = 2**15  # over all elements, these take as long as starting another sum
TERMS_PER_SEARCH = 300  # these take as long as searching for one element
_LEAST_VARIANCE_TO_EXPAND = 3  # below it, the expansion would mostly fail


class Recurrence(NamedTuple):
    """Of Y = sign (X - origin): P(Y = 0), and P(Y = k) / P(Y = k - 1) = alpha / k + beta."""

    first: Tensor
    alpha: Tensor
    beta: Tensor
    flipped: Tensor | None = None  # 1 where the sign is -1, else 0; None if it never is
    origin: Tensor | None = None


class Family(NamedTuple):
    """Each function takes the parameters last."""

    moments: Callable[..., tuple[Tensor, Tensor, Tensor]]  # mean, variance, and its slope
    recurrence: Callable[..., Recurrence]
    form: methods.BetaForm
    support: Callable[..., tuple[Tensor, Tensor]]  # [0, top] or one point; top is NaN if invalid
    guess: Callable[..., Tensor]  # from u


def _on_tensors(family: Family, u: Tensor, *parameters: Tensor) -> Tensor:
    def add_up(n_terms: int, u: Tensor, *parameters: Tensor) -> Tensor:
        first, alpha, beta, flipped, origin = family.recurrence(*parameters)
        k = methods.summed(_level(u, flipped), first, alpha, beta, n_terms)
        return k if flipped is None or origin is None else origin.addcmul(1 - 2 * flipped, k)

    def begin(u: Tensor, *parameters: Tensor) -> Tensor:
        mean, variance, s = family.moments(*parameters)
        on_cpu = u.device.type == "cpu"
        if on_cpu and variance.numel() and float(variance.max()) < _LEAST_VARIANCE_TO_EXPAND:
            return add_up(SHORTEST_SUM, u, *parameters)
        return methods.expanded(ndtri(u), mean, variance, s)

    def go_on(n_tried: int, u: Tensor, *parameters: Tensor) -> Tensor:
        n_terms = min(max(SHORTEST_SUM, 4 * n_tried, FREE_TERMS // len(u)), LONGEST_SUM)
        if n_terms == n_tried or (n_terms - TERMS_PER_SEARCH) * len(u) > 4 * FREE_TERMS:
            inside, at_end, top = _ends(family, u, *parameters)
            guess = torch.where(inside, family.guess(u, *parameters), math.nan)
            return methods.searched(family.form, u, guess, top, *parameters).where(inside, at_end)
        add = functools.partial(in_blocks, functools.partial(add_up, n_terms), width=n_terms // 6)
        return in_stages([add, functools.partial(go_on, n_terms)], u, *parameters)

    stages = [functools.partial(in_blocks, begin), functools.partial(go_on, 0)]
    return in_stages(stages, u, *parameters)


def _routine(name: str, family: Family, n_parameters: int) -> Routine:
    """Of (z, u, *parameters). The score z is an argument, so that it can be prepared once."""

    def expand(z: Tensor, u: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        moments = family.moments(*parameters)
        return methods.expanded(z, *moments), (moments[1] >= 0) & ~z.isnan()

    def start_sum(z: Tensor, u: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
        first, alpha, beta, flipped, origin = family.recurrence(*parameters)
        level, zero = _level(u, flipped), torch.zeros_like(u)
        usable = (methods.can_sum_to(level) > 0) & (first > torch.finfo(u.dtype).tiny)
        count = torch.where(usable, zero if origin is None else origin, math.nan)
        sign = 1 - 2 * (zero if flipped is None else flipped)
        return count, zero, first, level - first, alpha, beta, sign, ~usable | (first >= level)

    def start_search(z: Tensor, u: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
        inside, at_end, top = _ends(family, u, *parameters)
        k, *fixed = methods.search_start(u, family.guess(u, *parameters), top)
        return k.where(inside, at_end), *fixed, ~inside

    def search(k: Tensor, target: Tensor, sign: Tensor, top: Tensor, *rest: Tensor) -> tuple:
        k, done = methods.search_step(family.form, k, target, sign, top, *rest[2:])
        return k, target, sign, top, done

    def add_up(*state_and_arguments: Tensor) -> tuple[Tensor, ...]:
        return methods.sum_four_terms(*state_and_arguments[: -2 - n_parameters])

    attempts = (
        Attempt(start_sum, add_up, LONGEST_SUM // 4),
        Attempt(start_search, search, methods.MAX_STEPS),
    )
    return Routine(name, 2 + n_parameters, expand, attempts)


def _level(u: Tensor, flipped: Tensor | None) -> Tensor:
    """What the sum of the probabilities must reach."""
    level = torch.add(u, torch.addcmul(u, u, u, value=-1), alpha=-methods.tie_margin(u.dtype))
    return level if flipped is None else flipped.addcmul(1 - 2 * flipped, level)


def _ends(family: Family, u: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whether there is anything to search for, the quantile if not, and the support's top."""
    low, top = family.support(*parameters)
    at_end = torch.where(u < 1, torch.minimum(low, top), top) + 0 * probability(u)
    return (u > 0) & (u < 1) & (low < top), at_end, top


def _skewed_normal(u: Tensor, mean: Tensor, variance: Tensor, s: Tensor | float) -> Tensor:
    z = ndtri(u)
    return mean + z * variance.sqrt() + s * (z * z - 1) / 6


def _poisson_form(k: Tensor, rate: Tensor) -> tuple[Tensor, Tensor, float]:
    b = gamma_limit(k + rate)
    return b, rate / b, 1.0


_POISSON = Family(
    moments=lambda rate: (rate, rate, rate.new_ones(())),
    recurrence=lambda rate: Recurrence(torch.exp(-nonnegative(rate)), rate, rate.new_zeros(())),
    form=_poisson_form,
    support=lambda rate: (
        torch.where(rate == math.inf, rate, 0.0),
        torch.where(rate > 0, math.inf, nonnegative(rate)),
    ),
    guess=lambda u, rate: _skewed_normal(u, rate, rate, 1),
)


def _binomial_moments(n: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    mean, q = n * p, 1.0 - p
    return mean, mean * q, q - p


def _binomial_recurrence(n: Tensor, p: Tensor) -> Recurrence:
    """It counts the rarer outcome."""
    flipped = p.round()
    minus_rare = nonnegative(torch.addcmul(flipped, torch.rsub(flipped, 1.0, alpha=2), p)).neg_()
    beta = minus_rare / (minus_rare + 1.0)
    first, alpha = (n * minus_rare.log1p()).exp_(), (n + 1.0).neg_() * beta
    return Recurrence(first, alpha, beta, flipped, flipped * n)


_BINOMIAL = Family(
    moments=_binomial_moments,
    recurrence=_binomial_recurrence,
    form=lambda k, n, p: (n - k, p / (1 - p), 1 - p),
    support=lambda n, p: (n * p.floor(), n * probability(p).ceil()),
    guess=lambda u, n, p: _skewed_normal(u, *_binomial_moments(n, p)),
)


def _negative_binomial_moments(n: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    q = 1 - p
    return n * p / q, n * p / (q * q), (1 + p) / q


def _shifted_gamma(u: Tensor, n: Tensor, p: Tensor) -> Tensor:
    """The quantile of the shifted gamma law with the negative binomial's first three cumulants."""
    return gamma(u, 4 * n * p / (1 + p) ** 2, 2 * (1 - p) / (1 + p)) - n * p / (1 + p)


_NEGATIVE_BINOMIAL = Family(
    moments=_negative_binomial_moments,
    recurrence=lambda n, p: Recurrence(torch.exp(n * torch.log1p(-p)), (n - 1) * p, p),
    form=lambda k, n, p: (n, p / (1 - p), 1.0),
    support=lambda n, p: (n.new_zeros(()), torch.where(n * p > 0, math.inf, n * p)),
    guess=_shifted_gamma,
)

_POISSON_ROUTINE = _routine("poisson", _POISSON, 1)
_BINOMIAL_ROUTINE = _routine("binomial", _BINOMIAL, 2)
_NEGATIVE_BINOMIAL_ROUTINE = _routine("negative_binomial", _NEGATIVE_BINOMIAL, 2)


@opaque(traced=lambda u, rate: _POISSON_ROUTINE(ndtri(u), u, rate))
def exact_poisson(u: Tensor, rate: Tensor) -> Tensor:
    return _on_tensors(_POISSON, u, rate)


def _traced_binomial(u: Tensor, n: Tensor, p: Tensor) -> Tensor:
    return _BINOMIAL_ROUTINE(ndtri(u), u, n.where(n.abs().floor() == n, math.nan), p)


@opaque(traced=_traced_binomial)
def exact_binomial(u: Tensor, n: Tensor, p: Tensor) -> Tensor:
    return _on_tensors(_BINOMIAL, u, nan_unless(n.abs().floor_().sub_(n).eq_(0.0), n), p)


@opaque(traced=lambda u, n, p: _NEGATIVE_BINOMIAL_ROUTINE(ndtri(u), u, n, p))
def exact_negative_binomial(u: Tensor, n: Tensor, p: Tensor) -> Tensor:
    return _on_tensors(_NEGATIVE_BINOMIAL, u, n, p)
