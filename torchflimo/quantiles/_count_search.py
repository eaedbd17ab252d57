"""Three ways to the smallest integer k with P(X <= k) >= u. Each gives NaN where it is unsure.

1. `expanded`: the Cornish-Fisher expansion with Sheppard's corrections. Rounding it is exact unless
   a jump of the distribution function lies within its error bound.
2. `summed`: the first probabilities, added up.
3. `searched`: Newton's method on the log of the exact tail, an incomplete beta function.

Poisson, binomial and negative binomial laws have a variance V that is quadratic in the mean, so all
their cumulants follow from V and its slope s = dV / dmean.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ._evaluation import in_blocks, iterate, nan_unless
from ._tails import evaluate, log_peak, smaller_tail

MAX_STEPS = 32
# The expansion is within ERROR_BOUND (z^2 + 3)^3 max(1, s^4) / V^1.5 of every jump. The constant is
# empirical, half as large again as the worst case found in the three families.
ERROR_BOUND = 8e-4

# (k, *parameters) -> b, odds, factor, such that P(X > k) = P(Beta(k + 1, b) < odds / (1 + odds)),
# and the density of that variable's logit there is (k + 1) P(X = k + 1) factor.
BetaForm = Callable[..., tuple[Tensor, Tensor, Tensor | float]]


def tie_margin(dtype: torch.dtype) -> float:
    """A probability this close to u, relative to the smaller tail, counts as equal to it."""
    return torch.finfo(dtype).eps ** 0.75


def expanded(z: Tensor, mean: Tensor, variance: Tensor, s: Tensor) -> Tensor:
    """At the normal score z."""
    z2, s2, three = z * z, s * s, s.new_full((), 3)
    inverse = variance.rsqrt()
    precision = inverse * inverse
    sixth, even = s * (1 / 6), (s2 - 9.0).mul_(s) * precision
    whole = mean.floor()
    # A polynomial in z, less the whole part of the mean, which would round its fraction away.
    x = torch.addcmul(torch.add(sixth, even, alpha=-7 / 6480), z2, even, value=-1 / 2160)
    x = torch.addcmul((mean - whole).sub_(sixth).add_(even, alpha=1 / 405), z2, x)
    linear = torch.add(variance, torch.add(three, s2, alpha=-7), alpha=1 / 144)
    x.addcmul_(torch.addcmul(linear, z2, s2 - three, value=1 / 144), z * inverse)

    # The jump to k + 1 is at x = k + 1/2, and a tie takes the lower count.
    k = (x - 0.5).ceil_()
    scale = s2.clamp_(min=1.0).square_() * (inverse * precision)
    distance = x.sub_(k).abs_().addcmul_(z2.add_(three).pow_(3), scale, value=ERROR_BOUND)
    return nan_unless(distance.le_(0.5), k.add_(whole).relu_())


def summed(level: Tensor, first: Tensor, alpha: Tensor, beta: Tensor, n_terms: int) -> Tensor:
    """Smallest k < n_terms with P(X <= k) >= level.

    `first` is P(X = 0), with the shape of `alpha`, and P(X = k) / P(X = k - 1) = alpha / k + beta.
    """
    tiny = torch.finfo(level.dtype).tiny
    k = torch.arange(n_terms, dtype=level.dtype, device=level.device)
    terms = torch.addcdiv(beta, alpha, k.view(-1, *[1] * max(level.ndim, first.ndim)))
    terms[0] = torch.threshold(first, tiny, 0.0)
    reached = (terms.cumprod_(0).cumsum_(0) - level).ge_(0.0).sum(0)
    return nan_unless(reached * can_sum_to(level), n_terms - reached)


def can_sum_to(level: Tensor) -> Tensor:
    """1 or 0. Close to 1, the rounding of the sum is no longer small against the upper tail."""
    highest = 1 - (1e-5 if level.dtype == torch.float64 else 1e-4)
    return level.clamp(torch.finfo(level.dtype).tiny, highest).eq_(level)


def sum_four_terms(*state: Tensor) -> tuple[Tensor, ...]:
    """`summed` as a step on (count, k, P(X = k), level - P(X <= k), alpha, beta, sign).

    The count moves by `sign` for each k that falls short. Then follows whether the sum is over.
    Terms and shortfall are scaled by the product of the ks, so that four need one division.
    """
    count, k, term, shortfall, alpha, beta, sign = state
    scale = torch.ones_like(k)
    for _ in range(4):
        count = count + torch.where(shortfall > 0, sign, 0.0)
        k = k + 1
        term = term * (alpha + beta * k)
        shortfall, scale = shortfall * k - term, scale * k
    scale = 1 / scale
    return count, k, term * scale, shortfall * scale, alpha, beta, sign, ~(shortfall > 0)


def searched(form: BetaForm, u: Tensor, guess: Tensor, top: Tensor, *parameters: Tensor) -> Tensor:
    """The quantile in [0, top], from a rough guess of it. `u` is (n,), the others (n,) or ()."""
    step = functools.partial(in_blocks, functools.partial(search_step, form), width=16)
    return iterate([step] * MAX_STEPS, *search_start(u, guess, top), *parameters)


def search_start(u: Tensor, guess: Tensor, top: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The first k, and the target, sign and top that `search_step` takes."""
    tail, sign = smaller_tail(u)
    target = tail.log() - sign * tie_margin(u.dtype)
    return torch.minimum(guess.round().clamp(min=0), top), target, sign, top


def search_step(
    form: BetaForm, k: Tensor, target: Tensor, sign: Tensor, top: Tensor, *parameters: Tensor
) -> tuple[Tensor, Tensor]:
    """The next k, and whether it is final. NaN is final."""
    pair = torch.stack([k - 1, k])
    b, odds, factor = form(pair, *parameters)
    a = pair + 1
    t = torch.log(odds * b / a)
    orientation = 1 - 2 * (a > b).to(k.dtype)
    shapes = torch.minimum(a, b), torch.maximum(a, b)
    point = evaluate(orientation * t, -orientation * sign, *shapes, log_peak(*shapes))
    before = torch.where(k > 0, point.log_tail[0], (sign < 0).to(k.dtype).log())
    here = torch.where(k < top, point.log_tail[1], (sign > 0).to(k.dtype).log())
    shortfall = sign * (target - here)
    up, down = shortfall > 0, sign * (target - before) <= 0

    # Where the tails at k - 1 and k are close, their difference comes better from P(X = k).
    share = torch.exp(point.log_density[0] - here) / (k * factor)
    slope = torch.where(share < 0.1, -sign * torch.log1p(-sign * share), sign * (here - before))
    move = (shortfall / slope.abs()).nan_to_num(0.0).ceil()
    move = torch.where(up, move.clamp(min=1), move.clamp(max=-1) * down)
    following = torch.minimum((k + move).clamp((k / 8).floor(), 8 * k + 8), top)

    # Neighbours that rounding cannot tell apart.
    noise = point.noise[1]
    blurred = (move.abs() <= 8 * torch.finfo(k.dtype).eps * k) | (
        (share < noise) & (shortfall.abs() < noise)
    )
    return following, blurred | k.isnan()
