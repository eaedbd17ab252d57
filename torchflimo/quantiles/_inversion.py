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

from ._evaluation import in_blocks, iterate, opaque
from ._tails import ROUGH, Rule, evaluate, full_rule, log_peak

MAX_STEPS = 16
_WIDTH = 4


@opaque
def logit_quantile(tail: Tensor, sign: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """t with P(T < t) = tail where `sign` is 1, P(T > t) = tail where it is -1. Needs a <= b."""
    peak = in_blocks(log_peak, a, b, width=2)
    problem = (tail.log(), sign, a, b, peak)
    start = in_blocks(_start, *problem, width=2)
    t = iterate(functools.partial(in_blocks, _refine, width=_WIDTH), MAX_STEPS, start, *problem)
    return torch.where(tail == 0, (peak - math.inf) * sign, t)


def with_derivatives(t: Tensor, tail: Tensor, sign: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The root t of `logit_quantile`, unchanged in value, as a function of tail, a and b."""
    newton, *bends = _expand(t, tail.log(), sign, a, b, log_peak(a, b), full_rule(t.dtype))
    return t + _inverse_series(newton - newton.detach(), *bends[:3])


def _expand(
    t: Tensor, log_target: Tensor, sign: Tensor, a: Tensor, b: Tensor, peak: Tensor, rule: Rule
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Newton's step; the bend g'' / g' and its first two derivatives; and the residual
    in units of its rounding error."""
    point = evaluate(t, sign, a, b, peak, rule)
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


def _step(t: Tensor, *problem: Tensor, rule: Rule) -> tuple[Tensor, Tensor]:
    """The next t, and whether it is final. NaN is final."""
    log_target, sign, a, b, peak = problem
    newton, bend, bend_1, bend_2, residual = _expand(t, log_target, sign, a, b, peak, rule)
    size = newton.abs()
    reach = size * torch.maximum(bend.abs(), bend_1.abs().sqrt())
    # Far from the root, a step into the steepening tail is damped as if g were an exponential.
    steepening = (bend * newton).clamp(min=1e-6)
    far = newton * steepening.log1p() / steepening
    step = torch.where(reach < 0.8, _inverse_series(newton, bend, bend_1, bend_2), far)
    eps = torch.finfo(t.dtype).eps
    error = size * torch.maximum(reach, size).clamp(max=1).square().square()
    unfinished = (error > eps**0.8) & (size > 8 * eps * t.abs()) & (residual.abs() > 1)
    return t + step, ~unfinished


def _refine(t: Tensor, *problem: Tensor) -> tuple[Tensor, Tensor]:
    return _step(t, *problem, rule=full_rule(t.dtype))


def _start(log_target: Tensor, sign: Tensor, a: Tensor, b: Tensor, peak: Tensor) -> Tensor:
    """Paulson's cube-root approximation, held between the tails' asymptotes, and one cheap step."""
    tail = log_target.exp()
    log_rest = torch.log1p(-tail)
    left = sign > 0
    n = a + b
    # The density lies under both of its asymptotes, so these enclose the root.
    lowest = (torch.where(left, log_target, log_rest) + a.log() - peak - n * torch.log1p(a / b)) / a
    highest = (peak + n * torch.log(n / a) - b.log() - torch.where(left, log_rest, log_target)) / b

    z = sign * ndtri(tail)
    var_a, var_b = 1 / (9 * a), 1 / (9 * b)
    mean_a, mean_b = 1 - var_a, 1 - var_b
    denominator = mean_b * mean_b - z * z * var_b
    spread = z * torch.sqrt(mean_a * mean_a * var_b + denominator * var_a)
    guess = 3 * torch.log((mean_a * mean_b + spread) / denominator)
    fallback = torch.where(lowest < torch.log1p(1 / a) - torch.log1p(1 / b), lowest, highest)
    guess = torch.where(guess.isfinite() & (b > 0.3), guess, fallback).clamp(lowest, highest)
    return _step(guess, log_target, sign, a, b, peak, rule=ROUGH)[0].clamp(lowest, highest)
