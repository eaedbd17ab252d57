"""Adaptive multiple importance sampling, of one density for each row.

Each round draws points from the last proposal, weighs all the points so far against the sum of all
the proposals (Cornuet et al. 2012), and fits a new mixture to them. The largest weights are clipped
for that fit (Koblents and Miguez 2015), so that a poor proposal moves without collapsing.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._uniforms import subkeys
from ._mixture import Mixture, fit_mixture, systematic

_CLIPPED = 1 / 12  # of the points in one round share the largest weight
# Of every proposal, one of these shares is the first proposal. That bounds the weights (Hesterberg
# 1995), and serves where there are more modes than components.
_DEFENSIVE_SHARES = (0.1, 0.3, 0.6, 0.9)

# It takes the rows (A,) that go on, all their points (A, N, q), and its own last answer (A, N') for
# the first of those. It gives the log density (A, N) of them all, so it may revise that answer.
LogDensity = Callable[[Tensor, Tensor, Tensor], Tensor]


class Schedule(NamedTuple):
    n_points: int  # in a round
    enough: float  # effective points, at which a row stops
    n_components: int
    most_rounds: int
    # Proposals first follow this power of the density, taken in the logarithms of these parameters
    # (q,), until it has `explored` effective points. Below 1, they reach along ridges and tails.
    power: float = 1.0
    logarithmic: Tensor | None = None
    explored: float = 0.0
    deadline: float = math.inf
    draws_later: bool = False  # so a row needs a proposal from its last round too


class Sample(NamedTuple):
    """For D rows. Those that stopped early are padded with points of no weight."""

    proposal: Mixture
    x: Tensor  # (D, N, q)
    log_density: Tensor  # (D, N)
    log_weight: Tensor  # (D, N)


def adapt(
    log_density: LogDensity, first: Mixture, keys: Tensor, positive: Tensor, schedule: Schedule
) -> Sample:
    """For D rows with these keys (D,). Each stops on its own, whatever the others do.

    Proposals may take the `positive` parameters (q,) in logarithms. The first must reach into the
    tails: later ones widen only slowly, and an effective size cannot show mass that none reached.
    """
    n, q = schedule.n_points, first.centre.shape[-1]
    rows = torch.arange(len(keys), device=keys.device)
    # Until a row has enough points to fit, it keeps drawing from the first proposal.
    chosen = systematic(first.log_share.exp(), schedule.n_components)
    fitted = Mixture(*(field[rows[:, None], chosen] for field in first))
    fitted.log_share.fill_(-math.log(schedule.n_components))
    defensive = torch.full_like(first.log_share[:, 0], _DEFENSIVE_SHARES[-1])

    x = first.centre[:, :1].repeat(1, schedule.most_rounds * n, 1)
    height = torch.full_like(x[..., 0], -math.inf)
    # The logarithms of the first proposal's density, and of the sum of all that have been used.
    at_first, proposed = torch.zeros_like(height), torch.zeros_like(height)
    # That sum is a multiple of the first proposal, and the components that were fitted.
    n_first, others = torch.ones_like(defensive), Mixture(*(field[:, :0] for field in first))
    latest = first
    for start in range(0, x.shape[1], n):
        stop = start + n
        x[rows, start:stop] = new = latest.draw(rows, subkeys(keys[rows], start), n)
        at_first[rows, start:stop] = own = first.take(rows).log_density(new)
        own = own + n_first[rows, None].log()
        proposed[rows, start:stop] = own.logaddexp(others.take(rows).log_density(new))
        pool, under = x[rows, :stop], proposed[rows, :stop]
        found = log_density(rows, pool, height[rows, :start])
        height[rows, :stop] = found = found.where((found - under).isfinite(), -math.inf)

        both = torch.stack([found, _flattened(found, pool, schedule)]) - under
        both = both.nan_to_num(-math.inf, -math.inf, -math.inf)
        own, flattened = effective_size(both.softmax(2))
        explored = flattened >= schedule.explored
        going = (own < schedule.enough) | ~explored
        going &= stop < x.shape[1] and time.time() <= schedule.deadline
        usable = ((found > -math.inf).sum(1) > 2 * (q + 1)) & (going | schedule.draws_later)
        if len(among := rows[usable]):
            weights = clipped(both[0].where(explored[:, None], both[1])[usable], int(_CLIPPED * n))
            update = fit_mixture(pool[usable], weights, positive, schedule.n_components)
            for field, values in zip(fitted, update, strict=True):
                field[among] = values
            shares = x.new_tensor(_DEFENSIVE_SHARES)[:, None, None]
            blends = (update.log_density(pool[usable]) + (-shares).log1p()).logaddexp(
                at_first[among, :stop] + shares.log()
            )
            defensive[among] = shares.flatten()[(weights * blends).nansum(2).argmax(0)]
        added = fitted.part(1 - defensive)
        latest = added.plus(first.part(defensive))
        if not len(rows := rows[going]):
            break
        others, n_first = others.plus(added), n_first + defensive
        own = at_first[rows, :stop] + defensive[rows, None].log()
        own = own.logaddexp(added.take(rows).log_density(pool[going]))
        proposed[rows, :stop] = under[going].logaddexp(own)
    log_weight = (height - proposed)[:, :stop].nan_to_num(-math.inf, -math.inf, -math.inf)
    return Sample(latest, x[:, :stop], height[:, :stop], log_weight)


def _flattened(log_density: Tensor, x: Tensor, schedule: Schedule) -> Tensor:
    """(D, N) at the points (D, N, q)."""
    if schedule.logarithmic is None:
        return schedule.power * log_density
    stretch = x.where(schedule.logarithmic, 1.0).log().sum(2)
    return schedule.power * (log_density + stretch) - stretch


def effective_size(weights: Tensor) -> Tensor:
    """(...) of weights (..., N) that sum to 1; 0 where they are NaN."""
    return weights.square().sum(-1).reciprocal().nan_to_num(nan=0.0)


def clipped(log_weight: Tensor, count: int) -> Tensor:
    """Weights (D, N) that sum to 1, of which the largest `count` are equal."""
    top = log_weight.topk(count, 1).values
    limit = top.where(top > -math.inf, math.inf).amin(1, keepdim=True)
    return log_weight.minimum(limit).softmax(1)
