"""Nearly sufficient summaries of allele counts: the scores of a filter tuned to each data set.

The filter's belief about the frequency has mean m and variance F m(1 - m). Selection moves m and
drift raises F; a sample of frequency y and size n moves m by K (y - m), with K = nF / (1 - F + nF).
The quasi-score of a parameter t is the sum over samples of (y - m) (dm/dt) / Var(y). `tune` finds
the s and first frequencies at which the observed scores vanish, and keeps the gains and weights
there. `scores` applies them to any counts, at a few operations a sample.

Counts and sizes are (D, n_populations, T), with 0 in both for a missing sample. Populations with a
`shared` founder have one first frequency between them (n_starts = 1), and others have one each.
"""

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchflimo._kernels import run_fused

from ._data import by_start, informative
from ._dynamics import Schedule, odds_ratio, shift_log_odds

_MOST_ITERATIONS = 25
_SETTLED = 0.01  # a last move, in standard errors
_MARGIN = 1e-6  # keeps frequencies off 0 and 1


class Pass(NamedTuple):
    """One run of the filter. Each is (D, n_populations, T)."""

    innovation: Tensor  # y - m
    variance: Tensor  # of y
    gain: Tensor
    growth: Tensor  # since the last sample, the log odds of m rose by growth + feedback * m
    feedback: Tensor
    s_weight: Tensor  # of the innovation in the score of s
    start_weight: Tensor  # in the score of the first frequency's log odds


class Tuning(NamedTuple):
    s: Tensor  # (D,)
    start: Tensor  # (D, n_populations) first frequencies
    coefficients: Tensor  # (D, 5, n_populations, T) for `scores`
    pull: Tensor  # (D,) what the start's score lacks for a rare allele, in standard deviations
    z: Tensor  # (D,) the score of s, in standard deviations
    stderr: Tensor  # (D,) of s


def run_filter(
    y: Tensor, sizes: Tensor, s: Tensor, start: Tensor, schedule: Schedule, h: float
) -> Pass:
    """For frequencies y, s (D, 1) and first frequencies (D, n_starts)."""
    if y.is_cpu:
        return _filter(y, sizes, s, start, schedule, h)
    # A GPU would spend a launch on each small operation. One kernel serves every ne.
    function = _filter_of_drifts(schedule.lengths, schedule.samples, h)
    return run_fused(function, y, sizes, s, start, drifts=y.new_tensor(schedule.drifts))


@functools.cache
def _filter_of_drifts(lengths: tuple[float, ...], samples: tuple[int, ...], h: float) -> Callable:
    def function(y: Tensor, sizes: Tensor, s: Tensor, start: Tensor, *, drifts: Any) -> Pass:
        return _filter(y, sizes, s, start, Schedule(lengths, drifts, samples), h)

    return function


def _filter(
    y: Tensor, sizes: Tensor, s: Tensor, start: Tensor, schedule: Schedule, h: float
) -> Pass:
    m = start.expand(y.shape[:2])
    spread = torch.zeros_like(m)  # F / (1 - F)
    by_s, by_first = torch.zeros_like(m), torch.ones_like(m)  # derivatives of m's log odds
    columns = []
    for time, steps in enumerate(pairwise((0, *schedule.samples))):
        earlier, feedback = m, torch.zeros_like(m)
        for step in range(*steps):
            length, drift = schedule.lengths[step], schedule.drifts[step]
            middle = shift_log_odds(m, length / 2 * odds_ratio(m, s, h).log())
            ratio = odds_ratio(middle, s, h)
            moved = shift_log_odds(m, length * ratio.log()).clamp(_MARGIN, 1 - _MARGIN)
            # The step's shift of the log odds has slopes h * unit + tilt * m in s, tilt * s in m.
            unit = length / (ratio * (1 + s * h * middle))
            tilt = unit * (1 - h - h * ratio)
            bend = tilt * s
            feedback = feedback + bend
            carry = (bend * middle * (1 - middle) / 2).clamp(-1, 1).exp()  # over half the step
            by_s = (by_s * carry + torch.addcmul(h * unit, tilt, middle)) * carry
            carry = carry.square()
            by_first = by_first * carry
            stretch = carry.square() * moved * (1 - moved) / (m * (1 - m))
            half = (spread + drift / 2) / (1 - drift / 2)
            m, spread = moved, (half * stretch + drift / 2) / (1 - drift / 2)
        n = sizes[..., time]
        precision = n * (1 + spread) / (1 + n * spread)
        gain = n * spread / (1 + n * spread)
        innovation = y[..., time] - m
        variance = m * (1 - m) / precision.where(n > 0, 1.0)
        growth = m.logit() - earlier.logit() - feedback * earlier
        weights = by_s * precision, by_first * precision
        columns.append((innovation, variance, gain, growth, feedback, *weights))
        m = torch.addcmul(m, gain, innovation).clamp(_MARGIN, 1 - _MARGIN)
        spread, by_s, by_first = spread * (1 - gain), by_s * (1 - gain), by_first * (1 - gain)
    return Pass(*(torch.stack(each, -1) for each in zip(*columns, strict=True)))


def tune(
    counts: Tensor,
    sizes: Tensor,
    schedule: Schedule,
    h: float,
    limits: tuple[float, float],
    shared: bool = False,
) -> Tuning:
    """The filter at the roots of the observed scores, with s within its limits."""
    usable = informative(counts, sizes, shared)[..., None]
    counts, sizes = counts * usable, sizes * usable
    y = counts / sizes.where(sizes > 0, 1.0)
    # Start from the earliest samples, as many as it takes to see both alleles.
    copies, sampled = by_start(counts, shared), by_start(sizes, shared)
    both = (copies.cumsum(-1) > 0) & ((sampled - copies).cumsum(-1) > 0)
    early = both.cumsum(-1) <= 1
    start = ((copies * early).sum(-1) + 0.01) / ((sampled * early).sum(-1) + 0.02)
    s, start = _find_roots(y, sizes, start.clamp(_MARGIN, 1 - _MARGIN), schedule, h, limits, shared)

    run = run_filter(y, sizes, s, start, schedule, h)
    weight, _, start_information = _decouple(run, shared)
    stderr = _information(weight, run).rsqrt()[..., None]  # (D, 1, 1)
    start_stderr = start_information.sum(-1).rsqrt()[:, None, None]
    weights = weight * stderr, run.start_weight * start_stderr
    coefficients = torch.stack([run.growth, run.feedback, run.gain, *weights], 1)
    z = _total(weights[0] * run.innovation)
    pull = _pull(start, start_information) * usable[..., 0]
    pull = pull.sum(-1) * start_stderr[:, 0, 0]
    start = start.expand(y.shape[:2]).contiguous()
    return Tuning(s[:, 0], start, coefficients, pull, z[:, 0], stderr[:, 0, 0])


def scores(counts: Tensor, sizes: Tensor, start: Tensor, coefficients: Tensor) -> Tensor:
    """Counts (B, n_sim, n_populations, T) -> the scores (B, n_sim, 2) of s and of the start."""
    per_copy = 1 / sizes.where(sizes > 0, torch.inf)[:, None]
    m = start[:, None]
    of_s = of_start = torch.zeros_like(counts[..., 0])
    for time, step in enumerate(coefficients[:, None].unbind(-1)):
        growth, feedback, gain, s_weight, start_weight = step.unbind(2)
        inside = m.clamp(0, 1)
        m = m - inside + shift_log_odds(inside, torch.addcmul(growth, feedback, inside))
        surprise = torch.addcmul(m, counts[..., time], -per_copy[..., time])  # m - y
        of_s = torch.addcmul(of_s, s_weight, surprise, value=-1)
        of_start = torch.addcmul(of_start, start_weight, surprise, value=-1)
        m = torch.addcmul(m, gain, surprise, value=-1)
    return torch.stack([of_s.sum(-1), of_start.sum(-1)], -1)


def _find_roots(
    y: Tensor,
    sizes: Tensor,
    start: Tensor,
    schedule: Schedule,
    h: float,
    limits: tuple[float, float],
    shared: bool,
) -> tuple[Tensor, Tensor]:
    """s (D, 1) and the first frequencies, by Fisher scoring. Settled rows drop out."""
    s = torch.zeros_like(start[:, :1]).clamp(*limits)
    radius = torch.full_like(s, min(0.5, 8 / sum(schedule.lengths)))
    last_move = torch.zeros_like(s)
    rows, found = torch.arange(len(s), device=s.device), torch.cat([s, start], 1)
    for _ in range(_MOST_ITERATIONS):
        run = run_filter(y, sizes, s, start, schedule, h)
        weight, coupling, start_information = _decouple(run, shared)
        information = _information(weight, run)
        move = _total(weight * run.innovation) / information
        # The trust region is in log(1 + s). It shrinks after an overshoot.
        radius = torch.where(move * last_move < 0, last_move.abs() / 2, (1.5 * radius).clamp(max=1))
        last_move = (move / (1 + s)).clamp(-radius, radius)
        moved = ((1 + s) * last_move.exp() - 1).clamp(*limits)
        pull = _pull(start, start_information)
        shift = by_start(run.start_weight * run.innovation, shared).sum(-1) + pull
        shift = shift / (start_information * (1 + pull.abs() / 2))
        wanted = ((s + move).clamp(*limits) - s).square() * information
        wanted = wanted + (shift.square() * start_information).sum(1, keepdim=True)
        shift = (shift - coupling * (moved - s)).clamp(-1.5, 1.5)
        s, start = moved, shift_log_odds(start, shift).clamp(_MARGIN, 1 - _MARGIN)
        found = found.index_copy(0, rows, torch.cat([s, start], 1))
        unsettled = (wanted[:, 0] > _SETTLED**2).nonzero()[:, 0]
        if not len(unsettled):
            break
        rows, y, sizes, s, start, radius, last_move = (
            each[unsettled] for each in (rows, y, sizes, s, start, radius, last_move)
        )
    return found[:, :1], found[:, 1:]


def _pull(start: Tensor, information: Tensor) -> Tensor:
    """About one more copy of a rare allele at the start, and nothing for a common one.

    An allele that was ever seen descends from one founder at least, which two moments cannot
    tell. The information of the start's log odds is the number of founders that they do see.
    """
    return 2 * (1 - 2 * start) * (-information / 2).exp()


def _decouple(run: Pass, shared: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Weights of the score of s that no first frequency affects.

    Also, each (D, n_starts), the multiple of a start's score taken off, and its information.
    """
    weighted = run.start_weight * run.variance
    information = by_start(weighted * run.start_weight, shared).sum(-1).clamp(min=_MARGIN**2)
    coupling = by_start(weighted * run.s_weight, shared).sum(-1) / information
    return run.s_weight - coupling[..., None] * run.start_weight, coupling, information


def _information(weight: Tensor, run: Pass) -> Tensor:
    return _total(weight.square() * run.variance).clamp(min=_MARGIN**2)


def _total(values: Tensor) -> Tensor:
    """(D, n_populations, T) -> (D, 1)."""
    return values.sum((1, 2))[:, None]
