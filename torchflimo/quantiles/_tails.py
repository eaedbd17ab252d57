"""Tail probabilities of the beta distribution, which has the gamma distribution as a limit.

For X ~ Beta(a, b) with a <= b, n = a + b and m = a / n, the variable T = logit X - log(a / b) has
the concave log density

    l(t) = peak + a t - n log(1 + m (e^t - 1)),

with its mode at 0 and no cancellation that grows with the shapes. The tail that faces away from the
mode is a Gauss-Legendre integral of exp(l), up to where the density has vanished or for a length of
4, plus a few terms of the hypergeometric series for what lies beyond. So the cost is the same for
all shapes, and autodiff gives the derivatives in a and b.
"""

import math
from typing import NamedTuple

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

LONGEST_INTEGRAL = 4.0


class Rule(NamedTuple):
    """A quadrature on [0, 1]. Its last node is 1, with no weight: the series starts there."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]
    drop: float  # fall of the log density at which the integral ends
    n_terms: int  # of the series


def _rule(n_nodes: int, drop: float, n_terms: int) -> Rule:
    nodes, weights = leggauss(n_nodes)
    return Rule((*((nodes + 1) / 2).tolist(), 1.0), (*(weights / 2).tolist(), 0.0), drop, n_terms)


SINGLE = _rule(12, 17.0, 3)
DOUBLE = _rule(20, 29.0, 6)


def smaller_tail(u: Tensor) -> tuple[Tensor, Tensor]:
    """min(u, 1 - u), and 1 where that is the lower tail, -1 where it is the upper."""
    upper = (u > 0.5).to(u.dtype)
    sign = 1 - 2 * upper
    return torch.addcmul(upper, sign, u), sign


def gamma_limit(a: Tensor) -> Tensor:
    """A shape b so large that a e^T is Gamma(a, 1) to rounding."""
    return (a.detach() + 1000) / torch.finfo(a.dtype).eps


def log_peak(a: Tensor, b: Tensor) -> Tensor:
    """l(0), the log density of T at its mode."""
    n = a + b
    stirling = _stirling_error(torch.stack(torch.broadcast_tensors(a, b, n)))
    return torch.log(b / n * a / (2 * math.pi)) / 2 + stirling[2] - stirling[1] - stirling[0]


def _stirling_error(a: Tensor) -> Tensor:
    """log Gamma(a) - (a - 1/2) log a + a - log(2 pi) / 2."""
    # Stirling's series at a + shift, and the recurrence back: cheaper than torch.lgamma, whose
    # second derivative is also less accurate.
    shift = 10 if a.dtype == torch.float64 else 3
    inverse = 1 / (a + shift)
    square = inverse * inverse
    series = square / 1188
    for coefficient in (-1 / 1680, 1 / 1260, -1 / 360):
        series = (series + coefficient) * square
    product = 1 - inverse
    for j in range(2, shift):
        product = torch.addcmul(product, product, inverse, value=-j)
    back = (a + 0.5) * torch.log1p(shift / a) - shift - product.log()
    return torch.addcmul(back, series + 1 / 12, inverse)


class Point(NamedTuple):
    """The distribution of T at one point."""

    log_tail: Tensor
    noise: Tensor  # rounding error of log_tail
    log_density: Tensor
    slope: Tensor  # l'
    curvature: Tensor  # l''
    skew: Tensor  # l''' / l''


def evaluate(t: Tensor, sign: Tensor, a: Tensor, b: Tensor, peak: Tensor) -> Point:
    """P(T < t) where `sign` is 1 and P(T > t) where it is -1. `t` has the full shape; a <= b."""
    rule = DOUBLE if t.dtype == torch.float64 else SINGLE
    n = a + b
    m = a / n
    # Further out e^t would overflow, and the log density is a straight line.
    inner = t.clamp(max=0.8 * math.log(torch.finfo(t.dtype).max))
    kernel, slope, x, y = _local(inner, a, n, m)
    curvature = -n * x * y
    # The series converges quickly for x < (a + 1) / (n + 2), and its mirror image otherwise.
    below = (x * (n + 2) < a + 1).to(t.dtype)
    direction = 1 - 2 * below
    fixed = (v.detach() for v in (inner, direction, kernel, slope, curvature, a, n, m))
    length = _integration_length(rule.drop, *fixed)

    nodes, weights = t.new_tensor((rule.nodes, rule.weights)).view(2, -1, *[1] * t.ndim)
    points = torch.addcmul(inner, direction * length, nodes)  # (nodes, ...)
    excess = m * points.expm1()
    shape = torch.lerp(b, a, below)
    argument = torch.lerp(1 - m, m * points[-1].exp(), below) / (1 + excess[-1])
    density = torch.addcmul(excess.log1p_().mul_(-n), a, points).sub_(kernel).exp_()
    integral = length * (weights * density).sum(0)

    series = one = t.new_ones(())
    for k in range(rule.n_terms, 0, -1):
        series = torch.addcmul(one, (n + (k - 1)) / (shape + k), argument * series)

    log_density = peak + kernel - b * (t - inner)
    log_outer = log_density + torch.log(integral + density[-1] * series / shape)
    complement = (-log_outer.expm1()).clamp(min=torch.finfo(t.dtype).eps ** 2)
    log_tail = torch.lerp(log_outer, complement.log(), (direction * sign).clamp(min=0))
    noise = 16 * torch.finfo(t.dtype).eps * torch.exp((log_outer - log_tail).detach()).clamp(min=1)
    return Point(log_tail, noise, log_density, slope, curvature, y - x)


def _local(t: Tensor, a: Tensor, n: Tensor, m: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """l(t) - l(0), l'(t), and the beta variable x and its complement y at t."""
    growth = t.expm1()
    excess = m * growth
    y = (1 - m) / (1 + excess)
    return a * t - n * excess.log1p(), -a * growth * y, (m + excess) / (1 + excess), y


def _integration_length(
    drop: float,
    t: Tensor,
    direction: Tensor,
    kernel: Tensor,
    slope: Tensor,
    curvature: Tensor,
    *shapes: Tensor,
) -> Tensor:
    """Distance from t over which l falls by `drop`: a parabola's, corrected by a power law."""
    root = torch.sqrt(slope * slope - 2 * drop * curvature)
    length = (2 * drop / (root - direction * slope)).clamp(max=LONGEST_INTEGRAL)
    end, end_slope, _, _ = _local(torch.addcmul(t, direction, length), *shapes)
    fall = (kernel - end).clamp(min=1)
    power = (end_slope.abs() * length / fall).clamp(min=1)
    return (length * torch.exp(torch.log(drop / fall) / power)).clamp(max=LONGEST_INTEGRAL)
