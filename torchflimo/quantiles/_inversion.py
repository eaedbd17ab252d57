"""Quantiles of T, the centred logit of a beta variable (see `_tails`), and their derivatives.

The equation is g(t) = log(target), with g the log of the smaller tail. As g is concave, Newton's
method converges from anywhere; near the root, the Taylor series of the inverse of g gives steps of
fifth order for the price of one evaluation. That series, taken at the root with t held fixed, is
also the implicit function's expansion in the target and the shapes: autodiff through this one step
gives exact derivatives, in either mode, and never sees the iterations.
"""

import functools
import math

import torch
from torch import Tensor
from torch.special import ndtri

from .._routine import Attempt, Interpolation, Routine
from ._evaluation import in_blocks, iterate
from ._tails import evaluate, log_peak

MAX_STEPS = 24


def logit_quantile(tail: Tensor, sign: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """t with P(T < t) = tail where `sign` is 1, P(T > t) = tail where it is -1. Needs a <= b."""
    peak = in_blocks(log_peak, a, b, width=2)
    start = functools.partial(in_blocks, _start, width=2)
    step = functools.partial(in_blocks, _step, width=4)
    t = iterate([start] + [step] * MAX_STEPS, tail, tail.log(), sign, a, b, peak)
    return torch.where(tail == 0, (peak - math.inf) * sign, t)


def polished_quantile(tail: Tensor, sign: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`logit_quantile` with one step more, which leaves only the error of the quadrature."""
    return _step(logit_quantile(tail, sign, a, b), tail.log(), sign, a, b, log_peak(a, b))[0]


def with_derivatives(t: Tensor, tail: Tensor, sign: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The root t of `logit_quantile`, unchanged in value, as a function of tail, a and b."""
    newton, *bends = _expand(t, tail.log(), sign, a, b, log_peak(a, b))
    return t + _inverse_series(newton - newton.detach(), *bends[:3])


def _expand(
    t: Tensor, log_target: Tensor, sign: Tensor, a: Tensor, b: Tensor, peak: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Newton's step; the bend g'' / g' and its first two derivatives; and the residual
    in units of its rounding error."""
    point = evaluate(t, sign, a, b, peak)
    rate = sign * torch.exp(point.log_density - point.log_tail)
    bend = point.slope - rate
    bend_1 = point.curvature - rate * bend
    bend_2 = point.curvature * point.skew - rate * (bend * bend + bend_1)
    residual = log_target - point.log_tail
    return residual / rate, bend, bend_1, bend_2, residual / point.noise


def _inverse_series(newton: Tensor, bend: Tensor, bend_1: Tensor, bend_2: Tensor) -> Tensor:
    square = bend * bend
    third = (2 * square - bend_1) / 6
    fourth = (bend * (7 * bend_1 - 6 * square) - bend_2) / 24
    return newton * (1 + newton * (newton * (third + newton * fourth) - bend / 2))


def _step(t: Tensor, *problem: Tensor) -> tuple[Tensor, Tensor]:
    """The next t, and whether it is final. NaN is final."""
    log_target, sign, a, b, peak = problem
    newton, bend, bend_1, bend_2, residual = _expand(t, log_target, sign, a, b, peak)
    size = newton.abs()
    reach = size * torch.maximum(bend.abs(), bend_1.abs().sqrt())
    # Far from the root, a step into the steepening tail is damped as if g were an exponential.
    steepening = (bend * newton).clamp(min=1e-6)
    far = newton * steepening.log1p() / steepening
    step = torch.where(reach < 0.8, _inverse_series(newton, bend, bend_1, bend_2), far)
    eps = torch.finfo(t.dtype).eps
    error = size * torch.maximum(reach, size).clamp(max=1).square().square()
    unfinished = (error > eps**0.7) & (size > 8 * eps * t.abs()) & (residual.abs() > 1)
    return t + step, ~unfinished


def _start(
    tail: Tensor, log_target: Tensor, sign: Tensor, a: Tensor, b: Tensor, peak: Tensor
) -> tuple[Tensor, Tensor]:
    """A first guess: a tail's own series where that converges, else Paulson's cube-root formula.

    Also whether the guess is final, as it is deep in a tail. NaN is final.
    """
    log_rest = torch.log1p(-tail)
    left = sign.clamp(min=0)
    n, log_ratio = a + b, torch.log(a / b)
    log_lower, log_upper = log_rest.lerp(log_target, left), log_target.lerp(log_rest, left)
    # The density lies under both of its asymptotes, so these enclose the root.
    spread = torch.log1p(a / b)
    lowest = (log_lower + a.log() - peak - n * spread) / a
    highest = (peak + n * (spread - log_ratio) - b.log() - log_upper) / b
    low_term, low_shift = _tail_series(lowest + log_ratio, a, b)
    high_term, high_shift = _tail_series(-highest - log_ratio, b, a)
    series = torch.where(low_term < high_term, lowest + low_shift, highest - high_shift)

    z = sign * ndtri(tail)
    var_a, var_b = 1 / (9 * a), 1 / (9 * b)
    mean_a, mean_b = 1 - var_a, 1 - var_b
    denominator = mean_b * mean_b - z * z * var_b
    deviation = z * torch.sqrt(mean_a * mean_a * var_b + denominator * var_a)
    paulson = 3 * torch.log((mean_a * mean_b + deviation) / denominator)
    term = torch.minimum(low_term, high_term)
    central = (term > 0.3) & (b > 0.3) & (paulson.abs() < math.inf)
    guess = torch.where(central, paulson, series).clamp(lowest, highest)
    return guess, ~(term > torch.finfo(a.dtype).eps ** 0.27)


def _tail_series(log_odds: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The small parameter, and the sum to second order, of the series from an asymptote's root."""
    n = a + b
    first = n / (a + 1)
    ratio = first.clamp(min=1)
    term = ratio * log_odds.exp()
    odds = term.clamp(max=0.6) / ratio
    return term, -torch.log1p(-first * odds * (1 + (b - 1) / (2 * a + 4) * odds))


def _tail_at(z: Tensor) -> tuple[Tensor, Tensor]:
    """`smaller_tail` of the uniform whose normal score is z."""
    return torch.erfc(z.abs() / math.sqrt(2)) / 2, torch.ones_like(z).copysign(-z)


def quantile_at_score(z: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The quantile of T at the normal score z, to the accuracy of the quadrature."""
    return polished_quantile(*_tail_at(z), a, b)


def _start_at_score(z: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, ...]:
    (tail, sign), peak = _tail_at(z), log_peak(a, b)
    t, done = _start(tail, tail.log(), sign, a, b, peak)
    t = torch.where(tail == 0, (peak - math.inf) * sign, t)
    return t, tail.log(), sign, peak, torch.zeros_like(t), done | (tail == 0)


def _step_at_score(*state_and_arguments: Tensor) -> tuple[Tensor, ...]:
    """It takes one step more than `_step` asks for, since a polynomial is fitted to the results."""
    t, log_target, sign, peak, near, _, a, b = state_and_arguments
    t, done = _step(t, log_target, sign, a, b, peak)
    return t, log_target, sign, peak, done.to(t.dtype), near > 0


def _newton_at_score(t: Tensor, z: Tensor, a: Tensor, b: Tensor) -> Tensor:
    tail, sign = _tail_at(z)
    point = evaluate(t, sign, a, b, log_peak(a, b))
    rate = sign * torch.exp(point.log_density - point.log_tail)
    return (tail.log() - point.log_tail) / rate.detach()


def _reach(a: Tensor, b: Tensor) -> Tensor:
    """The scores up to which 48 Chebyshev terms give 1e-10, by a fit to what was measured.

    Small shapes bend the quantile more. Beyond 5.5 lies only one draw in 26 million.
    """
    return (4.8 + (1.05 + 0.85 * a / b) * a.log()).clamp(0.5, 5.5)


# For kernels: (z, a, b) -> `quantile_at_score`, for a <= b.
LOGIT_AT_SCORE = Routine(
    name="logit_at_score",
    n_arguments=3,
    first=None,
    attempts=(Attempt(_start_at_score, _step_at_score, MAX_STEPS + 1),),
    newton=_newton_at_score,
    interpolation=Interpolation(_reach, quantile_at_score),
)
