"""Refined estimates: draws from the synthetic likelihood, within the bounds and the constraint.

They come from adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert 2012). The
first proposal comes from linear models, each later one is fitted to the weighted points so far, and
every point is weighted against all proposals together. A row stops when it has enough.

The proposals also follow a flattened likelihood, so that they reach along ridges and into tails.
"""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation import median_of, take, where
from .._landscape import Landscape, concatenate
from .._linear_algebra import solve_triangular
from .._planning import Engine
from .._uniforms import Branch, branch_keys
from ._exploration import first_proposal, within_bounds
from ._proposal import Mixture, matrix_root, resample, weighted_moments
from ._target import Start, Target, simulations_needed

N_REFINED_DRAWS = 512
_POINTS_A_PARAMETER, _MORE_POINTS = 16, 80  # in a round
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 12
_ENOUGH = 120  # effective draws: an interval's end is then good to a fifth of a standard error
# The flattened likelihood has the power 1 / (1 + this / sqrt(q)), so that in any dimension it still
# overlaps the true one. It has a share in each proposal, and needs its own effective draws.
_FLATTENING, _FLATTENED_SHARE, _ENOUGH_FLATTENED = 4.0, 0.3, 60
_OVERDRAWN = 4  # proposals for each point, since those outside the bounds cost no simulation
_FITTED_A_PARAMETER = 4  # the largest weights are cut to equal, so that so many shape a proposal
_LOW_DROP = 3.0  # in log likelihood below the typical draw: there, a median lies between modes
_PARAMETERS_AT_ONCE = 96  # rows times parameters, with a few thousand points in each row


class Refinement(NamedTuple):
    estimate: Tensor  # (B, q)
    draws: Tensor  # (B, N_REFINED_DRAWS, q) equally weighted
    covariance: Tensor  # (B, q, q) of the draws
    simulation_variance: Tensor  # (B, q) of the estimate
    ess: Tensor  # (B,) the effective size; NaN where no point had any likelihood


def refine(engine: Engine, landscape: Landscape, start: Start) -> Refinement:
    """For each row of a landscape that is whitened at its estimate."""
    space, n_sim = landscape.objective.space, simulations_needed(engine, start)
    start = start._replace(covariance=within_bounds(start.covariance, space.upper - space.lower))
    first, parts, positions = first_proposal(engine, landscape, start), [], []
    for count in n_sim.unique().tolist():
        for rows in where(n_sim == count).split(_PARAMETERS_AT_ONCE // space.n_free):
            own = take(start, rows)
            target = Target(engine, landscape.take(rows), own, count)
            parts.append(_summarise(target, *_sample(target, own.x, take(first, rows))))
            positions.append(rows)
    return take(concatenate(parts), torch.cat(positions).argsort())


def _sample(target: Target, x: Tensor, proposal: Mixture) -> tuple[Tensor, Tensor, Tensor]:
    """Points (B, N, q), their weights (B, N), and their log likelihoods (B, N)."""
    space, (n_rows, q) = target.landscape.objective.space, x.shape
    size = _POINTS_A_PARAMETER * q + _MORE_POINTS
    points = x[:, None].repeat(1, _MOST_ROUNDS * size, 1)
    likelihood = torch.full_like(points[..., 0], -math.inf)
    density = torch.full_like(likelihood, -math.inf)  # log of the sum over all proposed points
    weights = torch.zeros_like(likelihood)
    rows = torch.arange(n_rows, device=x.device)
    power = 1 / (1 + _FLATTENING / math.sqrt(q))
    earlier: Mixture | None = None
    numbers = torch.arange(_MOST_ROUNDS, device=x.device)
    keys = branch_keys(target.keys[:, None], Branch.CANDIDATES, numbers)
    for step in range(_MOST_ROUNDS):
        start, stop = step * size, (step + 1) * size
        drawn = proposal.draw(keys[rows, step], _OVERDRAWN * size)
        feasible = space.feasible(drawn)
        first = (~feasible).long().argsort(dim=1, stable=True)[:, :size]
        new, usable = drawn.take_along_dim(first[..., None], 1), feasible.gather(1, first)
        n_proposed = (first[:, -1] + 1).where(usable[:, -1], feasible.shape[1]).to(x.dtype)
        proposal = proposal._replace(share=proposal.share * n_proposed[:, None])

        points[rows, start:stop] = new.where(usable[..., None], x[rows, None])
        among, position = usable.nonzero().unbind(1)
        at = (rows[among], start + position)
        likelihood[at] = target(at[0], points[at], at[1])
        if earlier is not None:
            density[rows, start:stop] = earlier.log_density(new)
        earlier = proposal if earlier is None else earlier.plus(proposal)
        so_far = points[rows, :stop]
        density[rows, :stop] = density[rows, :stop].logaddexp(proposal.log_density(so_far))
        log_weights = likelihood[rows, :stop] - density[rows, :stop]
        weights[rows, :stop] = log_weights.softmax(1)

        ess = 1 / weights[rows].square().sum(1)
        flattened = power * likelihood[rows, :stop] - density[rows, :stop]
        explored = 1 / flattened.softmax(1).square().sum(1) >= _ENOUGH_FLATTENED
        going = where(ess.isfinite() & ((ess < _ENOUGH) | ~explored | (step + 1 < _LEAST_ROUNDS)))
        if not len(going) or time.time() > target.engine.plan.stopping.deadline:
            break
        rows, earlier = rows[going], take(earlier, going)
        blend = _tamed(log_weights[going], q).lerp(_tamed(flattened[going], q), _FLATTENED_SHARE)
        proposal = Mixture.fitted_to(so_far[going], blend)
    return points, weights, likelihood


def _tamed(log_weights: Tensor, q: int) -> Tensor:
    """Weights (B, N) whose largest are cut to equal (Koblents and Míguez 2015)."""
    largest = log_weights.topk(_FITTED_A_PARAMETER * (q + 1), dim=1).values
    cap = largest.where(largest.isfinite(), math.inf).amin(1, keepdim=True)
    return log_weights.minimum(cap).softmax(1)


def _summarise(target: Target, points: Tensor, weights: Tensor, likelihood: Tensor) -> Refinement:
    ess = 1 / weights.square().sum(1)
    weights = weights.where(ess.isfinite()[:, None], 1 / weights.shape[1])
    covariance = weighted_moments(points, weights)[1]
    draws = points.take_along_dim(resample(weights, N_REFINED_DRAWS)[..., None], 1)
    # Where a few points hold most of the weight, they may set an interval but not the estimate.
    capped = weights.where(ess[:, None] >= _ENOUGH, weights.clamp(max=1 / _ENOUGH))
    chosen = resample(capped / capped.sum(1, keepdim=True), N_REFINED_DRAWS)
    central, heights = points.take_along_dim(chosen[..., None], 1), likelihood.gather(1, chosen)
    median = median_of(central, torch.ones_like(chosen, dtype=torch.bool))

    # A median may lie between modes, or outside a curved constraint. Then a draw near it serves.
    typical = heights.median(1).values
    rows = where(target.landscape.objective.space.feasible(median))
    height = torch.full_like(typical, -math.inf)
    height[rows] = target(rows, median[rows], torch.full_like(rows, weights.shape[1]))
    offsets = (central - median[:, None]).mT
    distance = solve_triangular(matrix_root(covariance), offsets, upper=False)
    distance = distance.square().sum(1).where(heights >= typical[:, None], math.inf)
    nearest = central.take_along_dim(distance.argmin(1)[:, None, None], 1)[:, 0]
    estimate = median.where((height > typical - _LOW_DROP)[:, None], nearest)
    # A median of n draws has pi / 2n of their variance.
    simulation = covariance.diagonal(0, 1, 2) * math.pi / 2 / ess[:, None]
    return Refinement(estimate, draws, covariance, simulation, ess)
