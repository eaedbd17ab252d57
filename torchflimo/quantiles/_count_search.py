"""Three ways to the smallest integer k with P(X <= k) >= u. Each gives NaN where it is unsure.

1. `expanded`: the Cornish-Fisher expansion with Sheppard's corrections. Rounding it is exact unless
   a jump of the distribution function lies within its error bound.
2. `summed`: the first few probabilities, added up.
3. `searched`: Newton's method on the log of the exact tail, an incomplete beta function.

Poisson, binomial and negative binomial laws have a variance V that is quadratic in the mean, so all
their cumulants follow from V and its slope s = dV / dmean.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import ndtri

from ._evaluation import in_blocks, iterate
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


def expanded(u: Tensor, mean: Tensor, variance: Tensor, s: Tensor) -> Tensor:
    z = ndtri(u)
    z2, s2 = z * z, s * s
    deviation = variance.sqrt()
    inverse = 1 / deviation
    even = s * (9 - s2) / variance
    whole = mean.floor()
    # The polynomial in z, less the whole part of the mean, which would round its fraction away.
    x = torch.addcmul(torch.add(s / 6, even, alpha=7 / 6480), z2, even, value=1 / 2160)
    x = torch.addcmul((mean - whole - 0.5 - s / 6).sub(even, alpha=1 / 405), z2, x)
    linear = torch.addcmul(deviation, 3 - 7 * s2, inverse, value=1 / 144)
    x.addcmul_(z, torch.addcmul(linear, z2, (s2 - 3) * inverse, value=1 / 144))

    # An envelope of the terms left out, and the rounding of z.
    scale = s2.clamp(min=1).square() * inverse / variance
    rounding = 8 * torch.finfo(u.dtype).eps * deviation
    bound = torch.addcmul(rounding, z2.add_(3).pow_(3), scale, value=ERROR_BOUND)
    k = x.ceil()
    margin = 0.5 - (k - x - 0.5).abs_() - bound
    # The root is NaN exactly where the margin is negative, and costs less than a selection.
    return margin.sqrt_().mul_(0).add_(k).add_(whole).clamp_(min=0)


def summed(level: Tensor, first: Tensor, alpha: Tensor, beta: Tensor, n_terms: int) -> Tensor:
    """Smallest k < n_terms with P(X <= k) >= level.

    `first` is P(X = 0), and P(X = k + 1) / P(X = k) = (alpha + beta k) / (k + 1).
    """
    k = torch.arange(n_terms - 1, dtype=level.dtype, device=level.device)
    k = k.view(-1, *[1] * max(level.ndim, first.ndim))
    ratios = torch.addcmul(alpha, beta, k).div_(k + 1)
    first = torch.where(first > torch.finfo(first.dtype).tiny, first, math.nan)
    sums = torch.cat([first.expand_as(ratios[:1]), ratios]).cumprod_(0).cumsum_(0)  # (n_terms, ...)
    count = (level - sums).sign_().clamp_(min=0).sum(0)
    # Close to 1, the rounding of the sum is no longer small against the upper tail.
    highest = sums[-1].clamp(max=1 - 1e-5 if level.dtype == torch.float64 else 1 - 1e-4)
    return torch.where((level > 0) & (level <= highest), count, math.nan)


def searched(form: BetaForm, u: Tensor, guess: Tensor, top: Tensor, *parameters: Tensor) -> Tensor:
    """The quantile in [0, top], from a rough guess of it. `u` is (n,), the others (n,) or ()."""
    tail, sign = smaller_tail(u)
    target = tail.log() - sign * tie_margin(u.dtype)
    step = functools.partial(in_blocks, functools.partial(_step, form), width=16)
    start = torch.minimum(guess.round().clamp(min=0), top)
    return iterate([step] * MAX_STEPS, start, target, sign, top, *parameters)


def _step(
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
