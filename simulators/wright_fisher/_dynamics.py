"""Selection and drift, a generation at a time or several at once.

With fitnesses 1, 1 + sh and 1 + s, a generation multiplies the allele's odds by
(1 + sh + s(1 - h)x) / (1 + shx), then draws `ne` copies. A merged step of k generations selects
for half of them, drifts by F = 1 - (1 - 1/ne)^k, and selects for the rest (the midpoint rule).
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchflimo import quantiles

Draw = Callable[[Tensor, Tensor | float, Tensor], Tensor]  # (noise, n, p) -> copies among n

_MOST_DRIFT = 0.05  # F of a merged step
_MOST_STEPS = 100_000
_ROUNDING = 0.05  # of one copy
_QUICK_SHAPE = 1e4  # of a beta whose quantile is cheap
_LARGEST_LOG_ODDS = 15.0  # of half a merged step, within single precision


class Schedule(NamedTuple):
    """Steps from the first sample to the last."""

    lengths: tuple[float, ...]  # in generations
    drifts: tuple[float, ...]  # F
    samples: tuple[int, ...]  # how many steps precede each sample


def merge_generations(times: Sequence[int], ne: float, h: float) -> Schedule:
    """The fewest steps that keep drift small, and follow how selection varies with frequency."""
    fewest = 8 if h == 0.5 else 24
    longest = max(1, min(int(_MOST_DRIFT * ne), math.ceil((times[-1] - times[0]) / fewest)))
    gaps = [later - earlier for earlier, later in pairwise(times)]
    parts = [math.ceil(gap / longest) for gap in gaps]
    if sum(parts) > _MOST_STEPS:
        span = times[-1] - times[0]
        raise ValueError(
            f"The samples span {span:,} generations, {span / ne:,.0f} times ne, which would take "
            f"{sum(parts):,} steps. Give the times in generations, or check ne."
        )
    lengths = tuple(gap / n for gap, n in zip(gaps, parts, strict=True) for _ in range(n))
    drifts = tuple(-math.expm1(length * math.log1p(-1 / ne)) for length in lengths)
    return Schedule(lengths, drifts, tuple(accumulate(parts, initial=0)))


def odds_ratio(x: Tensor, s: Tensor, h: float) -> Tensor:
    """What one generation of selection multiplies the odds by."""
    return torch.addcmul(1 + s * h, s * (1 - h), x) / (1 + s * h * x)


def multiply_odds(x: Tensor, ratio: Tensor) -> Tensor:
    return x * ratio / torch.addcmul(1 - x, x, ratio)


def shift_log_odds(x: Tensor, shift: Tensor) -> Tensor:
    return multiply_odds(x, shift.clamp(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS).exp())


def generation(x: Tensor, noise: Tensor, s: Tensor, h: float, ne: float, draw: Draw) -> Tensor:
    return draw(noise, ne, multiply_odds(x, odds_ratio(x, s, h))) / ne


def merged_step(x: Tensor, inputs: tuple[Tensor, ...], s: Tensor, h: float, drift: Draw) -> Tensor:
    """`inputs` holds the noise, and what `step_constants` gives.

    A path that steps outside [0, 1] stays where it lands: to clamp it would bias the mean.
    """
    noise, copies, before, after, correction = inputs
    inside = x.clamp(0, 1)
    first_rate = odds_ratio(inside, s, h).log()
    x = x - inside + drift(noise, copies, shift_log_odds(inside, before * first_rate))
    inside = x.clamp(0, 1)
    shift = torch.addcmul(after * odds_ratio(inside, s, h).log(), correction, first_rate)
    return x - inside + shift_log_odds(inside, shift)


def step_constants(schedule: Schedule, like: Tensor) -> tuple[Tensor, ...]:
    """Each (n_steps,): 1 / F, and the generations that three rates of selection count for."""
    k = like.new_tensor(schedule.lengths)
    after = k * (k - 1) / (k + 1)  # exact if the rate changes linearly with time
    return 1 / like.new_tensor(schedule.drifts), (k + 1) / 2, after, (k - 1) / 2 - after


def normal_frequency(
    z: Tensor, n: Tensor | float, p: Tensor, finest: Tensor | None = None
) -> Tensor:
    """A frequency with the mean and variance of a binomial's, so not confined to [0, 1].

    The square root's infinite slope at 0 and 1 would stall a solver, so the variance fades within
    a small part of one copy among `finest`, by default n.
    """
    q = torch.addcmul(p, p, p, value=-1).relu()  # unlike clamp, it has no slope at 0
    rounding = _ROUNDING if finest is None else _ROUNDING * n / finest
    return torch.addcmul(p, z, q * (n * q + rounding).rsqrt())


def beta_spikes_frequency(u: Tensor, n: Tensor | float, p: Tensor) -> Tensor:
    """A binomial's masses at 0 and 1, and between them a beta with its mean and variance."""
    margin = torch.finfo(p.dtype).eps ** 0.5
    safe = p.clamp(margin, 1 - margin)
    lost, fixed = (n * (-safe).log1p()).exp(), (n * safe.log()).exp()
    # The moments are those of the rarer allele, which suffer no cancellation.
    rare = safe.minimum(1 - safe)
    rare_fixed = lost.minimum(fixed)
    between = -(n * (-rare).log1p()).expm1() - rare_fixed
    mean = (rare - rare_fixed) / between
    variance = (rare * (rare + (1 - rare) / n) - rare_fixed) / between - mean.square()
    # Next to a boundary nearly all the mass is on one copy, and a beta that narrow is slow.
    concentration = mean * (1 - mean) / variance.maximum(1e-3 * mean.square() / n) - 1
    mean = mean.where(safe <= 0.5, 1 - mean)
    within = ((u - lost) / between).clamp(margin, 1 - margin)
    at_0, at_1 = (u <= lost) | (p <= 0), (u >= 1 - fixed) | (p >= 1)
    unused = at_0 | at_1
    a, b = ((part * concentration).masked_fill(unused, _QUICK_SHAPE) for part in (mean, 1 - mean))
    x = quantiles.beta(within.masked_fill(unused, 0.5), a, b)
    return x.masked_fill(at_0, 0.0).masked_fill(at_1, 1.0)


def beta_spikes(u: Tensor, n: Tensor | float, p: Tensor) -> Tensor:
    return n * beta_spikes_frequency(u, n, p)
